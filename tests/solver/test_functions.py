"""One property suite for every loss, and one for every prox."""

from dataclasses import fields, replace
from decimal import Decimal
from functools import partial

import cvxpy as cp
import numba
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import huber, log_expit, logsumexp, xlogy

from dfal.driver.problem.shape import Shape
from dfal.driver.problem.terms import TermBuilder
from dfal.spec.problem import NodeSpec
from dfal_workers.data.design.follow_up import tied_times
from dfal_workers.data.design.ranks import ranked
from dfal_workers.data.design.shard import Shard
from dfal_workers.linear import linear_predictor
from dfal_workers.model.conjugate_bound import ConjugateBound
from dfal_workers.model.layout import ModelLayout
from dfal_workers.model.losses import LOSSES
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.sums.class_cost import ClassCost
from dfal_workers.sums.expansion import LocalExpansion
from dfal_workers.sums.row_loss import row_prox
from dfal_workers.sums.smooth import SmoothCost
from tests.solver.families import efron_terms, row_loss
from tests.solver.reference import CLARABEL, constraint_expressions, penalty_expression

DELTA = 0.7
PARAMETERS = {"delta": DELTA, "power": 1.3, "level": 0.8}
FORMULAS = {
    "squared": lambda t, y: (t - y) ** 2 / 2,
    "huber": lambda t, y: huber(DELTA, t - y),
    "logistic": lambda t, y: -log_expit(y * t),
    "binomial": lambda t, y: (
        xlogy(y, y) + xlogy(1 - y, 1 - y) - y * log_expit(t) - (1 - y) * log_expit(-t)
    ),
    "fair": lambda t, y: DELTA * abs(t - y) - DELTA**2 * np.log(1 + abs(t - y) / DELTA),
} | {
    name: partial(row_loss, {"type": name} | PARAMETERS)
    for name in ("poisson", "gamma", "tweedie", "quantile")
}
TARGETS = {"number": [-1.0, 1.0], "count": [0.0, 0.5, 3.0], "amount": [0.5, 3.0]}
TARGETS |= {"proportion": [0.0, 0.3, 1.0], "two classes": [-1.0, 1.0]}


@numba.njit
def compiled_prox(loss, y, centre, step, guess):
    return row_prox(loss, y, centre, step, guess)


