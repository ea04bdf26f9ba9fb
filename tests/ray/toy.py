"""A host with no mathematics, and helpers to drive it."""

import os
import sys
import threading
import time

import numpy as np
import psutil
import ray
from threadpoolctl import threadpool_info

from dfal.backends.protocol import HostRequest, JobContext


class ToyHost:
    def __init__(self, surroundings):
        self.surroundings = surroundings
        self.notes = []

    def handle(self, method, *args):
        return getattr(self, method)(*args)

    def pid(self):
        return os.getpid()

    def threads(self):
        np.ones(1)  # Loads BLAS, as a real host would.
        blas = {pool["num_threads"] for pool in threadpool_info()}
        return self.surroundings.threads, blas, os.environ["POLARS_MAX_THREADS"]

    def echo(self, *values):
        return values

    def add(self, *values):
        return sum(values)

    def apply(self, function, *args):
        return function(*args)

    def note(self, value):
        self.notes.append(value)

    def read_notes(self):
        return self.notes

    def fail(self, error):
        raise error

    def sleep(self, seconds):
        self.surroundings.wire.pause(seconds)

    def hold_the_interpreter(self, seconds):
        # A loop that stays in C. It must compute: a silent actor that uses no processor is hung.
        any(map((time.monotonic() + seconds).__lt__, iter(time.monotonic, None)))

    def post(self, delay, host, method, *args):
        threading.Timer(delay, self.surroundings.wire.post, (host, method, *args)).start()

    def on_close(self, action):
        self.close = action

    def close(self):
        pass


ray.cloudpickle.register_pickle_by_value(sys.modules[__name__])


def context(job_id="toy", notices=None, poll=lambda: None):
    notices = [] if notices is None else notices
    return JobContext(job_id, lambda *notice: notices.append(notice), poll)


def requests(count):
    return [HostRequest([f"n{position}"]) for position in range(count)]


def ask(hosts, host, method, *args):
    return hosts.get(hosts.call(host, method, *args)[0])


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return outcome


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
