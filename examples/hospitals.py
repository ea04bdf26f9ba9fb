"""Three made-up hospitals that dial out to a service on this machine, with masked sums.

Run it to follow docs/study.md. It plays the owners too, who approve every request.
"""

import csv
import json
import shlex
import signal
import subprocess
import tempfile
import time
from contextlib import ExitStack, chdir, suppress
from pathlib import Path

import yaml
from serving import DFAL, running_service

from dfal import Client
from dfal.example_studies import survival

HOSPITALS = ["harbour", "hills", "lakeside"]
SEEDS = {"trial": 1, "later": 2}


def run(*arguments: str, shown: bool = True) -> str:
    if shown:
        print(f"$ dfal {shlex.join(arguments)}", flush=True)
    done = subprocess.run([*DFAL, *arguments], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


def write_tables() -> None:
    """A folder for each hospital, with a trial's patients and later ones."""
    for table, seed in SEEDS.items():
        study = survival(seed)
        rows_at = {node["name"]: node["data"]["X"] for node in study["nodes"]}
        for name in HOSPITALS:
            Path(name).mkdir(exist_ok=True)
            with Path(name, f"{table}.csv").open("w", newline="") as file:
                csv.writer(file).writerows([study["data"]["columns"], *rows_at[name]])


def make_keys() -> dict[str, str]:
    lines = "".join(run("site", "init", name, "--name", name) for name in HOSPITALS)
    Path("sites.txt").write_text(lines)
    return dict(line.split(": ") for line in lines.splitlines())


def write_policy(name: str, **changes: object) -> None:
    policy = yaml.safe_load(run("policy", "draft", name)) | changes
    Path(name, "dfal-policy.yaml").write_text(yaml.safe_dump(policy))


def connect(cleanup: ExitStack) -> str:
    """Gives the service's address."""
    print("$ dfal serve --sites sites.txt", flush=True)
    url = cleanup.enter_context(running_service("--sites", "sites.txt"))
    for name in HOSPITALS:
        print(f"$ dfal site run {name} --url {url} &", flush=True)
        site = cleanup.enter_context(subprocess.Popen([*DFAL, "site", "run", name, "--url", url]))
        cleanup.callback(site.terminate)
    return url


def approve_waiting_jobs(client: Client) -> None:
    if not any(job.notice for job in client.jobs("queued")):
        return
    for name in HOSPITALS:
        for request in json.loads(run("policy", "pending", name, "--json", shown=False)):
            print(f"The owner at {name} reads:", *request["request"], sep="\n  ")
            run("policy", "approve", request["id"], name)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder), ExitStack() as cleanup:
        write_tables()
        keys = make_keys()
        for name in HOSPITALS:
            write_policy(name, group=keys, times="exact")
        client = cleanup.enter_context(Client(connect(cleanup)))
        while len(client.tables()) < len(HOSPITALS):
            time.sleep(0.2)
        print(f"\nReady. In another terminal: export DFAL_URL={client.url}", flush=True)
        while True:
            approve_waiting_jobs(client)
            time.sleep(0.2)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        main()
