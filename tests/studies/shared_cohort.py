"""Three sites' patients with ties, late entry, weights and offsets, and Efron's likelihood."""

import numpy as np
import polars as pl

FULL = "Surv(entry, days, died) ~ age + dose + rural + strata(ward) + offset(shift)"


def cohort(seed=5, count=150):
    """Site 0 has no event, and `rural` is constant within each site."""
    random = np.random.default_rng(seed)
    site = np.arange(count) % 3
    age = random.normal(60, 10, count).round(1)
    dose = random.normal(size=count).round(2)
    days = np.ceil(random.exponential(12 * np.exp(-0.04 * (age - 60) + 0.5 * dose)))
    return pl.DataFrame(
        {
            "site": site,
            "age": age,
            "dose": dose,
            "rural": (site == 1).astype(int),
            "ward": random.choice(["a", "b"], count),
            "shift": 800 + random.normal(0, 0.3, count).round(2),
            "w": random.integers(1, 4, count),
            "entry": np.floor(days * random.random(count) * (random.random(count) < 0.5)),
            "days": days,
            "died": ((random.random(count) < 0.8) & (site > 0)).astype(int),
        }
    )


def spec_of(table, formula=FULL, weights="w", **keys):
    nodes = [
        {"name": f"site{k}", "data": {"X": part.rows(), "columns": part.columns}}
        for k, part in enumerate(table.partition_by("site"))
    ]
    data = {"formula": formula, "weights": weights}
    plain = {"loss": {"type": "cox"}, "penalties": [], "baseline": "shared"}
    return {"nodes": nodes, "data": data} | plain | keys


def log_likelihood(table, coefficients):
    """Of `FULL`, one risk set at a time."""
    eta = table["age", "dose", "rural"].to_numpy() @ coefficients + table["shift"].to_numpy()
    eta -= eta.mean()
    entry, days, died, w, ward = (
        table[c].to_numpy() for c in ("entry", "days", "died", "w", "ward")
    )
    risks = w * np.exp(eta)
    total = (w * died) @ eta
    for stratum, day in set(zip(ward[died == 1], days[died == 1], strict=True)):
        at_risk = (ward == stratum) & (entry < day) & (day <= days)
        dying = at_risk & (days == day) & (died == 1)
        gone = np.arange(dying.sum()) / dying.sum()
        total -= w[dying].mean() * np.log(risks[at_risk].sum() - gone * risks[dying].sum()).sum()
    return total
