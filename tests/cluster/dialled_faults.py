"""A seeded run of faults against jobs on three masked sites that dial out. Needs root.

Two jobs are kept going: a lasso path by `dfal` and a cross-validated logistic lasso by `newton`.
Each site can send 1 Mbit/s, and a fault comes once both jobs have advanced and have a checkpoint.
The hang timeout is 4 s.

python -m tests.cluster.dialled_faults --faults 100 --seed 0
"""

import random
import sys
import time
from collections import Counter
from contextlib import ExitStack

from tests.cluster.dialled_lab import BEHIND_THE_PROXY, DialledLab, why_not_possible
from tests.cluster.dialled_studies import LassoPath, ValidatedLasso
from tests.cluster.faults import (
    Workload,
    conclude,
    cut_link,
    kill_service,
    parse_arguments,
    schedule,
)
from tests.cluster.lab import SITES, running_lab, wait_for

METHODS = ("dfal", "newton")
_UPLINK_KILOBITS = 1000
"""So that jobs last some seconds on any machine, and a fault finds messages under way."""


def wait_until_given_up(lab, site):
    wait_for(lambda: site not in (lab.connected_sites() or SITES), f"the loss of {site}", 120)


def cut_until_given_up(lab, site):
    """Silently, and for longer than the hang timeout."""
    lab.switch.cut(lab.machines[site])
    wait_until_given_up(lab, site)
    lab.switch.heal(lab.machines[site])


def freeze_until_given_up(lab, site):
    (agent,) = lab.machines[site].find("dfal site run")
    agent.suspend()
    try:
        wait_until_given_up(lab, site)
    finally:
        agent.resume()
        agent.parent().resume()  # `nsenter` stops itself with its child.


def reset_connection(lab, site):
    """As a firewall does when it forgets one."""
    lab.machines[site].run("ss", "--kill", "--tcp", "state", "established")


# The short cut heals unnoticed. All others cost each job its attempt.
FAULTS = {
    "cut a link for 1 s": lambda lab, site: cut_link(lab, site, 1),
    "cut a link for long": cut_until_given_up,
    "reset a connection": reset_connection,
    "kill the proxy": lambda lab, site: lab.containers["proxy"].kill(),
    "freeze a site": freeze_until_given_up,
    "kill a site": lambda lab, site: lab.containers[site].kill(),
    "kill the service": kill_service,
}
# With one of each kind, a deck holds 25.
REPEATS = {
    "cut a link for 1 s": 2,
    "cut a link for long": 3,
    "reset a connection": 5,
    "kill the proxy": 2,
    "kill a site": 5,
    "kill the service": 1,
}
_PLACES = {"kill the proxy": f" of {BEHIND_THE_PROXY}", "kill the service": ""}


def run_faults(lab, faults, validated_lasso):
    """Returns counts of faults, outcomes and notices, by method."""
    studies = {"dfal": LassoPath(lab), "newton": validated_lasso}
    specs = {method: study.spec(method) for method, study in studies.items()}
    workload = Workload(lab, studies, specs)
    struck = Counter()
    began = time.monotonic()
    with ExitStack() as slowness:
        for site in SITES:
            slowness.enter_context(lab.machines[site].slow_uplink(_UPLINK_KILOBITS))
        for number, (fault, site) in enumerate(faults, 1):
            workload.wait_until_advancing(METHODS)
            wait_for(workload.have_checkpoints, "a checkpoint of each job", 300)
            FAULTS[fault](lab, site)
            time.sleep(0.5)  # Progress that was already on its way must not count as recovery.
            lab.wait_until_ready()
            struck.update((whom, fault) for whom in ("all", *METHODS))
            where = _PLACES.get(fault, f" at {site}")
            print(f"{number:3} {time.monotonic() - began:5.0f} s  {fault}{where}", flush=True)
    return struck + workload.judge()


def main():
    args = parse_arguments(__doc__, faults=100)
    if reason := why_not_possible():
        sys.exit(reason)
    faults = schedule(args.faults, random.Random(args.seed), tuple(FAULTS), REPEATS)
    with running_lab(impatient=not args.default_timeouts, kind=DialledLab) as lab:
        tally = run_faults(lab, faults, ValidatedLasso(lab))
        conclude(lab, tally, args.faults, METHODS, FAULTS)


if __name__ == "__main__":
    main()
