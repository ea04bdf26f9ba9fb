"""A first table and a fit with a formula, against a plain fit of the same four CSV files.

Each is one run of the command, from its start to its exit, with the compiler's cache warm.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.common import Row

SITES = 4
ROWS = 1_000_000
"""At each site."""
NUMBERS = [f"x{k}" for k in range(8)]
FORMULA = f"sick ~ {' + '.join(NUMBERS)} + poly(age, 2) + log(crp) + arm * stage"
PLAIN = ["fit", "--penalty=none", "--target=sick"]
COMMANDS = {
    "`describe --by`": ["describe", "--by=arm"],
    "A fit with a formula": ["fit", "--penalty=none", f"--formula={FORMULA}"],
    "With a cohort too": ["fit", "--penalty=none", f"--formula={FORMULA}", "--where=age >= 40"],
}


def write_sites(folder: Path, rows: int) -> list[str]:
    random = np.random.default_rng(0)
    paths = [str(folder / f"site{k}.csv") for k in range(SITES)]
    for path in paths:
        X = random.standard_normal((rows, len(NUMBERS))).round(5)
        age = random.integers(18, 90, rows)
        crp = random.lognormal(size=rows).round(4) + 0.001
        logit = X @ np.linspace(-0.5, 0.5, len(NUMBERS)) + 0.02 * (age - 50) + 0.3 * np.log(crp)
        pl.DataFrame(X, schema=NUMBERS).with_columns(
            age=age,
            crp=crp,
            arm=random.choice(["a", "b"], rows),
            stage=random.choice(["I", "II", "III"], rows),
            sick=(random.logistic(size=rows) < logit).astype(np.int8),
        ).write_csv(path)
    return paths


def cost(arguments: list[str], paths: list[str]) -> tuple[float, int]:
    """Seconds, and the peak of resident memory in bytes."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "dfal_api", *arguments, *paths]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"dfal {arguments[0]} failed")
    return time.perf_counter() - start, 1024 * usage.ru_maxrss


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        paths = write_sites(Path(folder), ROWS // 20)
        for arguments in (PLAIN, *COMMANDS.values()):
            cost(arguments, paths)
        paths = write_sites(Path(folder), ROWS)
        seconds, peak = cost(PLAIN, paths)
        yield Row(f"A plain fit of {SITES * ROWS:,} rows", f"{seconds:.0f} s, {peak / 1e9:.2f} GB")
        for work, arguments in COMMANDS.items():
            own_seconds, own_peak = cost(arguments, paths)
            time_ratio = own_seconds / seconds
            yield Row(work, f"{time_ratio:.2f} times its time, {own_peak / peak:.2f} its memory")
