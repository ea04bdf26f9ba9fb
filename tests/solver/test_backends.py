"""Ray and the local back end run the same code, and only models cross the edges."""

import pickle
import sys

import numpy as np
import pytest

import dfal
from benchmarks.on_ray import round_cost
from dfal.driver.rounds.randomized import Rbcd
from dfal.paper_problem import paper_spec
from dfal_workers.protocol.base import Merge
from dfal_workers.protocol.orders import Bundle, Rounds
from dfal_workers.protocol.reading import OpenSites
from dfal_workers.protocol.rounds import Locate
from dfal_workers.replies import Reply
from tests.solver.reference import assert_optimal, make_spec
from tests.solver.spying import Spy, run_spec
from tests.solver.test_constraints import coupled_spec

SEEDED = ["newton", "edge-admm", "dfal", "afal", "admm", "sadmm", "apg", "nids", "pg-extra"]


def ring_spec(**solver):
    return make_spec(1, nodes=4, loss="logistic", graph={"type": "ring"}, solver=solver)


def checkpoints(spec, backend):
    """Every node's iterate at every report."""
    saved = []
    result, _ = run_spec(spec, backend, on_checkpoint=saved.append, checkpoint_seconds=0)
    return result, [checkpoint.arrays["estimates"] for checkpoint in saved]


@pytest.mark.parametrize("method", SEEDED)
def test_the_back_ends_agree_round_by_round(method, ray_backend):
    local, local_states = checkpoints(ring_spec(method=method, max_rounds=50), None)
    spec = ring_spec(method=method, max_rounds=50, actors=3)
    remote, remote_states = checkpoints(spec, ray_backend)
    assert len(local_states) == len(remote_states) >= 2
    assert np.array(remote_states) == pytest.approx(np.array(local_states), abs=1e-9)
    assert remote.coefficients == pytest.approx(local.coefficients, abs=1e-9)
    for key in ("status", "rounds", "outer_iterations", "updates", "messages"):
        assert remote[key] == local[key]


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's counters")
def test_the_driver_carries_under_a_fifth_of_the_neighbours_bytes(ray_backend):
    _, driver, neighbours = round_cost(ray_backend, "dfal", 6, "complete", 3000)
    one_total = 8 * 3000
    assert one_total < driver < neighbours / 5


def test_free_running_nodes_reach_the_optimum(ray_backend):
    spec = ring_spec(method="afal-rbcd", actors=3)
    spec["nodes"][3]["delay"] = 0.02
    assert_optimal(spec, run_spec(spec, ray_backend)[0])


def test_free_running_nodes_need_at_most_one_sum_in_four_rounds(ray_backend):
    solver = {"method": "afal-rbcd", "actors": 3, "max_rounds": 200, "tolerance": 1e-15}
    result = run_spec(paper_spec(6, 25, 2, "ring") | {"solver": solver}, ray_backend)[0]
    assert result.rounds == 200 and 4 * result.sums <= result.rounds
    assert result.updates >= 6 * result.rounds
    assert result.gap < 1e-5 * result.objective


def test_the_paper_tests_the_subproblems_of_free_running_nodes(ray_backend):
    spec = ring_spec(method="afal-rbcd", actors=3, preset="paper", max_rounds=100)
    result = run_spec(spec, ray_backend)[0]
    assert 1 <= result.outer_iterations < result.rounds == result.updates // 4
    assert result.objective < 1.1 * dfal.solve(ring_spec()).objective


def test_free_running_nodes_publish_before_a_slow_one(ray_backend, monkeypatch):
    def observe_and_ask(controller, report):
        observe(controller, report)
        hosts = controller.network.hosts
        for node in range(4):
            position = hosts.get(*hosts.call(node, Locate(with_test=True)))
            has_stepped[node] = not position.steering.waiting

    has_stepped, observe = [False] * 4, Rbcd.observe
    monkeypatch.setattr(Rbcd, "observe", observe_and_ask)
    # Only this preset gives reports while the slow node works.
    spec = ring_spec(method="afal-rbcd", actors="per-node", preset="paper")
    spec["nodes"][3]["delay"] = 10
    run_spec(spec, ray_backend, should_cancel=lambda: all(has_stepped[:3]))
    # In step, the others could not have published before the slow node's first update.
    assert has_stepped == [True, True, True, False]


def test_free_running_nodes_keep_their_own_pace(ray_backend):
    spec = ring_spec(method="afal-rbcd", actors=2, max_rounds=2)
    spec["nodes"][3]["delay"] = 0.3
    result = run_spec(spec, ray_backend)[0]
    # In step, each node would take one step in a round.
    assert result.updates > 4 * result.rounds


