"""Every figure of docs/performance.md, from one command: python -m benchmarks [PART ...]."""

import argparse
import importlib
import subprocess
import sys

from benchmarks.common import markdown

PARTS = {
    "paper": "paper_peers.measure",
    "table1": "table1.measure",
    "small": "small.measure",
    "cross-validation": "cross_validation.measure",
    "families": "families.measure",
    "tall": "tall.measure",
    "ray": "on_ray.measure",
    "ray-round": "on_ray.measure_rounds",
    "ray-ring": "on_ray.measure_ring",
    "dialled-sites": "dialled_sites.measure",
    "dfal-rounds": "dfal_rounds.measure",
    "sparse": "sparse.measure",
    "large-files": "large_files.measure",
    "studies": "studies.measure",
    "growth": "growth.measure",
    "slow-node": "on_ray.measure_slow_node",
    "cost-model": "cost_model.measure",
}


def print_rows(part: str) -> None:
    module, function = PARTS[part].split(".")
    for row in getattr(importlib.import_module(f"benchmarks.{module}"), function)():
        print(f"| {row.work} | {row.measured} |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--in-this-process", choices=PARTS, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.parts) - PARTS.keys():
        parser.error(f"no part is named {unknown.pop()}")
    if args.in_this_process:
        print_rows(args.in_this_process)
        return 0
    print(markdown(["Work", "Measured"], []), flush=True)
    # A process for each part, so that one part's memory and Ray do not touch the next.
    command = [sys.executable, "-m", "benchmarks", "--in-this-process"]
    return max(subprocess.run([*command, part]).returncode for part in args.parts or PARTS)


if __name__ == "__main__":
    sys.exit(main())
