"""Three hospitals dial out to a service, and fit a Cox model with masked sums and one approval."""

import re
import shlex
import subprocess
import sys
import tempfile
from contextlib import ExitStack, chdir
from pathlib import Path

import numpy as np
from serving import DFAL, running_service

import dfal

HOSPITALS = ["harbour", "hills", "lakeside"]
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


def run(*arguments: str, shown: bool = True) -> str:
    print(f"$ dfal {shlex.join(arguments)}", flush=True)
    done = subprocess.run([*DFAL, *arguments], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    if shown:
        print(done.stdout, end="", flush=True)
    return done.stdout


def prepare_hospitals() -> None:
    print("1. Each hospital has a folder with its table, and makes a key.")
    run("example", "survival", shown=False)
    keys = []
    for name in HOSPITALS:
        Path(name).mkdir()
        Path("survival", f"{name}.csv").rename(Path(name, "trial.csv"))
        keys.append(run("site", "init", name, "--name", name))
    Path("sites.txt").write_text("".join(keys))

    print(f"\n2. Each writes a policy with all three keys as its group. {CAUTIOUS} approves jobs.")
    for name in HOSPITALS:
        policy = run("policy", "draft", name, shown=False)
        policy += "group:\n" + "".join(f"  {line}" for line in keys)
        if name == CAUTIOUS:
            policy = policy.replace("approval: none", "approval: all")
        Path(name, "dfal-policy.yaml").write_text(policy)


def connect_hospitals(cleanup: ExitStack) -> str:
    print("\n3. The service starts, and the hospitals dial it.")
    print("$ dfal serve --sites sites.txt", flush=True)
    url = cleanup.enter_context(running_service("--sites", "sites.txt"))
    for name in HOSPITALS:
        print(f"$ dfal site run {name} --url {url} &", flush=True)
        site = cleanup.enter_context(subprocess.Popen([*DFAL, "site", "run", name, "--url", url]))
        cleanup.callback(site.terminate)
    return url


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
                run("policy", "pending", CAUTIOUS)
                run("policy", "approve", request[1], CAUTIOUS)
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
            client = cleanup.enter_context(dfal.Client(connect_hospitals(cleanup)))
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
