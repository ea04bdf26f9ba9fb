"""Jobs for the sites that dial out, and other libraries' answers on the pooled rows."""

import numpy as np
import polars as pl
import statsmodels.api as sm
from sklearn.linear_model import Lasso, LogisticRegression

from dfal_workers.site.policy.folds import folds_of_table
from tests.sites.hospitals import FEATURES, study

_FOLDS_OF_A_POLICY = 10


class PooledStudy:
    def __init__(self, lab):
        self.tables = list(lab.tables.values())
        self.rows = pl.concat(self.tables)
        self.X = self.rows[FEATURES].to_numpy()


class CoxTable(PooledStudy):
    def spec(self):
        return study("cox", weight=0, inference="model")

    def assert_pooled_answer(self, result):
        sites = np.repeat(range(len(self.tables)), [len(table) for table in self.tables])
        days, died = self.rows["days"].to_numpy(), self.rows["died"].to_numpy()
        pooled = sm.PHReg(days, self.X, died, strata=sites, ties="efron").fit()
        assert result["status"] == "converged"
        terms = [result["inference"]["terms"][name] for name in FEATURES]
        np.testing.assert_allclose(result["coefficients"], pooled.params, rtol=1e-5)
        np.testing.assert_allclose([one["standard_error"] for one in terms], pooled.bse, rtol=1e-5)
        np.testing.assert_allclose([one["p_value"] for one in terms], pooled.pvalues, rtol=1e-3)
        np.testing.assert_allclose(result["inference"]["log_likelihood"], pooled.llf)


class PlainLasso(PooledStudy):
    weight = 0.02
    tolerance = 1e-9

    def __init__(self, lab):
        super().__init__(lab)
        self.y = self.rows["outcome"].to_numpy()
        self.pooled = Lasso(alpha=self.weight, tol=1e-13).fit(self.X, self.y)

    def spec(self, method):
        solver = {"method": method, "tolerance": self.tolerance, "max_rounds": 1_000_000}
        return study(weight=self.weight, solver=solver)

    def assert_pooled_answer(self, result):
        optimum = self._objective(self.pooled.coef_, self.pooled.intercept_)
        reached = self._objective(np.array(result["coefficients"]), result["intercept"])
        assert result["status"] == "converged"
        assert reached - optimum <= 1.01 * self.tolerance * optimum
        np.testing.assert_allclose(result["coefficients"], self.pooled.coef_, atol=1e-4)

    def _objective(self, coefficients, intercept):
        residual = self.X @ coefficients + intercept - self.y
        return np.mean(residual**2) / 2 + self.weight * abs(coefficients).sum()


class LassoPath(PlainLasso):
    """It ends at the same weight. `dfal` needs hundreds of rounds for it, in place of twenty."""

    weights = np.geomspace(2, PlainLasso.weight, 25)

    def spec(self, method):
        return super().spec(method) | {"path": {"weights": self.weights.tolist()}}

    def assert_pooled_answer(self, result):
        super().assert_pooled_answer(result)
        pooled = [Lasso(alpha=weight, tol=1e-13).fit(self.X, self.y) for weight in self.weights]
        found = [point["coefficients"] for point in result["path"]]
        np.testing.assert_allclose(found, [fit.coef_ for fit in pooled], atol=1e-4)


class ValidatedLasso(PooledStudy):
    """It is logistic, which takes `newton` many more rounds than the squared loss."""

    folds = 5

    def __init__(self, lab):
        super().__init__(lab)
        self.y = np.where(self.rows["ill"].to_numpy() == "yes", 1, -1)
        self.weights = np.geomspace(0.5, 0.002, 12)
        finest = [folds_of_table(len(table), _FOLDS_OF_A_POLICY) for table in self.tables]
        fold_of_row = np.concatenate(finest) % self.folds
        held_out = [fold_of_row == fold for fold in range(self.folds)]
        # The intercept is free, so centring changes no fit. It lets scikit-learn's converge.
        self._centred = self.X - self.X.mean(axis=0)
        self.scores = [
            np.mean([self._loss(self._fit(weight, ~out), out) for out in held_out])
            for weight in self.weights
        ]
        self.best = self.weights[np.argmin(self.scores)]
        self.pooled = self._fit(self.best, slice(None))

    def spec(self, method):
        return study(
            "logistic",
            path={"weights": self.weights.tolist()},
            cross_validation={"folds": self.folds},
            solver={"method": method, "tolerance": 1e-10},
        )

    def assert_pooled_answer(self, result):
        assert result["status"] == "converged"
        np.testing.assert_allclose(result["validation"]["mean"], self.scores, atol=1e-5)
        np.testing.assert_allclose(result["weight"], self.best)
        np.testing.assert_allclose(result["coefficients"], self.pooled.coef_[0], atol=1e-4)

    def _fit(self, weight, rows):
        X, y = self._centred[rows], self.y[rows]
        options = {"solver": "saga", "tol": 1e-9, "max_iter": 100_000, "random_state": 0}
        return LogisticRegression(C=1 / (weight * len(y)), l1_ratio=1, **options).fit(X, y)

    def _loss(self, model, rows):
        return np.logaddexp(0, -self.y[rows] * model.decision_function(self._centred[rows])).mean()
