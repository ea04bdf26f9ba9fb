"""A seeded run of faults against jobs on the three-site cluster. Needs root.

Three jobs are kept going: a lasso by `dfal`, one by `afal-rbcd`, and a cross-validated logistic
lasso by `newton`. Of every 50 faults, 41 kill or stop an actor, six cut a site's link for 2, 10 or
20 s, and the rest kill a host, the service and the head. The hang timeout is 8 s, unless
--default-timeouts is given.

python -m tests.cluster.faults --faults 200 --seed 0
"""

import argparse
import itertools
import random
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress

from tests.cluster.lab import SITES, kill_all, running_lab, wait_for
from tests.cluster.namespaces import why_not_possible
from tests.cluster.study import (
    FINAL_STATES,
    Study,
    ValidatedStudy,
    job_of,
    notices_of,
    result_of,
    solve,
    submit,
    wait_until_ended,
)

METHODS = ("dfal", "afal-rbcd", "newton")
OUTCOMES = ("jobs", "right answer", "wrong answer", "lost", "rollback", "resumed")


def kill_actors(lab, site):
    machine = lab.containers[site].machine
    kill_all(wait_for(lambda: machine.find("ray::HostActor"), f"an actor at {site}"))


def kill_host(lab, site):
    lab.containers[site].kill()


def kill_service(lab, site):
    kill_all(lab.containers["api"].machine.find("dfal serve"))


def kill_head(lab, site):
    lab.containers["head"].kill()


def cut_link(lab, site, seconds):
    lab.switch.cut(lab.machines[site])
    time.sleep(seconds)
    lab.switch.heal(lab.machines[site])


# These strike one job's actor.
SIGNALS = {"kill an actor": "KILL", "stop an actor": "STOP"}
# These strike all jobs. The short cut heals unnoticed, and the long one outlasts Ray's node.
OUTAGES = {
    "cut a link for 2 s": lambda lab, site: cut_link(lab, site, 2),
    "cut a link for 10 s": lambda lab, site: cut_link(lab, site, 10),
    "cut a link for 20 s": lambda lab, site: cut_link(lab, site, 20),
    "kill a host": kill_host,
    "kill the service": kill_service,
    "kill the head": kill_head,
}
FAULTS = (*SIGNALS, *OUTAGES)
# Recovery from these takes the least time, so a deck holds more of them.
REPEATS = {"kill an actor": 30, "stop an actor": 9, "cut a link for 2 s": 3}


def schedule(count, chance, kinds=FAULTS, repeats=REPEATS):
    """Shuffled decks. The first starts with one fault of each kind."""
    extra = list(Counter(repeats).elements())
    faults = chance.sample(kinds, len(kinds)) + chance.sample(extra, len(extra))
    while len(faults) < count:
        faults += chance.sample([*kinds, *extra], len(kinds) + len(extra))
    return [(fault, chance.choice(SITES)) for fault in faults[:count]]


def slowed_spec(study, method, job_seconds):
    """On a slow machine too, a job must spend most of its time on rounds, not on starting."""
    began = time.monotonic()
    result = solve(study.lab, study.spec(method))
    study.assert_pooled_answer(result)
    seconds = max(job_seconds, 3 * (time.monotonic() - began))
    return study.spec(method, delay=min(10, seconds / result["rounds"]))