def test_simulated_clocks_follow_the_seed_and_the_delays():
    spec = ring_spec(method="afal-rbcd", seed=5)
    spec["nodes"][3]["delay"] = 0.004
    spy = Spy()
    first, second = run_spec(spec, spy)[0], dfal.solve(spec)
    assert (first.updates, first.coefficients) == (second.updates, second.coefficients)
    orders = [order for rounds in spy.sent(Rounds) for order in rounds.orders]
    counts = np.bincount([node for order in orders for node in order.nodes or ()])
    assert 3 < counts[0] / counts[3] < 8


def test_a_coupled_problem_and_a_path_run_on_ray(ray_backend):
    path = ring_spec() | {"path": {"count": 3}, "cross_validation": {"folds": 2}}
    for spec in (coupled_spec(0, "zero"), path):
        remote, _ = run_spec(spec | {"solver": {"actors": 2}}, ray_backend)
        assert remote.status == "converged"
        assert remote.objective == pytest.approx(dfal.solve(spec).objective, rel=1e-6)


@pytest.mark.parametrize("method", [*SEEDED, "afal-rbcd"])
def test_messages_follow_edges_and_hold_no_rows(method):
    sizes = []
    for rows in (30, 300):
        spec = make_spec(2, nodes=5, rows=rows, graph={"type": "path"})
        spec["solver"] = {"method": method, "actors": "per-node", "max_rounds": 10}
        spy, made_by, largest = Spy(), {}, 0
        run_spec(spec, spy)
        cells = [node["data"][key].ravel()[:30] for node in spec["nodes"] for key in "Xy"]
        for host, message, args, handles in spy.calls:
            for item in args:
                if isinstance(item, Bundle | Reply):
                    assert abs(made_by[id(item)] - host) <= 1
                if isinstance(item, Bundle):
                    assert item.nodes == [made_by[id(item)]]
            made_by |= {id(handle): host for handle in handles}
            if not isinstance(message, OpenSites):
                sent = pickle.dumps(handles)
                largest = max(largest, len(sent))
                for cell in np.concatenate(cells):
                    assert cell.tobytes() not in sent and cell.byteswap().tobytes() not in sent
        sizes.append(largest)
    assert sizes[1] <= sizes[0] + 8


def test_no_host_waits_for_another_before_doing_its_part_of_a_sum():
    spy = Spy()
    run_spec(make_spec(solver={"actors": "per-node"}), spy)
    assert spy.sent(Merge)
    for _, message, inputs, _ in spy.calls:
        assert isinstance(message, Merge) or not any(isinstance(item, Reply) for item in inputs)


def test_no_square_matrix_is_sent_when_only_scales_are_shared():
    spy = Spy()
    run_spec(make_spec(features=40, solver={"share": "scales", "actors": "per-node"}), spy)
    triangle = 8 * 40 * 41 // 2
    assert max(len(pickle.dumps(handles)) for *_, handles in spy.calls) < triangle


def own_functions():
    class LogCosh(dfal.Loss):
        def value(self, prediction, y):
            return np.logaddexp(prediction - y, y - prediction) - np.log(2)

        def derivative(self, prediction, y):
            return np.tanh(prediction - y)

    class Square(dfal.Loss):
        def value(self, prediction, y):
            return (prediction - y) ** 2 / 2

        def derivative(self, prediction, y):
            return prediction - y

        def conjugate(self, slope, y):
            return slope**2 / 2 + slope * y

    class Absolute(dfal.Penalty):
        def value(self, x):
            return 0.05 * np.abs(x).sum()

        def prox(self, x, step):
            return np.sign(x) * np.maximum(np.abs(x) - 0.05 * step, 0)

    return LogCosh(), Square(), Absolute()


def test_own_loss_and_penalty_on_both_back_ends(ray_backend):
    spec, (_, square, absolute) = make_spec(3), own_functions()
    own = spec | {"loss": square, "penalties": [absolute], "solver": {"actors": 2}}
    for backend in (None, ray_backend):
        result, _ = run_spec(own, backend)
        assert_optimal(spec, result)
        assert result.gap is not None


@pytest.mark.parametrize("features", [6, 300])
def test_own_loss_without_a_conjugate_meets_the_optimality_conditions(features):
    spec = make_spec(4, features=features, penalties=[{"type": "ridge", "weight": 2.0}])
    result = dfal.solve(spec | {"loss": own_functions()[0]})
    X, y = (np.concatenate([node["data"][key] for node in spec["nodes"]]) for key in "Xy")
    x = np.array(result.coefficients)
    assert (result.status, result.gap) == ("converged", None)
    assert X.T @ np.tanh(X @ x + result.intercept - y) / len(y) == pytest.approx(-2 * x, abs=1e-3)
