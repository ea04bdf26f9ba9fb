"""Many clients at once, against `dfal serve` on Ray: python -m tests.service.load"""

import argparse
import socket
import struct
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from dfal.client import Client, ServiceError
from tests.service.harness import ProcessServer, assert_pooled_answer, eventually, lasso_spec

TOKEN = "test-token"
MEMORY_SLACK = 60e6


@dataclass
class Footprint:
    service_bytes: int
    actor_bytes: int
    actors: int
    open_files: int

    @classmethod
    def of(cls, server):
        service, actors = psutil.Process(server.process.pid), server.actors()
        actor_bytes = sum(actor.memory_info().rss for actor in actors)
        return cls(service.memory_info().rss, actor_bytes, len(actors), service.num_fds())

    def is_back_to(self, before):
        return (
            self.service_bytes < before.service_bytes + MEMORY_SLACK
            and self.actor_bytes < before.actor_bytes + MEMORY_SLACK * before.actors
            and self.actors <= before.actors
        )

    def __str__(self):
        return (
            f"service {self.service_bytes / 1e6:.0f} MB and {self.open_files} open files, "
            f"{self.actors} actors with {self.actor_bytes / 1e6:.0f} MB"
        )


def bad_reader(server, job_id, vanishes):
    """Asks for a stream and never reads it. One that vanishes resets its connection."""
    reader = socket.socket()
    reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
    reader.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    reader.connect(("127.0.0.1", server.port))
    reader.sendall(
        f"GET /v1/jobs/{job_id}/events HTTP/1.1\r\nHost: localhost\r\n"
        f"Authorization: Bearer {TOKEN}\r\n\r\n".encode()
    )
    if vanishes:
        reader.recv(1)
        reader.close()
    return reader


def run_clients(server, seeds, clients):
    """Every job must give the pooled answer. Returns how many submissions got a 429 first."""

    def one_client(own_seeds):
        refusals = 0
        with Client(server.url, TOKEN) as client, ExitStack() as readers:
            for seed in own_seeds:
                while True:
                    try:
                        job_id = client.submit(lasso_spec(seed)).id
                        break
                    except ServiceError as error:
                        assert error.status == 429, error
                        refusals += 1
                        time.sleep(0.5)
                readers.enter_context(bad_reader(server, job_id, vanishes=seed % 2))
                assert_pooled_answer(client.wait(job_id), seed)
        return refusals

    with ThreadPoolExecutor(clients) as pool:
        return sum(pool.map(one_client, [seeds[i::clients] for i in range(clients)]))


def time_status_calls(server, job_id, done):
    seconds = []
    with Client(server.url, TOKEN) as client:
        while not done.wait(0.01):
            began = time.perf_counter()
            client.job(job_id)
            seconds.append(time.perf_counter() - began)
    return np.array(seconds)


def run_load(server, jobs, clients):
    """Raises unless all is well. Returns the report."""
    run_clients(server, range(6), clients=3)
    before, done = Footprint.of(server), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        timing = pool.submit(time_status_calls, server, server.client.jobs()[0].id, done)
        began = time.perf_counter()
        try:
            refusals = run_clients(server, range(jobs), clients)
        finally:
            done.set()
        seconds = time.perf_counter() - began
    eventually(lambda: server.metric("dfal_event_streams") == 0)
    eventually(lambda: Footprint.of(server).is_back_to(before), 200)
    median, high, worst = 1000 * np.percentile(timing.result(), [50, 99, 100])
    return (
        f"{jobs} jobs from {clients} clients gave the pooled answer in {seconds:.1f} s; "
        f"{refusals} submissions got a 429 and were repeated\n"
        f"status calls ({len(timing.result())}): median {median:.1f} ms, "
        f"99th percentile {high:.1f} ms, worst {worst:.1f} ms\n"
        f"before: {before}\nafter:  {Footprint.of(server)}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=200)
    parser.add_argument("--clients", type=int, default=20)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        server = ProcessServer(Path(folder), "--max-queued=8", token=TOKEN)
        try:
            print(run_load(server, args.jobs, args.clients))
        finally:
            server.stop()


if __name__ == "__main__":
    main()
