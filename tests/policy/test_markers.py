"""Random jobs on a table with planted values. None may reach the submitter or the service.

`python -m tests.policy.test_markers FIRST COUNT` tries more seeds.
"""

import io
import json
import logging
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

import dfal
from dfal.jobs import runner
from tests.policy.clinic import MEASUREMENTS, Clinic, assert_no_marker, patients
from tests.service.harness import ThreadServer

COLUMNS = patients().columns
HARMLESS = [*MEASUREMENTS, "sex"]
TARGETS = dict.fromkeys(["squared", "huber", "quantile"], "outcome")
TARGETS |= {
    "logistic": "ill",
    "multinomial": "ward",
    "poisson": "survey_weight",
    "cox": "survey_weight",
}
OPEN_RULES = {"expressions": "allow", "times": "exact"}
READING = {
    "separator": "|",
    "columns": ["row"],
    "skip_lines": list(range(3, 152)),
    "missing_values": [0],
    "match_case": True,
    "decimal": ",",
    "sheet": "x",
}


def random_spec(seed):
    random = np.random.default_rng(seed)

    def now_and_then(chance):
        return random.random() < chance

    def one(*choices):
        return choices[random.integers(len(choices))]

    def column():
        name = one(*COLUMNS)
        return one(name[:-1], "marke-0", "1") if now_and_then(0.1) else name

    loss = one(*TARGETS)
    risky = [column() for _ in range(one(0, 0, 1, 1, 2))]
    data = {"table": "visits", "target": TARGETS[loss]}
    data |= {"event": "ill"} if loss == "cox" else {}
    data["features"] = [*random.choice(HARMLESS, 2, replace=False).tolist(), *risky]
    data["categorical"] = [name for name in risky if now_and_then(0.5)]
    data["on_missing"] = one("error", "drop", "mean")
    data |= {key: column() for key in ("target", "weights") if now_and_then(0.12)}
    data |= {key: column() for key in ("offset", "exposure", "event") if now_and_then(0.03)}
    data |= {"reference": {name: "a" for name in data["categorical"] if now_and_then(0.3)}}
    data |= {key: value for key, value in READING.items() if now_and_then(0.015)}
    if now_and_then(0.1):
        data["exclude"] = [name for name in COLUMNS if name not in data.pop("features", risky)]
    if loss == "logistic" and now_and_then(0.3):
        data["positive"] = [one("yes", "flu", 0, "a")]
    if now_and_then(0.04):
        data["path"] = data.pop("table") + ".csv"
    spec = {
        "loss": {"type": loss},
        "penalties": one([], [{"type": one("l1", "ridge"), "weight": one(1e-3, 0.1, 1e6)}]),
        "standardize": now_and_then(0.5),
        "solver": {"method": one("auto", "auto", "dfal", "edge-admm"), "max_rounds": 60},
    }
    spec["solver"]["share"] = one("covariance", "covariance", "scales")
    if loss == "quantile":
        spec["loss"]["level"] = one(0.5, 0.9, 0.999)
    if not spec["penalties"] and now_and_then(0.4):
        spec["inference"] = one("model", "robust", "by_site")
    if spec["penalties"] and now_and_then(0.3):
        spec |= {"path": {"count": 3}, "cross_validation": {"folds": one(2, 5, 150, "sites")}}
    if seed % 5 == 0 and "features" in data:
        forms = "`{}`", "`{}`", "log(`{}`)", "factor(`{}`)", "poly(`{}`, 2)"
        terms = [one(*forms).format(name) for name in data.pop("features")]
        data["formula"] = "~ " + one(" + ", " * ").join(terms)
    if now_and_then(0.06):
        return spec | {"data": data | {"split": one({"by": column()}, {"parts": 150})}}
    return spec | {"nodes": [{"name": name, "data": data} for name in one("a", "ab")]}


