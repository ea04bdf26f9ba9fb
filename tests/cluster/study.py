"""Lassos on three sites' files, their pooled answers, and jobs that solve them over HTTP."""

import json
import secrets
from contextlib import suppress

import httpx
import numpy as np
from sklearn.linear_model import Lasso, LogisticRegression

from tests.cluster.lab import SITES, wait_for

WEIGHT = 0.05
TOLERANCE = 1e-7
FINAL_STATES = ("finished", "failed", "cancelled")


class Study:
    def __init__(self, lab, rows=300, seed=0):
        self.lab = lab
        self.stem = f"{rows}-{seed}"
        random = np.random.default_rng(seed)
        truth = random.normal(size=10) * (np.arange(10) % 3 > 0)
        blocks = []
        for shift, site in enumerate(SITES):
            X = random.normal(shift, 1 + shift, size=(rows, 10)) + random.normal(size=(rows, 1))
            y = X @ truth + 2 + random.normal(size=rows)
            np.savez(self.file(site), X=X, y=y)
            blocks.append((X, y))
        self.X, self.y = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        self.pooled = Lasso(alpha=WEIGHT, tol=1e-12, precompute=True).fit(self.X, self.y)

    def file(self, site):
        return self.lab.folder(site) / "data" / f"{site}-{self.stem}.npz"

    def spec(self, method="auto", delay=0.0):
        nodes = [
            {
                "name": f"{site}-clinic",
                "data": {"path": self.file(site).name},
                "placement": {"site": site},
                "delay": delay,
            }
            for site in SITES
        ]
        return {
            "nodes": nodes,
            "loss": {"type": "squared"},
            "penalties": [{"type": "l1", "weight": WEIGHT}],
            "solver": {"method": method, "tolerance": TOLERANCE, "max_rounds": 1_000_000},
        }

    def assert_pooled_answer(self, result):
        optimum = self._objective(self.pooled.coef_, self.pooled.intercept_)
        reached = self._objective(np.array(result["coefficients"]), result["intercept"])
        assert result["status"] == "converged"
        assert reached - optimum <= 1.01 * TOLERANCE * optimum
        np.testing.assert_allclose(result["coefficients"], self.pooled.coef_, atol=2e-3)

    def _objective(self, coefficients, intercept):
        residual = self.X @ coefficients + intercept - self.y
        return np.mean(residual**2) / 2 + WEIGHT * abs(coefficients).sum()


class ValidatedStudy(Study):
    """A cross-validated logistic lasso. Unlike the squared loss, it takes `newton` many rounds."""

    weights = np.geomspace(0.1, 0.001, 12)
    folds = 3

    def __init__(self, lab, rows=300, seed=0):
        self.lab = lab
        self.stem = f"classes-{rows}-{seed}"
        random = np.random.default_rng(seed)
        truth = random.normal(size=10) * (np.arange(10) % 3 == 0)
        X = random.normal(size=(3, rows, 10)) + np.array([-0.5, 0, 0.5])[:, None, None]
        y = np.sign(X @ truth + 0.5 + random.logistic(size=(3, rows)))
        for site, own_X, own_y in zip(SITES, X, y, strict=True):
            np.savez(self.file(site), X=own_X, y=own_y)
        self.X, self.y = X.reshape(-1, 10), y.ravel()
        fold_of_row = np.tile(np.arange(rows) * self.folds // rows, 3)
        held_out = [fold_of_row == fold for fold in range(self.folds)]
        self.scores = [
            np.mean([self._loss(self._fit(weight, ~out), out) for out in held_out])
            for weight in self.weights
        ]
        self.best = self.weights[np.argmin(self.scores)]
        self.pooled = self._fit(self.best, slice(None))

    def spec(self, method="auto", delay=0.0):
        return super().spec(method, delay) | {
            "loss": {"type": "logistic"},
            "path": {"weights": self.weights.tolist()},
            "cross_validation": {"folds": self.folds, "shuffle": False},
            "solver": {"method": method, "tolerance": 1e-10},
        }

    def assert_pooled_answer(self, result):
        assert result["status"] == "converged"
        np.testing.assert_allclose(result["validation"]["mean"], self.scores, atol=1e-5)
        np.testing.assert_allclose(result["weight"], self.best)
        np.testing.assert_allclose(result["coefficients"], self.pooled.coef_[0], atol=1e-4)
        np.testing.assert_allclose(result["intercept"], self.pooled.intercept_[0], atol=1e-4)

    def _fit(self, weight, rows):
        X, y = self.X[rows], self.y[rows]
        options = {"solver": "saga", "tol": 1e-10, "max_iter": 10_000, "random_state": 0}
        return LogisticRegression(C=1 / (weight * len(y)), l1_ratio=1, **options).fit(X, y)

    def _loss(self, model, rows):
        return np.logaddexp(0, -self.y[rows] * model.decision_function(self.X[rows])).mean()


def insist(lab, method, path, **options):
    """Repeat a request until the service, which may be restarting, answers it."""

    def attempt():
        with suppress(httpx.TransportError):
            reply = lab.request(method, path, **options)
            return None if reply.status_code == 503 else reply.raise_for_status()

    return wait_for(attempt, f"an answer to {method} {path}")


def submit(lab, spec):
    key = {"Idempotency-Key": secrets.token_hex(8)}
    return insist(lab, "POST", "/v1/jobs", json=spec, headers=key).json()["id"]


def job_of(lab, job_id):
    return insist(lab, "GET", f"/v1/jobs/{job_id}").json()


def result_of(lab, job_id):
    return insist(lab, "GET", f"/v1/jobs/{job_id}/result").json()


def wait_until_ended(lab, job_id, seconds=240):
    wait_for(lambda: job_of(lab, job_id)["state"] in FINAL_STATES, f"job {job_id} to end", seconds)
    return job_of(lab, job_id)


def solve(lab, spec):
    job = wait_until_ended(lab, submit(lab, spec))
    assert job["state"] == "finished", job
    return result_of(lab, job["id"])


def notices_of(lab, job_id):
    """The `notice` events of a job that has ended."""
    notices = []
    for block in insist(lab, "GET", f"/v1/jobs/{job_id}/events").text.split("\n\n"):
        fields = dict(line.partition(": ")[::2] for line in block.splitlines())
        if fields.get("event") == "notice":
            notices.append(json.loads(fields["data"]))
    return notices
