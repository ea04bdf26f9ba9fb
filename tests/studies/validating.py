"""Models and tables for the tests of `validate`."""

import json

import numpy as np
import polars as pl

import dfal


def cohort(seed, count=150):
    random = np.random.default_rng(seed)
    x = random.normal(size=(3, count)) + 0.2 * seed
    ward = random.choice(["a", "b", "c"], count)
    risk = (0.9 - 0.1 * seed) * x[0] - 0.5 * x[1] + 0.4 * (ward == "b")
    years = random.uniform(0.5, 2, count)
    trials = random.integers(1, 6, count)
    chance = 1 / (1 + np.exp(-risk))
    days = random.exponential(50 * np.exp(-risk)).round() + 1
    return pl.DataFrame(
        {
            "age": 60 + 10 * x[0],
            "dose": x[1],
            "crp": np.exp(x[2]),
            "ward": ward,
            "years": years,
            "trials": trials,
            "ill": np.where(random.random(count) < chance, "yes", "no"),
            "share": random.binomial(trials, chance) / trials,
            "visits": random.poisson(years * np.exp(0.5 * risk)),
            "cost": random.gamma(2, np.exp(0.4 * risk)),
            "score": risk + random.normal(size=count),
            "stage": np.array(["i", "ii", "iii"])[np.digitize(risk + x[2], [-0.5, 0.7])],
            "days": days,
            "died": (random.random(count) < 0.7).astype(int),
        }
    )


def nodes_of(tables):
    return [
        {"name": name, "data": {"X": table.rows(), "columns": table.columns}}
        for name, table in tables.items()
    ]


def fitted(loss, data, tables=None, **keys):
    """As the mapping that a saved result holds."""
    nodes = nodes_of(tables or {"home": cohort(0)})
    result = dfal.solve({"nodes": nodes, "data": data, "loss": {"type": loss}} | keys)
    assert result.status == "converged"
    return json.loads(result.model_dump_json())


def validated(model, tables, data=(), **keys):
    spec = {"kind": "validate", "model": model, "nodes": nodes_of(tables), "data": dict(data)}
    return dfal.run(spec | keys)
