"""A seeded run of faults against jobs on the three-site cluster. Needs root.

python -m tests.cluster.faults --faults 50 --seed 0
"""

import argparse
import itertools
import random
import sys
import time
from collections import Counter
from contextlib import suppress

import psutil

from tests.cluster.lab import SITES, kill_all, running_lab, wait_for
from tests.cluster.namespaces import why_not_possible
from tests.cluster.study import (
    FINAL_STATES,
    Study,
    job_of,
    notices_of,
    result_of,
    solve,
    submit,
    wait_until_ended,
)

METHODS = ("dfal", "afal-rbcd")
NAMED_FAILURES = ("host_lost", "placement", "interrupted")


def actors_at(lab, site):
    return wait_for(lambda: lab.containers[site].find("ray::HostActor"), f"an actor at {site}")


def kill_actors(lab, site, chance):
    kill_all(actors_at(lab, site))


def stop_actors(lab, site, chance):
    for actor in actors_at(lab, site):
        with suppress(psutil.NoSuchProcess):
            actor.suspend()


def kill_host(lab, site, chance):
    lab.containers[site].kill()


def kill_service(lab, site, chance):
    kill_all(lab.containers["api"].find("dfal serve"))


def kill_head(lab, site, chance):
    lab.containers["head"].kill()


def cut_link(lab, site, chance):
    """Some cuts heal before anyone notices. Others outlast the actors, or Ray's node too."""
    lab.switch.cut(lab.machines[site])
    time.sleep(chance.choice([2, 10, 20]))
    lab.switch.heal(lab.machines[site])


FAULTS = (kill_actors, stop_actors, kill_host, kill_service, kill_head, cut_link)


def schedule(count, chance):
    """Shuffled decks, so that any six faults from the start hold every kind."""
    decks = (chance.sample(FAULTS, len(FAULTS)) for _ in itertools.count())
    faults = itertools.islice(itertools.chain.from_iterable(decks), count)
    return [(fault, chance.choice(SITES)) for fault in list(faults)]


class Workload:
    """Keeps one job of each method going."""

    def __init__(self, lab, seed, job_seconds):
        self.lab = lab
        self.study = Study(lab, seed=seed)
        self.accepted = {}
        self.current = {}
        self._delays = {}
        for method in METHODS:
            result = solve(lab, self.study.spec(method))
            self.study.assert_pooled_answer(result)
            self._delays[method] = min(10, job_seconds / result["rounds"])

    def wait_until_all_advance(self):
        """Return when a job of each method has just been seen to make progress."""
        seen = {}
        advanced = set()

        def look():
            for method in METHODS:
                job = job_of(self.lab, self.current[method]) if method in self.current else None
                if job is None or job["state"] in FINAL_STATES:
                    spec = self.study.spec(method, self._delays[method])
                    self.current[method] = submit(self.lab, spec)
                    self.accepted[self.current[method]] = method
                    advanced.discard(method)
                elif job["state"] == "running" and job["progress"] and not job["notice"]:
                    now = job["progress"]["round"]
                    if now > seen.get(job["id"], now):
                        advanced.add(method)
                    seen[job["id"]] = now
                else:
                    advanced.discard(method)
            return len(advanced) == len(METHODS)

        wait_for(look, "both jobs to advance", 300)

    def judge(self):
        """Every accepted job is still known, ends, and has the right answer or a named failure."""
        tally = Counter()
        for job_id, method in self.accepted.items():
            job = wait_until_ended(self.lab, job_id)
            if job["state"] == "finished":
                self.study.assert_pooled_answer(result_of(self.lab, job_id))
                tally[method, "right answer"] += 1
            else:
                assert job["state"] == "failed", job
                assert job["error"]["kind"] in NAMED_FAILURES, job
                tally[method, f"failed: {job['error']['kind']}"] += 1
            tally.update((method, notice["kind"]) for notice in notices_of(self.lab, job_id))
        return tally


def run_faults(lab, count, seed, job_seconds=8):
    """Returns counts of outcomes and of notices, by method."""
    chance = random.Random(seed)
    workload = Workload(lab, seed, job_seconds)
    workload.wait_until_all_advance()
    for number, (fault, site) in enumerate(schedule(count, chance), 1):
        began = time.monotonic()
        fault(lab, site, chance)
        time.sleep(1)  # Progress that was already on its way must not count as recovery.
        lab.wait_until_ready()
        workload.wait_until_all_advance()
        where = "" if fault in (kill_service, kill_head) else f" at {site}"
        seconds = time.monotonic() - began
        print(f"{number:3} {fault.__name__}{where}: going again after {seconds:.0f} s", flush=True)
    tally = workload.judge()
    wait_for(
        lambda: not any(lab.containers[site].find("ray::HostActor") for site in SITES),
        "the sites' actors to end",
    )
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--default-timeouts", action="store_true", help="as deployed; much slower")
    args = parser.parse_args()
    if reason := why_not_possible():
        sys.exit(reason)
    with running_lab(impatient=not args.default_timeouts) as lab:
        tally = run_faults(lab, args.faults, args.seed)
    for (method, what), count in sorted(tally.items()):
        print(f"{method:10} {what}: {count}")
    print(f"{args.faults} faults; no job was lost, hung or wrong")


if __name__ == "__main__":
    main()
