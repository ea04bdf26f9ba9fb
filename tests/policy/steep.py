"""A table with a target for every loss, and a dishonest driver's requests for it."""

import numpy as np
import polars as pl

from dfal_workers.model.layout import ModelLayout
from dfal_workers.protocol.loss import ALL_ROWS, BeginNewton, Expansions, Models, Points, SumLoss
from dfal_workers.protocol.setup import SumColumns
from tests.policy.clinic import MEASUREMENTS, job, patients
from tests.policy.test_host import replayed

TARGETS = {
    "poisson": {"target": "visits"},
    "tweedie": {"target": "visits"},
    "gamma": {"target": "cost"},
    "cox": {"target": "cost", "event": "sex"},
    "logistic": {"target": "ill"},
    "multinomial": {"target": "ward"},
    "huber": {"target": "outcome"},
    "fair": {"target": "outcome"},
}
ENTRIES = np.arange(4)


def table(count=150):
    random = np.random.default_rng(1)
    rows = patients(count)
    means = np.exp(1 + 0.02 * (rows["age"].to_numpy() - 60))
    return rows.with_columns(
        visits=pl.Series(random.poisson(means)),
        cost=pl.Series(random.gamma(2, means).round(3)),
        old=(pl.col("age") > 60).cast(int),
    )


def job_for(loss, keys=(), **data):
    return job(loss, keys, **TARGETS[loss] | data)


def features(clinic):
    return clinic.table.select(MEASUREMENTS).to_numpy()


def plain_layout(outputs=1):
    size = 4 * outputs
    return ModelLayout(
        np.ones(3 * outputs), np.zeros(3 * outputs), np.ones(size, bool), np.zeros(0, np.intp)
    )


def posed_host(clinic, loss, folds=None, keys=(), **data):
    """It takes models in the columns' own units, with the intercepts last."""
    host, _ = replayed(clinic, job_for(loss, keys, **data), SumColumns)
    host.handle(BeginNewton(plain_layout(3 if loss == "multinomial" else 1), folds))
    return host


def steep_models(clinic, count, steepness, seed=0):
    """In random directions. Each predicts 0 for one row, and less for all the others."""
    X = features(clinic)
    directions = np.random.default_rng(seed).normal(size=(count, 3))
    slopes = steepness * directions / np.linalg.norm(directions, axis=1)[:, None] / X.std(axis=0)
    return np.column_stack((slopes, -(X @ slopes.T).max(axis=0)))


def points(models, left_out=ALL_ROWS):
    return Points(Models(None, np.array(models, float)), np.full(len(models), left_out))


def expanding(models, **options):
    count = len(models)
    return SumLoss(Expansions(points(models), [ENTRIES] * count, [1] * count, **options), None, [])
