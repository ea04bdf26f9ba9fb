"""Seeded rows for the tests of intervals and of absolute risk."""

import json

import numpy as np
import pandas as pd

import dfal


def cohort(count=240):
    random = np.random.default_rng(5)
    x = random.normal(size=count)
    offset = 0.3 * random.normal(size=count)
    arm = random.choice(["a", "b", "c"], count)
    risk = 0.6 * x + 0.4 * (arm == "b") + offset
    days = np.ceil(random.exponential(10 * np.exp(-risk)))
    exposure = random.uniform(0.5, 2, count)
    return pd.DataFrame(
        {
            "site": np.resize(["north", "south"], count),
            "x": x,
            "arm": arm,
            "sex": random.choice(["f", "m"], count),
            "o": offset,
            "years": exposure,
            "w": random.integers(1, 4, count),
            "level": risk + random.normal(size=count),
            "ill": (risk + random.logistic(size=count) > 0).astype(int),
            "visits": random.poisson(exposure * np.exp(risk)),
            "start": np.floor(days * random.random(count) * (random.random(count) < 0.5)),
            "days": days,
            "died": (random.random(count) < 0.7).astype(int),
        }
    )


def spec_of(rows, loss, data, **keys):
    nodes = [
        {"name": name, "data": {"X": own.to_numpy().tolist(), "columns": list(rows.columns)}}
        for name, own in rows.groupby("site")
    ]
    return {"nodes": nodes, "data": data, "loss": {"type": loss}, "inference": "model"} | keys


def stored_fit(rows, loss, formula, data=(), **keys):
    """As it comes back from a file."""
    result = dfal.solve(spec_of(rows, loss, {"formula": formula, **dict(data)}, **keys))
    assert result.status == "converged"
    return json.loads(result.model_dump_json())
