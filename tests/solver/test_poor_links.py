"""Lost messages and few bits change the rounds, but not the answer or its proof."""

import numpy as np
import pytest

import dfal
from benchmarks.tall_data import logistic_spec, parts, tall_data
from dfal.inputs import ProblemLimits
from dfal_workers.methods.quantising import dequantise, quantise
from dfal_workers.protocol.orders import LinkQuality, Packets
from dfal_workers.protocol.rounds import NodeStates
from tests.solver.reference import assert_optimal, make_spec
from tests.solver.spying import Spy, run_spec

METHODS = ["dfal", "afal-rbcd", "edge-admm"]
BOTH = {"drop": 0.2, "bits": 8}


def ring_spec(links, features=6, **solver):
    keys = {"graph": {"type": "ring"}, "links": links, "solver": solver}
    return make_spec(1, nodes=5, features=features, loss="logistic", **keys)


def packets_of(spy):
    return [item for _, _, inputs, _ in spy.calls for item in inputs if isinstance(item, Packets)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("links", [{"drop": 0.2}, {"drop": 0.5}, {"bits": 8}, {"bits": 3}, BOTH])
def test_the_rounds_alone_reach_the_proven_optimum(method, links):
    spec = ring_spec(links, method=method)
    result = dfal.solve(spec)
    assert_optimal(spec, result)
    assert result.gap <= 1e-6 * result.objective
    assert "newton_rounds" not in result.choices


@pytest.mark.parametrize("method", METHODS)
def test_losing_a_fifth_costs_unlike_sites_few_rounds(method):
    X, y = tall_data(800, 20)[0], np.random.default_rng(0).normal(size=800)
    y += X @ np.linspace(-1, 1, 20)
    order = np.argsort(y)
    spec = {
        "data": {"X": X[order], "y": y[order], "split": {"parts": 12}},
        "graph": {"type": "ring"},
        "loss": {"type": "squared"},
        "penalties": [{"type": "ridge", "weight": 0.01}],
    }
    clean = dfal.solve(spec, method=method)
    lossy = dfal.solve(spec | {"links": {"drop": 0.2}}, method=method)
    assert lossy.status == "converged" and lossy.rounds <= 1.6 * clean.rounds


@pytest.mark.parametrize("method", METHODS)
def test_eight_bits_need_three_tenths_of_the_bytes(method):
    spec = logistic_spec(parts(*tall_data(450, 300), 9), 0.01, share="scales", method=method)
    spec["graph"] = {"type": "grid"}
    coarse = dfal.solve(spec | {"links": {"bits": 8}})
    assert coarse.status == "converged" and coarse.bytes <= 0.3 * dfal.solve(spec).bytes


@pytest.mark.parametrize("method", METHODS)
def test_a_path_and_a_lone_node(method):
    path = {"path": {"count": 4}}
    poor = dfal.solve(ring_spec(BOTH, method=method) | path)
    clean = dfal.solve(ring_spec({}) | path)
    assert poor.status == "converged"
    assert [at.objective for at in poor.path] == pytest.approx(
        [at.objective for at in clean.path], rel=2e-6
    )
    alone = make_spec(nodes=1, links=BOTH, solver={"method": method})
    assert_optimal(alone, dfal.solve(alone))


@pytest.mark.parametrize("method", METHODS)
def test_the_back_ends_lose_the_same_messages(method, ray_backend):
    local, _ = run_spec(ring_spec(BOTH, method=method, max_rounds=30))
    remote, _ = run_spec(ring_spec(BOTH, method=method, max_rounds=30, actors=3), ray_backend)
    assert remote.coefficients == pytest.approx(local.coefficients, abs=1e-7)
    assert (remote.rounds, remote.messages) == (local.rounds, local.messages)


def test_the_stated_share_is_lost_by_the_seed():
    def delivered(seed):
        spy = Spy()
        solver = {"method": "dfal", "actors": "per-node", "tolerance": 1e-15, "seed": seed}
        result, _ = run_spec(ring_spec({"drop": 0.3}, max_rounds=60, **solver), spy)
        return [each.senders for each in packets_of(spy)], 10 * result.rounds

    senders, sent = delivered(0)
    assert len(senders) / sent == pytest.approx(0.7, abs=0.06)
    assert delivered(0)[0] == senders != delivered(1)[0]


def test_the_bytes_counted_are_those_that_travel():
    def run(bits):
        spy = Spy()
        solver = {"method": "dfal", "actors": "per-node", "max_rounds": 5, "share": "scales"}
        result, _ = run_spec(ring_spec({"bits": bits}, features=39, **solver), spy)
        return result, [len(each.payloads) for each in packets_of(spy)]

    (few, few_sizes), (many, many_sizes) = run(5), run(16)
    assert (few_sizes, many_sizes) == ([8 + 25] * 50, [8 + 80] * 50)
    assert few.sums == many.sums
    assert many.bytes - few.bytes == sum(many_sizes) - sum(few_sizes)


@pytest.mark.parametrize("method", METHODS)
def test_the_prices_still_sum_to_zero(method):
    spy = Spy()
    spec = ring_spec({"drop": 0.4, "bits": 4}, method=method, max_rounds=25)
    run_spec(spec, spy, on_checkpoint=lambda _: None, checkpoint_seconds=0)
    saved = [reply for *_, (reply,) in spy.calls if isinstance(reply, NodeStates)]
    prices = np.array([state[1] for state in saved[-1].states.values()])
    assert np.abs(prices.sum(axis=0)).max() < 1e-12 * np.abs(prices).max()


@pytest.mark.parametrize("bits", [2, 3, 8, 13, 32])
def test_rounding_errs_by_half_a_level_and_keeps_zeros(bits):
    vectors = np.random.default_rng(bits).normal(size=(4, 11)) * [[1e-200], [1], [1e200], [0]]
    vectors[:, 3] = 0
    packets = quantise(vectors, bits)
    assert packets.shape == (4, LinkQuality(0.0, bits, 0).packet_bytes(11))
    found = dequantise(packets, bits, 11)
    level = np.abs(vectors).max(axis=1, keepdims=True) / (2 ** (bits - 1) - 1)
    assert (np.abs(found - vectors) <= 0.5001 * level).all()
    assert not found[:, 3].any()


@pytest.mark.parametrize("method", ["newton", "afal", "admm", "sadmm", "apg", "nids", "pg-extra"])
def test_other_methods_refuse_by_name(method):
    with pytest.raises(dfal.InputError, match=f"method '{method}' cannot take 'links'; 'dfal'"):
        dfal.solve(ring_spec({"drop": 0.1}, method=method))


def test_auto_picks_a_method_that_uses_the_links():
    assert dfal.solve(ring_spec({"bits": 8})).method == "edge-admm"


@pytest.mark.parametrize("links", [{"drop": 1}, {"drop": -0.1}, {"bits": 1}, {"bits": 33}])
def test_impossible_links_are_refused(links):
    with pytest.raises(dfal.InputError, match=rf"links\.{next(iter(links))}"):
        dfal.solve(ring_spec(links))


def test_the_edges_state_counts_towards_a_services_limit():
    limits = ProblemLimits(state_values=100)
    assert run_spec(ring_spec({}), limits=limits)[0].status == "converged"
    with pytest.raises(dfal.InputError, match="25 models with 6 features"):
        run_spec(ring_spec({"drop": 0.1}), limits=limits)