def random_study(seed):
    """A job of another kind, or a fit with additions. Its expressions need no approval here."""
    random = np.random.default_rng(seed)

    def one(*choices):
        return choices[random.integers(len(choices))]

    def column():
        return one(*HARMLESS, "ward", one(*COLUMNS))

    data = {"table": "visits"}
    data |= one({}, {}, {"where": f"`{column()}` {one('> 0', '== 1', '> 60', '> 7000', '< 1e8')}"})
    data |= one({}, {}, {"derive": {"new": f"`{column()}` * ({one('age > 85', 'sex', 'flag')})"}})
    times = {"target": one("survey_weight", "survey_weight", "number"), "event": "ill"}
    kind = one("describe", "describe", "survival", "validate", "fit")
    spec = {"kind": kind}
    if kind == "describe":
        data |= one({}, {"categorical": [column()]}, {"numeric": [column()]})
        data |= one({}, {"features": [column(), "ward"]})
        spec |= one({}, {"by": one("ward", "sex", one(*COLUMNS))})
    elif kind == "survival":
        # Exact times leave by the policy's own word, so the times hold no marker.
        data |= times | {"target": "survey_weight"} | one({}, {"entry": one("lab", "transplant")})
        spec |= one({}, {"by": one("ward", "sex", one(*COLUMNS))})
    elif kind == "validate":
        spec["model"] = stored_model(column(), one("outcome", "outcome", column()))
    else:
        data |= times | {"features": ["age", column()]} | one({}, {"strata": [column()]})
        spec |= {"loss": {"type": "cox"}, "inference": "model", "tests": True}
        spec |= {"compare_sites": True, "times": [1, 1.5]}
    return spec | {"nodes": [{"name": name, "data": data} for name in "ab"]}


def stored_model(feature, target):
    """One that predicts a column as it is."""
    data = {"X": [[0, 0], [1, 1], [2, 2]], "columns": [feature, "y"], "target": "y"}
    model = dfal.solve({"data": data, "loss": {"type": "squared"}}).model_dump(mode="json")
    model["encoding"]["schema"]["target"] = target
    return model


def try_seeds(folder, seeds, draw=random_spec, **rules):
    """Searches all that the service said, logged and stored. Gives how the jobs ended."""
    endings, checkpoints, log = Counter(), [], io.StringIO()
    server = ThreadServer(folder, checkpoint_seconds=0)
    Clinic(server.data, **rules)
    with ExitStack() as cleanup:
        cleanup.callback(server.stop)
        # A finished job's checkpoints are deleted, so they are caught on their way.
        cleanup.enter_context(
            patch.object(runner, "save_checkpoint", lambda _, c: checkpoints.append(c))
        )
        logger = logging.getLogger("dfal")
        cleanup.enter_context(patch.object(logger, "handlers", [logging.StreamHandler(log)]))
        cleanup.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.DEBUG)
        for seed in seeds:
            spec = draw(seed)
            reply = server.http.post("/v1/jobs", json=spec)
            assert_no_marker(reply.text)
            if reply.is_success:
                job = server.ended(reply.json()["id"])
                assert job.error is None or job.error.kind == "input", (seed, job.error)
                endings[job.state] += 1
                endings[spec.get("kind", "fit")] += job.state == "finished"
                for route in ("", "/events", "/result", "/table.csv"):
                    assert_no_marker(server.http.get(f"/v1/jobs/{job.id}{route}").text)
        assert_no_marker(server.http.get("/v1/tables").text)
    assert_no_marker(log.getvalue())
    for file in filter(Path.is_file, server.state.rglob("*")):
        assert_no_marker(file.read_text("latin-1"))
    for checkpoint in checkpoints:
        arrays = [array.tolist() for array in checkpoint.arrays.values()]
        assert_no_marker(repr([checkpoint.facts, arrays]))
    return endings + Counter(checkpoints=len(checkpoints), logged=log.getvalue().count("\n"))


def test_no_marker_leaves_the_site(tmp_path):
    endings = try_seeds(tmp_path, range(200))
    assert min(endings[key] for key in ("finished", "failed", "checkpoints", "logged")) >= 30


def test_no_marker_leaves_in_a_study(tmp_path):
    endings = try_seeds(tmp_path, range(150), random_study, **OPEN_RULES)
    assert min(endings[key] for key in ("describe", "survival", "validate", "fit", "failed")) >= 8


@pytest.mark.parametrize("drawn", [random_spec, random_study])
def test_without_a_policy_the_search_finds_one(tmp_path, monkeypatch, drawn):
    def by_path(seed):
        return json.loads(
            json.dumps(drawn(seed)).replace('"table": "visits"', '"path": "visits.csv"')
        )

    monkeypatch.setattr(Clinic, "rule", lambda *_, **__: None)
    with pytest.raises(AssertionError, match="marker"):
        try_seeds(tmp_path, range(200), by_path)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    for draw in (random_spec, random_study):
        with tempfile.TemporaryDirectory() as folder:
            print(dict(try_seeds(Path(folder), range(first, first + count), draw, **OPEN_RULES)))
