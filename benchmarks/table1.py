"""Table 1 of the paper, from one command: python -m benchmarks.table1 [--quick]."""

import argparse
import itertools
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from statistics import mean

from benchmarks.common import Row, converged, geometric_mean, markdown
from benchmarks.paper_reference import optimum, published, with_paper_rule
from dfal import InputError, Result
from dfal.backends.local import LocalBackend
from dfal.driver.control import RunControl
from dfal.spec import parse_spec
from dfal.studies.run import run

PAPER_METHODS = ["apg", "dfal", "afal", "admm", "sadmm"]
COLUMNS = list(itertools.product((1, 2), ("star", "clique")))
Setting = tuple[int, int, str, int, str, int]


def solve_one(setting: Setting) -> Result | None:
    features, nodes, method, case, graph, seed = setting
    preset = "paper" if method in PAPER_METHODS else "tuned"
    solver = {"method": method, "preset": preset, "max_rounds": 50_000, "seed": seed}
    spec = parse_spec(with_paper_rule(features, nodes, case, graph, seed, **solver))
    start = time.process_time()
    try:
        result = run(spec, LocalBackend(threads=1), RunControl())
    except InputError:  # apg, in case 2
        return None
    return result.model_copy(update={"seconds": time.process_time() - start})


def iterations(result: Result) -> int:
    """As the paper counts them: single updates for afal, and two exchanges for the ADMMs."""
    if result.method in ("admm", "sadmm"):
        return result.outer_iterations
    return result.updates or result.rounds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="n = 1000, and one instance")
    parser.add_argument("--features", type=int, nargs="+", default=[1000, 3000])
    parser.add_argument("--instances", type=int, default=5)
    parser.add_argument("--methods", nargs="+", default=[*PAPER_METHODS, "auto"])
    parser.add_argument("--jobs", type=int, default=2, help="single-threaded runs at once")
    args = parser.parse_args()
    seeds = range(1 if args.quick else args.instances)
    with ProcessPoolExecutor(args.jobs) as pool:
        for features in [1000] if args.quick else args.features:
            print(f"\nn = {features}\n\n{table(pool, features, args.methods, seeds)}", flush=True)


def solve_all(
    pool: ProcessPoolExecutor, features: int, methods: list[str], seeds: range
) -> dict[Setting, Result | None]:
    problems = [(features, n, c, s) for n, c in ((5, 1), (5, 2), (10, 2)) for s in seeds]
    list(pool.map(optimum, *zip(*problems, strict=True)))
    keys = [(n, m, *column) for n in (5, 10) for m in methods for column in COLUMNS]
    settings = [(features, *key, seed) for key in keys for seed in seeds]
    return dict(zip(settings, pool.map(solve_one, settings), strict=True))


def measure() -> Iterator[Row]:
    """For `make benchmark`: the paper's own two methods, on one instance of each size."""
    with ProcessPoolExecutor(2) as pool:
        for features, method in itertools.product((1000, 3000), ("dfal", "afal")):
            results = solve_all(pool, features, [method], range(1))
            ratios = [
                iterations(converged(result)) / published(method, features, nodes, case, graph)
                for (_, nodes, _, case, graph, _), result in results.items()
            ]
            measured = (
                f"{geometric_mean(ratios):.2f} times the paper's, and at most {max(ratios):.1f}"
            )
            yield Row(f"Iterations of `{method}` under `preset: paper`, n = {features}", measured)


def table(pool: ProcessPoolExecutor, features: int, methods: list[str], seeds: range) -> str:
    results = solve_all(pool, features, methods, seeds)
    rows, ratios = [], {method: [] for method in methods}
    for nodes, method in itertools.product((5, 10), methods):
        cells, seconds = [], []
        for case, graph in COLUMNS:
            runs = [results[features, nodes, method, case, graph, seed] for seed in seeds]
            if None in runs:
                cells.append("refused")
                continue
            count = mean(map(iterations, runs))
            theirs = published(method, features, nodes, case, graph)
            limit = "" if all(run.status == "converged" for run in runs) else "over "
            cells.append(f"{limit}{count:.0f}" + (f" ({theirs})" if theirs else ""))
            seconds += [run.seconds for run in runs]
            ratios[method] += [count / theirs] if theirs else []
        rows.append([nodes, f"`{method}`", *cells, f"{mean(seconds):.1f}"])
    header = ["Nodes", "Method", *(f"Case {c}, {g}" for c, g in COLUMNS), "CPU seconds"]
    summary = ", ".join(f"`{m}` {geometric_mean(r):.2f}" for m, r in ratios.items() if r)
    return f"{markdown(header, rows)}\n\nOurs over the paper's, geometric mean: {summary}."


if __name__ == "__main__":
    main()
