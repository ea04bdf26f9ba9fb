"""Limits, cancellation, checkpoints and rollbacks."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest

import dfal
from dfal.backends.protocol import HostLostError
from dfal.driver.control import Checkpoint, RunControl, SuspendedError
from dfal.driver.rounds.check_schedule import CheckSchedule
from dfal.spec import parse_spec
from dfal.studies.run import run
from dfal_workers.errors import DataChangedError
from tests.solver.reference import assert_optimal, make_spec
from tests.solver.spying import Spy, run_spec
from tests.solver.test_answers import METHODS
from tests.solver.test_constraints import coupled_spec


def after(calls):
    counter = itertools.count()
    return lambda: next(counter) >= calls


def suspended(spec, calls=0):
    saved = []
    with pytest.raises(SuspendedError):
        run_spec(spec, on_checkpoint=saved.append, should_suspend=after(calls))
    return Checkpoint(json.loads(json.dumps(saved[-1].facts)), saved[-1].arrays)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limit", [3, 4])
def test_the_round_limit_is_kept_and_is_not_success(method, limit):
    result = dfal.solve(make_spec(loss="logistic", solver={"max_rounds": limit}), method=method)
    assert result.status == "max_rounds"
    assert limit - 1 <= result.rounds <= limit
    assert "max_rounds" in result.warnings[0]


def test_time_limit_and_cancellation_keep_the_model_so_far():
    spec = make_spec(solver={"method": "nids", "tolerance": 1e-14})
    cancelled, _ = run_spec(spec, should_cancel=after(2))
    spec["solver"]["time_limit"] = 1e-9
    for result, status in ((cancelled, "cancelled"), (dfal.solve(spec), "time_limit")):
        assert result.status == status
        assert result.gap > 0 and any(result.coefficients)


def test_a_wrong_curvature_bound_ends_as_diverged_with_valid_json():
    class Steep(dfal.Loss):
        curvature_bound = 1e-3

        def value(self, prediction, y):
            return (prediction - y) ** 2

        def derivative(self, prediction, y):
            return 2 * (prediction - y)

    result = dfal.solve(make_spec() | {"loss": Steep()}, method="nids")
    assert result.status == "diverged"
    json.dumps(result.model_dump(), allow_nan=False)


@pytest.mark.parametrize("method", METHODS)
def test_a_suspended_run_resumes_on_another_layout(method):
    solver = {"method": method, "tolerance": 1e-8}  # No method is done by its second check.
    solver["check_every"] = 5 if method == "dfal" else None  # It would check only at the end.
    spec = make_spec(1, loss="logistic", standardize=True, solver=solver)
    checkpoint = suspended(spec, 1)
    spec["solver"]["actors"] = 2
    result, events = run_spec(spec, resume=checkpoint)
    assert_optimal(spec, result)
    assert events[0][1]["kind"] == "resumed"
    assert result.rounds > checkpoint.facts["counters"]["rounds"] > 0


@pytest.mark.parametrize(
    "spec",
    [
        coupled_spec(0, "zero"),
        *(
            make_spec(loss="huber", path={"count": 4}, cross_validation={"folds": 2}, solver=solver)
            for solver in ({"method": "newton"}, {"method": "edge-admm"})
        ),
    ],
)
@pytest.mark.parametrize("calls", [2, 9])
def test_coupled_problems_and_paths_resume(spec, calls):
    saved = []
    whole, _ = run_spec(spec, on_checkpoint=saved.append, checkpoint_seconds=0)
    checkpoint = saved[len(saved) * calls // 10]
    stored = Checkpoint(json.loads(json.dumps(checkpoint.facts)), checkpoint.arrays)
    resumed, _ = run_spec(spec, resume=stored)
    assert (resumed.status, resumed.weight) == ("converged", whole.weight)
    assert resumed.objective == pytest.approx(whole.objective, rel=3e-6)
    if whole.validation:
        assert resumed.validation.mean == pytest.approx(whole.validation.mean, rel=1e-3)


def test_a_checkpoint_of_format_1_opens():
    spec = {
        "data": {"X": [[1], [2], [3], [4]], "y": [1, 3, 2, 5], "split": {"parts": 2}},
        "loss": {"type": "squared"},
    }
    facts = {
        "format": 1,
        "counters": {
            "rounds": 8,
            "outer_iterations": 8,
            "updates": 0,
            "messages": 90,
            "bytes": 999,
        },
        "seconds": 100.0,
        "fingerprints": {
            "part1": "f9ae719097812d494f5a145a167b08fbdb6fc1957bc7f00daec2dfbc22dac8cc",
            "part2": "83e3fa5d08b0ac5e0f14b807b5e1afd03e9c1e84a125a1e46a98beb9fa2a7354",
        },
        "memory": {"consensus_penalty": 1.0},
    }
    arrays = {"estimates": np.array([[1.0, 2.7], [1.2, 2.8]]), "prices": np.zeros((2, 2))}
    result, _ = run_spec(spec, resume=Checkpoint(facts, arrays))
    assert result.coefficients == pytest.approx([1.1], abs=1e-3)
    assert result.seconds > 100


@pytest.mark.parametrize(
    "stored", json.loads(Path(__file__).with_name("checkpoints-2.json").read_text("utf-8"))
)
def test_a_checkpoint_of_format_2_with_site_intercepts_opens(stored):
    arrays = {key: np.array(values) for key, values in stored["arrays"].items()}
    checkpoint, saved = Checkpoint(stored["facts"], arrays), []
    fresh = dfal.solve(stored["spec"])
    control = {"on_checkpoint": saved.append, "checkpoint_seconds": 0}
    first, _ = run_spec(stored["spec"], resume=checkpoint, **control)
    second, _ = run_spec(stored["spec"], resume=saved[0])
    for result in (first, second):
        assert result.status == "converged"
        assert result.site_intercepts == pytest.approx(fresh.site_intercepts, abs=0.02)
        assert result.metrics == pytest.approx(fresh.metrics, rel=1e-2)
    changed = stored["spec"] | {"data": stored["spec"]["data"] | {"y": list(range(8))}}
    with pytest.raises(DataChangedError):
        run_spec(changed, resume=checkpoint)


@pytest.mark.parametrize("later", range(4))
def test_a_cross_validation_takes_a_checkpoint_whenever_it_is_suspended(later):
    spec = make_spec(loss="logistic", path={"count": 20}, cross_validation={"folds": 3})
    saved, curves, soon = [], [], after(later)
    control = RunControl(
        on_event=lambda name, payload: curves.extend([payload] * (name == "validation")),
        on_checkpoint=saved.append,
        should_suspend=lambda: bool(curves) and soon(),
    )
    with pytest.raises(SuspendedError):
        run(parse_spec(spec), Spy(polls=True), control)
    spec["nodes"][1]["data"]["X"][3, 2] += 1e-9
    with pytest.raises(DataChangedError, match="'site1' changed"):
        run_spec(spec, resume=saved[-1])


def test_progress_gives_the_objective_of_the_weight_that_it_names():
    spec = make_spec(loss="logistic", path={"count": 12}, cross_validation={"folds": 3})
    result, events = run_spec(spec)
    objectives = [point.objective for point in result.path]
    progress = [event for name, event in events if name == "progress"]
    shown = [event for event in progress if event["gap"] is not None and "of 12" in event["stage"]]
    assert shown
    for event in shown:
        assert event["objective"] == pytest.approx(objectives[int(event["stage"].split()[1]) - 1])
        assert event["checked_round"] <= event["round"]


def test_changed_data_is_noticed_and_named():
    spec = make_spec()
    checkpoint = suspended(spec)
    spec["nodes"][1]["data"]["X"][3, 2] += 1e-9
    with pytest.raises(DataChangedError, match="'site1' changed"):
        run_spec(spec, resume=checkpoint)


@pytest.mark.parametrize("seed", range(6))
def test_lost_hosts_roll_the_graph_back(seed):
    spec = make_spec(
        seed, solver={"method": ["edge-admm", "dfal", "afal-rbcd"][seed % 3], "actors": 2}
    )
    spy = Spy(lose_at=set(np.random.default_rng(seed).integers(70, size=3).tolist()))
    result, events = run_spec(spec, spy, on_checkpoint=lambda c: None, checkpoint_seconds=0)
    assert_optimal(spec, result)
    notices = [payload for name, payload in events if name == "notice"]
    assert notices and all(n["kind"] == "rollback" and n["nodes"] == ["site0"] for n in notices)


def test_a_host_that_keeps_failing_fails_the_run():
    with pytest.raises(HostLostError):
        run_spec(make_spec(), Spy(lose_at=range(10**6)), max_recoveries=2)


def test_a_negative_loss_is_refused_and_not_taken_for_an_optimum_of_zero():
    class Shifted(dfal.Loss):
        def value(self, prediction, y):
            return (prediction - y) ** 2 / 2 - 100

        def derivative(self, prediction, y):
            return prediction - y

    with pytest.raises(dfal.InputError, match="below 0"):
        dfal.solve(make_spec() | {"loss": Shifted()})


@pytest.mark.parametrize("distances", list(itertools.permutations([50.0, np.inf, np.nan])))
def test_checks_go_on_after_one_that_proves_nothing(distances):
    schedule = CheckSchedule()
    for rounds, distance in zip((10, 20, 30), distances, strict=True):
        schedule.start_check(rounds, residual=1 / rounds)
        schedule.record(distance)
        assert rounds < schedule.next_round <= rounds + 12