class Workload:
    """Keeps one job of each method going."""

    def __init__(self, lab, studies, specs):
        """Both are by method. A study judges the answer to its spec."""
        self.lab = lab
        self._studies = studies
        self._specs = specs
        self._accepted = {}
        self._current = {}
        self._doomed = set()

    def wait_until_advancing(self, methods):
        """Return when a job of each of these methods has been seen to make progress."""
        seen, advanced = {}, set()

        def look():
            for method in methods:
                job = self._job(method)
                if job["state"] == "running" and job["progress"] and not job["notice"]:
                    now = job["progress"]["round"]
                    if now > seen.get(job["id"], now):
                        advanced.add(method)
                    seen[job["id"]] = now
            return len(advanced) == len(methods)

        wait_for(look, f"progress by {', '.join(methods)}", 300)

    def have_checkpoints(self):
        state = self.lab.folder("api") / "state"
        names = [f"{self._job(method)['id']}.checkpoint.npz" for method in self._specs]
        return all(any(state.rglob(name)) for name in names)

    def signal_actor(self, method, site, signal):
        """Once the job is over its last fault. The other jobs may still be recovering."""

        def strike():
            self.wait_until_advancing([method])
            job = f"job {self._current[method]} "
            actors = [actor for actor in self.lab.live_actors() if actor["name"].startswith(job)]
            names = {actor["name"] for actor in actors}
            for actor in actors if self._doomed.isdisjoint(names) else ():
                if f"{site}-clinic" in actor["name"]:
                    with suppress(subprocess.CalledProcessError):  # The job has just ended.
                        self.lab.machines[site].run("sh", "-c", f"kill -{signal} {actor['pid']}")
                        self._doomed |= names
                        return True

        wait_for(strike, f"an actor of the {method} job at {site}", 300)

    def judge(self):
        """Every accepted job must still be known, end, and have the pooled answer."""
        tally = Counter()
        for job_id, method in self._accepted.items():
            job = wait_until_ended(self.lab, job_id)
            tally.update([(method, "jobs"), (method, self._outcome(method, job))])
            tally.update((method, notice["kind"]) for notice in notices_of(self.lab, job_id))
        for outcome in OUTCOMES:
            tally["all", outcome] = sum(tally[method, outcome] for method in self._specs)
        return tally

    def _outcome(self, method, job):
        if job["state"] != "finished":
            print(f"{method} job {job['id']} was lost: {job['error']}")
            return "lost"
        try:
            self._studies[method].assert_pooled_answer(result_of(self.lab, job["id"]))
        except AssertionError as error:
            print(f"{method} job {job['id']} ended as {job['status']}, and is wrong: {error}")
            return "wrong answer"
        return "right answer"

    def _job(self, method):
        job = job_of(self.lab, self._current[method]) if method in self._current else None
        if job is None or job["state"] in FINAL_STATES:
            job_id = submit(self.lab, self._specs[method])
            self._current[method], self._accepted[job_id] = job_id, method
            return job_of(self.lab, job_id)
        return job


def run_faults(lab, faults, seed, job_seconds=12):
    """Returns counts of faults, outcomes and notices, by method."""
    plain, validated = Study(lab, seed=seed), ValidatedStudy(lab, seed=seed)
    studies = {method: validated if method == "newton" else plain for method in METHODS}
    specs = {method: slowed_spec(study, method, job_seconds) for method, study in studies.items()}
    workload, targets = Workload(lab, studies, specs), itertools.cycle(METHODS)
    struck, began = Counter(), time.monotonic()
    workload.wait_until_advancing(METHODS)
    for number, (fault, site) in enumerate(faults, 1):
        if fault in SIGNALS:
            methods = [next(targets)]
            workload.signal_actor(methods[0], site, SIGNALS[fault])
        else:
            methods = METHODS
            workload.wait_until_advancing(methods)
            wait_for(workload.have_checkpoints, "a checkpoint of each job", 300)
            OUTAGES[fault](lab, site)
            time.sleep(1)  # Progress that was already on its way must not count as recovery.
            lab.wait_until_ready()
        struck.update((whom, fault) for whom in ("all", *methods))
        where = "" if fault in ("kill the service", "kill the head") else f" at {site}"
        seconds = time.monotonic() - began
        print(f"{number:3} {seconds:5.0f} s  {fault}{where}: {', '.join(methods)}", flush=True)
    tally = workload.judge()
    wait_for(
        lambda: not any(lab.containers[site].machine.find("ray::HostActor") for site in SITES),
        "the sites' actors to end",
    )
    return struck + tally


def print_summary(tally, methods, kinds):
    columns = (*methods, "all")
    for title, rows in (("Faults that struck", kinds), ("Outcomes", OUTCOMES)):
        print(f"\n{title:20}" + "".join(f"{column:>11}" for column in columns))
        for row in rows:
            print(f"{row:20}" + "".join(f"{tally[column, row]:11}" for column in columns))


def parse_arguments(description, faults):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--faults", type=int, default=faults)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--default-timeouts", action="store_true", help="as deployed; much slower")
    return parser.parse_args()


def conclude(lab, tally, faults, methods=METHODS, kinds=FAULTS):
    if failed := tally["all", "jobs"] - tally["all", "right answer"]:
        print(lab.logs())
    print_summary(tally, methods, kinds)
    if failed:
        sys.exit(f"\n{faults} faults; {failed} jobs were lost or wrong")
    print(f"\n{faults} faults; no job was lost, hung or wrong")


def main():
    args = parse_arguments(__doc__, faults=200)
    if reason := why_not_possible():
        sys.exit(reason)
    with running_lab(impatient=not args.default_timeouts) as lab:
        tally = run_faults(lab, schedule(args.faults, random.Random(args.seed)), args.seed)
        conclude(lab, tally, args.faults)


if __name__ == "__main__":
    main()
