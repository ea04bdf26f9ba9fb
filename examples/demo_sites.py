"""Three hospitals dial out to a service, and fit a Cox model with masked sums and one approval."""

import re
import sys
import tempfile
from contextlib import ExitStack, chdir
from pathlib import Path

import numpy as np
from hospitals import HOSPITALS, connect, make_keys, run, write_policy, write_tables

import dfal

CAUTIOUS = "hills"
MODEL = {
    "purpose": "Does the drug lengthen survival?",
    "data": {
        "target": "months",
        "event": "died",
        "categorical": ["arm", "stage"],
        "reference": {"arm": "placebo"},
    },
    "loss": {"type": "cox"},
    "inference": "model",
}


def prepare_hospitals() -> None:
    print("1. Each hospital has a folder with its tables, and makes a key.")
    write_tables()
    keys = make_keys()
    print(f"\n2. Each writes a policy with all three keys as its group. {CAUTIOUS} approves jobs.")
    for name in HOSPITALS:
        write_policy(name, group=keys, approval="all" if name == CAUTIOUS else "none")


def fit_at_hospitals(client: dfal.Client) -> dfal.Result:
    nodes = [
        {"name": name, "placement": {"site": name}, "data": {"table": "trial"}}
        for name in HOSPITALS
    ]
    job = client.submit(MODEL | {"nodes": nodes})
    print(f"\n4. An analyst has submitted job {job.id}.", flush=True)
    for event in client.events(job.id):
        if event.name == "notice":
            print(f"The job says: {event.data['message']}", flush=True)
            if request := re.search(r"dfal policy approve (\w+)", event.data["message"]):
                print(run("policy", "pending", CAUTIOUS))
                print(run("policy", "approve", request[1], CAUTIOUS))
    return client.result(job.id)


def fit_in_one_place() -> dfal.Result:
    nodes = [{"name": name, "data": {"path": f"{name}.csv"}} for name in HOSPITALS]
    for name in HOSPITALS:
        Path(name, "trial.csv").rename(f"{name}.csv")
    return dfal.solve(MODEL | {"nodes": nodes})


def main() -> int:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        prepare_hospitals()
        with ExitStack() as cleanup:
            print("\n3. The service starts, and the hospitals dial it.")
            client = cleanup.enter_context(dfal.Client(connect(cleanup)))
            masked = fit_at_hospitals(client)
        pooled = fit_in_one_place()

    print(f"\n5. The fit has {masked.status}, with a proven gap of {masked.gap:.1e}.\n")
    print(f"{'hazard ratio':14}{'3 masked sites':>16}{'files in one place':>21}")
    ratios = np.exp([masked.coefficients, pooled.coefficients])
    for name, left, right in zip(masked.features, *ratios, strict=True):
        print(f"{name:14}{left:16.4f}{right:21.4f}")
    agree = masked.status == "converged" and np.allclose(*ratios, rtol=1e-6)
    print("\nThe two models agree." if agree else "\nThe two models DIFFER.")
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