@pytest.mark.parametrize("name", [name for name in LOSSES if LOSSES[name].separable])
class TestEveryLoss:
    @pytest.fixture(autouse=True)
    def points(self, name):
        self.random = np.random.default_rng(0)
        self.loss = LOSSES[name](*[PARAMETERS[each.name] for each in fields(LOSSES[name])])
        # Under a log link the values grow as eᵗ, and the references' errors with them.
        self.steep = self.loss.link == "log"
        self.t = (2 if self.steep else 3) * self.random.normal(size=21)
        self.formula = FORMULAS[name]
        self.y = self.random.choice(TARGETS[self.loss.target.name], 21)
        self.terms = self.loss.row_terms

    def test_value_and_derivatives(self):
        t, y, f, h = self.t, self.y, self.formula, 1e-4
        assert self.terms(t, y)[0] == pytest.approx(f(t, y))
        slope = (f(t + h, y) - f(t - h, y)) / (2 * h)
        assert self.terms(t, y)[1] == pytest.approx(slope, rel=1e-6 * self.steep, abs=1e-7)
        bend = (f(t + h, y) - 2 * f(t, y) + f(t - h, y)) / h**2
        assert self.terms(t, y)[2] == pytest.approx(bend, rel=1e-5 * self.steep, abs=1e-4)
        assert bend.max() <= self.loss.curvature_bound + 1e-4

    def test_is_finite_far_out(self):
        assert np.isfinite(self.terms(np.array([-1e8, 1e8]), np.ones(2))).all()

    def test_conjugate(self):
        slopes = 0.9 * self.terms(self.t, self.y)[1]
        for s, y, value in zip(slopes, self.y, self.loss.conjugate(slopes, self.y), strict=True):
            best = minimize_scalar(lambda t, s=s, y=y: self.formula(t, y) - s * t)
            assert value == pytest.approx(-best.fun, abs=1e-7 if self.steep else 1e-8)

    @pytest.mark.parametrize("step", [0.0, 0.3, 1e5])
    def test_prox(self, step):
        for centre, y in zip(self.t, self.y, strict=True):
            t = 40.0
            for _ in range(3):
                t, _ = compiled_prox(self.loss.Parameters(**vars(self.loss)), y, centre, step, t)
            excess = lambda v, c=centre, y=y: v - c + step * self.terms(v, y)[1]  # noqa: E731
            assert t == pytest.approx(brentq(excess, -100, 100), abs=1e-6)

    @pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
    def test_compiled_gradient(self, storage):
        X = self.random.normal(size=(21, 5)) * (self.random.random((21, 5)) < 0.6)
        w, mean, scale = self.random.random(21), X.mean(axis=0), self.random.uniform(1, 2, 6)
        scale[-1], plain = 1.0, ModelLayout.plain(5, intercept=True)
        layout = replace(plain, mean=mean, units=1 / scale[:-1])
        smooth = SmoothCost(Shard(storage(X), self.y, w), w, self.loss, layout)
        A, z = np.column_stack((X - mean, np.ones(21))) * scale, self.random.normal(size=6)
        total = lambda z: w @ self.formula(A @ z, self.y)  # noqa: E731
        value, gradient, _ = smooth.evaluate(z)
        assert value == pytest.approx(total(z))
        quotients = [(total(z + h) - total(z - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
        assert gradient == pytest.approx(quotients, rel=1e-6 * self.steep, abs=1e-6)
        assert smooth.gram(w) == pytest.approx(A.T @ (w[:, None] * A))
        largest = self.loss.curvature_bound * np.linalg.eigvalsh(smooth.gram(w))[-1]
        assert largest <= smooth.lipschitz(np.ones(6)) <= 1.02 * largest


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("name", [name for name in LOSSES if not LOSSES[name].separable])
class TestEveryJointLoss:
    """With tied times, and rows of no weight."""

    @pytest.fixture(autouse=True)
    def cost(self, name, storage):
        random, outputs = np.random.default_rng(0), 3 if LOSSES[name].target.per_class else 1
        X = random.normal(size=(30, 4)) * (random.random((30, 4)) < 0.7)
        w, y = (
            random.uniform(0.2, 2, 30) * (np.arange(30) % 9 > 0),
            1.0 * random.integers(3, size=30),
        )
        if name == "cox":
            times, events = random.integers(8, size=30), random.random(30) < 0.7
            terms, y = (
                list(efron_terms(times, events, w, 0 * w)),
                ranked(events, tied_times(times)[1]),
            )
            self.formula = lambda t: sum(c * logsumexp(t, b=b) for c, b in terms) - w * events @ t
        else:
            own = 30 * y.astype(int) + np.arange(30)
            self.formula = lambda t: w @ (logsumexp(t.reshape(3, -1), axis=0) - t[own])
        units, mean = random.uniform(1, 2, 4 * outputs), X.mean(axis=0)
        layout = ModelLayout(
            units, np.tile(mean, outputs), np.ones(5 * outputs, bool), np.zeros(0, int)
        )
        cost = ClassCost if LOSSES[name].target.per_class else SmoothCost
        self.smooth = cost(Shard(storage(X), y, w), w, LOSSES[name](), layout)
        blocks = (
            np.kron(np.eye(outputs), X - mean) / units,
            np.kron(np.eye(outputs), np.ones((30, 1))),
        )
        self.A, self.z, self.random = np.hstack(blocks), random.normal(size=5 * outputs), random
        self.at = LocalExpansion(self.smooth, self.z)

    def test_value_and_derivatives(self):
        z, steps, entries = self.z, 1e-5 * np.eye(len(self.z)), np.arange(1, len(self.z))
        assert self.at.value == pytest.approx(self.formula(self.A @ z))
        slopes = [
            (self.formula(self.A @ (z + h)) - self.formula(self.A @ (z - h))) / 2e-5 for h in steps
        ]
        assert self.at.gradient == pytest.approx(slopes, abs=1e-6)
        gradient = self.smooth.gradient
        hessian = np.array([(gradient(z + h) - gradient(z - h)) / 2e-5 for h in steps])
        assert self.at.block(entries) == pytest.approx(hessian[1:, 1:], abs=1e-6)
        assert self.at.in_basis(entries, np.eye(len(entries))) == pytest.approx(
            hessian[1:, 1:], abs=1e-6
        )
        assert self.at.times(z)[0] == pytest.approx(hessian @ z, abs=1e-6)

    @pytest.mark.parametrize("length", [0.0, 0.01, 0.1])
    def test_the_gap_is_just_above_the_conjugates(self, length):
        change, other = length * self.random.normal(size=(2, len(self.z))) @ self.A.T
        t = self.A @ self.z + other
        dual = self.at.dual_point(t, change)
        slopes = lambda v: self.at.weights * self.smooth.first_order(v)[1] - dual.weighted_slopes  # noqa: E731
        least = minimize(
            lambda v: self.formula(v) - dual.weighted_slopes @ v, t, jac=slopes, tol=1e-8
        ).fun
        exact = self.formula(t) - dual.weighted_slopes @ t - least
        assert exact - 1e-9 <= dual.gap <= 1.05 * exact + 1e-9

    def test_a_long_change_proves_nothing(self):
        assert self.at.dual_point(self.at.t, 9 * self.A @ self.z).gap == np.inf

    def test_a_wild_model_never_looks_good(self):
        assert self.smooth.value(1e4 * self.z) > self.at.value


L1, RIDGE = {"type": "l1", "weight": 0.4}, {"type": "ridge", "weight": 0.8}
GROUP = {"type": "group", "weight": 0.9, "groups": [[0, 3], [1, 2, 5], [4]]}
OTHER = {"type": "group", "weight": 0.5, "groups": [[0, 1], [4, 5]], "group_weights": [3, 1]}
NUCLEAR = {"type": "nuclear", "weight": 1.1, "shape": [2, 3]}
MATRIX = np.random.default_rng(1).normal(size=(3, 6)).tolist()
SYMMETRIC = np.eye(6)[[0, 1, 1, 2]].tolist()
SUMS = {
    "l1": [L1],
    "l2": [{"type": "l2", "weight": 1.5}],
    "linf": [{"type": "linf", "weight": 1.5}],
    "ridge": [RIDGE],
    "group": [GROUP],
    "nuclear": [NUCLEAR],
    "sparse group": [L1, GROUP],
    "elastic group": [L1, GROUP, RIDGE],
    "partial ridge": [GROUP, RIDGE | {"features": [0, 1]}],
    "overlapping terms": [L1, GROUP, OTHER],
    "l1 and nuclear": [L1, NUCLEAR],
    "box": [L1, {"type": "box", "lower": 0.2, "upper": 0.5}],
    "signed group": [L1, GROUP, {"type": "box", "lower": 0.0}],
    "boxed group": [GROUP, {"type": "box", "lower": -0.3, "upper": 0.4}],
    "psd": [L1, {"type": "cone", "cone": "psd", "matrix": SYMMETRIC, "offset": [1, 0, 0, 1]}],
    **{
        cone: [L1, {"type": "cone", "cone": cone, "matrix": MATRIX, "offset": [1, 0, 2]}]
        for cone in ("zero", "nonnegative", "second_order")
    },
}


@pytest.mark.parametrize("name", SUMS)
@pytest.mark.parametrize("seed", range(3))
class TestEverySum:
    @pytest.fixture(autouse=True)
    def build(self, name, seed):
        penalties = [term for term in SUMS[name] if "weight" in term]
        constraints = [term for term in SUMS[name] if "weight" not in term]
        node = NodeSpec(name="a", penalties=penalties, constraints=constraints)
        builder = TermBuilder(Shape(list("abcdef"), {}), np.ones(6), np.zeros(6, dtype=bool))
        self.sum = PenaltySum(6, builder.build("", node.penalties, node.constraints))
        self.x, self.random = cp.Variable(6), np.random.default_rng(seed)
        self.expression = sum(penalty_expression(term, self.x) for term in penalties)
        self.limits = [c for term in constraints for c in constraint_expressions(term, self.x)]
        self.centre = self.random.normal(size=6)
        self.metric = 10 ** (seed * self.random.uniform(-0.5, 0.5, 6))
        self.prox = self.sum.prox(self.centre, self.metric, 1e-10, 20_000)

    def test_prox_and_value(self):
        distance = self.metric @ cp.square(self.x - self.centre) / 2
        cp.Problem(cp.Minimize(self.expression + distance), self.limits).solve(**CLARABEL)
        assert self.prox == pytest.approx(self.x.value, abs=5e-5)
        assert self.sum.value(self.x.value) == pytest.approx(self.expression.value, abs=1e-9)

    def test_conjugate_bound_holds(self):
        subgradient = self.sum.subgradient(self.centre, self.metric, self.prox)
        slope = subgradient + 0.3 * self.random.normal(size=6) * ~self.sum.unpenalised()
        bound = ConjugateBound(self.sum, subgradient, slope)
        shrink = 0.999 / bound.gauge
        gain = cp.Maximize(shrink * slope @ self.x - self.expression)
        assert bound.at(shrink) >= cp.Problem(gain, self.limits).solve("CLARABEL") - 1e-6


@pytest.mark.parametrize("y", [0.5, 7.0, 1e9])
@pytest.mark.parametrize("excess", [-2.0, -0.031, -0.029, -1e-3, 1e-3, 0.029, 0.031, 2.0])
def test_a_close_poisson_fit_keeps_its_digits(y, excess):
    t = np.log(y) + excess
    exact = Decimal(t).exp() - Decimal(y) * (Decimal(t) - Decimal(y).ln() + 1)
    (value,) = LOSSES["poisson"]().terms(np.array([t]), np.array([y]), np.ones(1))[0]
    assert value == pytest.approx(float(exact), rel=1e-9)


@pytest.mark.parametrize("outputs", [1, 3])
def test_a_wide_model_with_few_coefficients_keeps_its_predictions_in_user_units(outputs):
    random = np.random.default_rng(outputs)
    X = random.normal(size=(5, 400)) + 100
    units = np.tile(X.std(axis=0), outputs)
    alive = np.ones(401 * outputs, dtype=bool)
    layout = ModelLayout(units, np.tile(X.mean(axis=0), outputs), alive, np.zeros(0, np.intp))
    z = layout.join(random.normal(size=len(units)) * (random.random(len(units)) < 0.02), 2.0)
    expected = (X - X.mean(axis=0)) / X.std(axis=0) @ layout.by_output(z)[0].T + 2.0
    coefficients, intercepts = layout.by_output(layout.in_user_units(z))
    assert linear_predictor(X, coefficients.T, intercepts) == pytest.approx(expected, abs=1e-10)
