"""Constraints on a shared model, and the general form in which nodes own their variables."""

import cvxpy as cp
import numpy as np
import pytest

import dfal
from tests.solver import reference
from tests.solver.reference import assert_optimal, make_spec


def cone(name, matrix, offset):
    return {"type": "cone", "cone": name, "matrix": np.array(matrix).tolist(), "offset": offset}


EYE = np.eye(6)
CONSTRAINTS = {
    "simplex": [{"type": "box", "lower": 0.0}, cone("zero", [[1] * 6], [1])],
    "monotone": [cone("nonnegative", np.diff(EYE, axis=0), [0] * 5)],
    "ball": [cone("second_order", np.vstack((np.zeros(6), EYE)), [-0.3] + [0] * 6)],
    "psd": [cone("psd", EYE[[0, 1, 2, 3]], [0.2, 0, 0, 0.2])],
}


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("private", [False, True])
def test_constraints_hold_in_the_original_units(name, private):
    spec = make_spec(1, standardize=private, penalties=[] if private else make_spec()["penalties"])
    (spec["nodes"][1] if private else spec)["constraints"] = CONSTRAINTS[name]
    result = dfal.solve(spec)
    assert_optimal(spec, result)
    assert result.gap is not None


@pytest.mark.parametrize(
    "second",
    [
        {"type": "box", "upper": 0.5},
        cone("zero", [[1] * 6], [1]),
        CONSTRAINTS["ball"][0],
        cone("psd", -EYE[[0, 1, 1, 3]], [0] * 4),
    ],
)
def test_constraints_at_odds_end_as_infeasible(second):
    spec = make_spec()
    spec["nodes"][0]["constraints"] = [{"type": "box", "lower": 1}]
    spec["nodes"][2]["constraints"] = [second]
    result = dfal.solve(spec)
    assert (result.status, result.objective, result.gap) == ("infeasible", None, None)


def coupled_spec(seed, cone_name, with_rows=False, scale=1.0):
    random, nodes = np.random.default_rng(seed), []
    for i, width in enumerate((3, 5, 4)):
        block = random.normal(size=(4, width)) * scale
        if cone_name == "psd":
            block[2] = block[1]
        penalty = {"type": ["l1", "ridge", "l2"][(i + seed) % 3], "weight": 1.0 + i}
        nodes.append({"name": f"n{i}", "block": block.tolist(), "penalties": [penalty]})
        if with_rows:
            nodes[-1]["data"] = {"X": random.normal(size=(9, width)), "y": random.normal(size=9)}
    nodes[0]["constraints"] = [{"type": "box", "lower": -0.1, "upper": 0.4}]
    spec = {"nodes": nodes, "coupling": {"cone": cone_name, "offset": [2.0, -1.0, -1.0, 1.5]}}
    rows = {"loss": {"type": "huber"}, "intercept": False, "reduction": "sum"}
    return spec | rows if with_rows else spec


def coupled_problem(spec):
    total, image, limits, variables = 0, 0, [], {}
    for node in spec["nodes"]:
        x = variables[node["name"]] = cp.Variable(len(node["block"][0]))
        image += np.array(node["block"]) @ x
        total += sum(reference.penalty_expression(p, x) for p in node.get("penalties", []))
        if data := node.get("data"):
            total += cp.sum(reference.loss_expression(spec["loss"], data["X"] @ x, data["y"]))
        for constraint in node.get("constraints", []):
            limits += reference.constraint_expressions(constraint, x)
    limits += reference.in_cone(spec["coupling"]["cone"], image - spec["coupling"]["offset"])
    return cp.Problem(cp.Minimize(total), limits), variables


@pytest.mark.parametrize("cone_name", ["zero", "nonnegative", "second_order", "psd"])
@pytest.mark.parametrize(("seed", "with_rows", "scale"), [(0, 0, 1), (1, 1, 1), (2, 0, 1e3)])
def test_coupled_problems(cone_name, seed, with_rows, scale):
    spec = coupled_spec(seed, cone_name, with_rows, scale)
    problem, variables = coupled_problem(spec)
    optimum, result = problem.solve(**reference.CLARABEL), dfal.solve(spec)
    assert result.status == "converged"
    for name, x in variables.items():
        x.value = np.array(result.node_coefficients[name])
    assert result.objective == pytest.approx(problem.objective.value, rel=1e-9)
    assert result.objective == pytest.approx(optimum, rel=1e-5)
    assert result.objective - result.gap <= optimum * (1 + 1e-7)
    assert max(np.max(limit.violation()) for limit in problem.constraints) <= 1e-5


def test_coupled_nodes_without_penalties_converge_by_residuals():
    spec = coupled_spec(1, "zero", with_rows=True)
    for node in spec["nodes"]:
        node["penalties"] = []
    result = dfal.solve(spec)
    assert (result.status, result.gap) == ("converged", None)
    assert result.objective == pytest.approx(coupled_problem(spec)[0].solve("CLARABEL"), rel=1e-5)


@pytest.mark.parametrize(("demand", "status"), [(2.999, "converged"), (3.001, "infeasible")])
def test_demand_beyond_capacity_is_infeasible(demand, status):
    plant = {
        "block": [[1]],
        "penalties": [{"type": "ridge", "weight": 1}],
        "constraints": [{"type": "box", "lower": 0, "upper": 1}],
    }
    nodes = [plant | {"name": name} for name in "abc"]
    spec = {"nodes": nodes, "coupling": {"cone": "nonnegative", "offset": [demand]}}
    assert dfal.solve(spec).status == status


def test_contradictory_equations_are_infeasible():
    node = {"block": [[1, 2], [2, 4]], "penalties": [{"type": "l1", "weight": 1}]}
    nodes = [node | {"name": name} for name in "ab"]
    spec = {"nodes": nodes, "coupling": {"cone": "zero", "offset": [1, 3]}}
    assert dfal.solve(spec).status == "infeasible"


def test_other_methods_refuse_coupling_and_name_one_that_can():
    with pytest.raises(dfal.InputError, match=r"'nids' cannot take 'coupling'; 'dfal' can"):
        dfal.solve(coupled_spec(0, "zero"), method="nids")
