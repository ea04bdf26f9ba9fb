"""Independent answers from CVXPY on pooled rows, and random problems to ask it about."""

import cvxpy as cp
import numpy as np

CLARABEL = {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def loss_expression(loss, t, y):
    delta = loss.get("delta", 1.0)
    if loss["type"] == "squared":
        return cp.square(t - y) / 2
    if loss["type"] == "huber":
        return cp.huber(t - y, delta) / 2
    if loss["type"] == "logistic":
        return cp.logistic(-cp.multiply(y, t))
    raise NotImplementedError(loss)


def penalty_expression(term, x):
    if term["type"] == "group":
        factors = term.get("group_weights", [1] * len(term["groups"]))
        pairs = zip(factors, term["groups"], strict=True)
        return term["weight"] * sum(f * cp.norm(x[group]) for f, group in pairs)
    x = x[term["features"]] if "features" in term else x
    if term["type"] == "nuclear":
        return term["weight"] * cp.normNuc(cp.reshape(x, tuple(term["shape"]), order="C"))
    if term["type"] == "ridge":
        return term["weight"] * cp.sum_squares(x) / 2
    return term["weight"] * cp.norm(x, {"l1": 1, "l2": 2, "linf": "inf"}[term["type"]])


def in_cone(cone, v):
    if cone == "psd":
        side = round(v.size**0.5)
        matrix = cp.reshape(v, (side, side), order="C")
        return [matrix == matrix.T, matrix >> 0]
    if cone == "second_order":
        return [cp.norm(v[1:]) <= v[0]]
    return [v == 0 if cone == "zero" else v >= 0]


def constraint_expressions(constraint, x):
    x = x[constraint["features"]] if "features" in constraint else x
    if constraint["type"] == "cone":
        inside = np.array(constraint["matrix"]) @ x - np.array(constraint.get("offset", 0.0))
        return in_cone(constraint["cone"], inside)
    lower = [x >= constraint["lower"]] if "lower" in constraint else []
    return lower + ([x <= constraint["upper"]] if "upper" in constraint else [])


def dense(matrix):
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)


class Pooled:
    """A spec with inline rows at its nodes, as one CVXPY problem."""

    def __init__(self, spec):
        sites = [node for node in spec["nodes"] if "data" in node]
        rows = [dense(node["data"]["X"]) for node in sites]
        weights = [node["data"].get("w", np.ones(len(node["data"]["y"]))) for node in sites]
        X, w = np.vstack(rows), np.concatenate(weights)
        mean = np.average(X, axis=0, weights=w)
        spread = np.sqrt(np.average((X - mean) ** 2, axis=0, weights=w))
        self.x, self.intercept = cp.Variable(X.shape[1]), cp.Variable()
        total = sum(
            wi
            @ loss_expression(
                node.get("loss", spec["loss"]), Xi @ self.x + self.intercept, node["data"]["y"]
            )
            for node, Xi, wi in zip(sites, rows, weights, strict=True)
        )
        total = total / w.sum() if spec.get("reduction", "mean") == "mean" else total
        penalised = cp.multiply(spread, self.x) if spec.get("standardize") else self.x
        self.constraints = [] if spec.get("intercept", True) else [self.intercept == 0]
        for owner in [spec, *spec["nodes"]]:
            total += sum(penalty_expression(p, penalised) for p in owner.get("penalties", []))
            for constraint in owner.get("constraints", []):
                self.constraints += constraint_expressions(constraint, self.x)
        self.objective = total
        self.optimum = cp.Problem(cp.Minimize(total), self.constraints).solve(**CLARABEL)
        self.solution = self.x.value.copy()

    def judge(self, result):
        """The objective of a result's model, and its worst constraint violation."""
        self.x.value, self.intercept.value = np.array(result.coefficients), result.intercept
        return self.objective.value, max([0.0] + [np.max(c.violation()) for c in self.constraints])


def make_spec(seed=0, nodes=3, rows=25, features=6, loss="squared", **keys):
    """Correlated columns in mixed units, and sites that differ."""
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-1, 1, features)
    truth = random.normal(size=features) * (np.arange(features) % 2 == 0) * (6 / features) ** 0.5
    sites = []
    for i in range(nodes):
        X = random.normal(size=(rows, features)) + 0.7 * random.normal(size=(rows, 1)) + 0.3 * i
        y = X @ truth + 0.5 + random.normal(size=rows)
        y = np.where(y > np.median(y), 1.0, -1.0) if loss == "logistic" else y
        sites.append({"name": f"site{i}", "data": {"X": X * units, "y": y}})
    penalties = [{"type": "l1", "weight": 0.05}]
    return {"nodes": sites, "loss": {"type": loss}, "penalties": penalties} | keys


def random_spec(seed):
    """Any loss, sum of penalties, graph and scaling."""
    random = np.random.default_rng(seed)
    weight = lambda: float(10 ** random.uniform(-2.5, -0.7))  # noqa: E731
    menu = [
        {"type": "l1", "weight": weight()},
        {"type": "l1", "weight": weight(), "features": [0, 2, 3]},
        {"type": "l2", "weight": weight()},
        {"type": "linf", "weight": weight()},
        {"type": "ridge", "weight": weight()},
        {"type": "ridge", "weight": weight(), "features": [1, 2]},
        {"type": "nuclear", "weight": weight(), "shape": [2, 3]},
        {"type": "group", "weight": weight(), "groups": [[0, 1], [2, 3, 4], [5]]},
        {"type": "group", "weight": weight(), "groups": [[4, 0], [1, 5]], "group_weights": [2, 1]},
    ]
    pick = lambda count: [menu[i] for i in random.choice(len(menu), count, replace=False)]  # noqa: E731
    spec = make_spec(
        seed,
        nodes=int(random.integers(1, 6)),
        loss=str(random.choice(["squared", "huber", "logistic"])),
        penalties=pick(random.integers(0, 3)),
        graph={"type": str(random.choice(["ring", "star", "path", "complete"]))},
        intercept=bool(random.random() < 0.7),
        standardize=bool(random.random() < 0.4),
        reduction=str(random.choice(["mean", "mean", "sum"])),
    )
    spec["nodes"][0]["penalties"] = pick(random.integers(0, 2))
    spec["nodes"][0]["data"]["w"] = random.uniform(0, 2, 25)
    if random.random() < 0.3:
        spec["constraints"] = [{"type": "box", "lower": 0.0, "features": [1, 2, 4]}]
    if random.random() < 0.2:
        spec["nodes"][-1]["constraints"] = [{"type": "box", "lower": -0.2, "upper": 0.3}]
    return spec


def assert_optimal(spec, result, tolerance=2e-6):
    pooled = Pooled(spec)
    value, violation = pooled.judge(result)
    assert result.status == "converged"
    assert abs(value - pooled.optimum) <= tolerance * pooled.optimum
    assert abs(value - result.objective) <= 1e-9 * value
    assert violation <= 1e-6
