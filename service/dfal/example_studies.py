"""Made-up studies whose true effects are known."""

from typing import Any

import numpy as np


def survival(seed: int = 1) -> dict[str, Any]:
    random = np.random.default_rng(seed)
    sites = {}
    for name, size, baseline in (
        ("harbour", 240, 0.020),
        ("hills", 120, 0.035),
        ("lakeside", 180, 0.025),
        ("valley", 160, 0.015),
    ):
        age = random.normal(62, 10, size).round()
        drug = random.random(size) < 0.5
        stage = random.choice(3, size, p=[0.4, 0.35, 0.25])
        marker = random.normal(size=size)
        hazard = baseline * 0.6**drug * 1.03 ** (age - 62) * np.array([1, 1.5, 2.5])[stage]
        death = random.exponential(1 / hazard)
        last_visit = random.uniform(12, 60, size)
        sites[name] = {
            "arm": np.where(drug, "drug", "placebo"),
            "age": age.astype(int),
            "stage": np.array(["I", "II", "III"])[stage],
            "marker": marker.round(2),
            "months": np.ceil(np.minimum(death, last_visit)).astype(int),
            "died": (death <= last_visit).astype(int),
        }
    roles = {"target": "months", "event": "died", "categorical": ["arm", "stage"]}
    return _study("survival", "cox", sites, roles | {"reference": {"arm": "placebo"}})


def counts() -> dict[str, Any]:
    random = np.random.default_rng(1)
    sites = {}
    for name, size, baseline in (("atlas", 600, 0.15), ("beacon", 400, 0.22), ("cedar", 500, 0.18)):
        age = random.integers(18, 80, size)
        town = random.random(size) < 0.5
        power = random.integers(5, 20, size) * 10
        years = random.uniform(0.5, 6, size).round(1)
        rate = baseline * 1.5**town * 0.985 ** (age - 45) * 1.003 ** (power - 120)
        sites[name] = {
            "age": age,
            "area": np.where(town, "town", "country"),
            "horsepower": power,
            "years": years,
            "claims": random.poisson(rate * years),
        }
    roles = {"target": "claims", "exposure": "years", "categorical": ["area"]}
    return _study("counts", "poisson", sites, roles) | {"intercept": "per-site"}


def _study(name: str, loss: str, sites: dict[str, Any], roles: dict[str, Any]) -> dict[str, Any]:
    nodes = [
        {
            "name": site,
            "data": {"X": list(zip(*(v.tolist() for v in columns.values()), strict=True))},
        }
        for site, columns in sites.items()
    ]
    data = {"columns": list(next(iter(sites.values())))} | roles
    return {
        "name": name,
        "data": data,
        "nodes": nodes,
        "loss": {"type": loss},
        "inference": "model",
    }
