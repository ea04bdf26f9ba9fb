"""Three sites' patients, fits of them, and seeded random expressions."""

import numpy as np
import pandas as pd

import dfal

SITES = ["a", "b", "c"]


def patients(seed=0, count=360):
    """Site a has no stage I, and site c no stage III."""
    random = np.random.default_rng(seed)
    site = np.repeat(SITES, count // 3)
    stage = random.choice(["I", "II", "III"], count)
    stage[((site == "a") & (stage == "I")) | ((site == "c") & (stage == "III"))] = "II"
    age = random.integers(30, 85, count)
    crp = random.lognormal(1, 0.6, count).round(2)
    arm = random.choice(["drug", "placebo"], count)
    risk = 0.03 * (age - 55) + 0.5 * np.log(crp) - 0.6 * (arm == "drug")
    return pd.DataFrame(
        {
            "site": site,
            "age": age,
            "crp": crp,
            "year": random.integers(2000, 2020, count),
            "arm": arm,
            "sex": random.choice(["f", "m"], count),
            "stage": stage,
            "grade": random.integers(1, 4, count),
            "lab": np.where(random.random(count) < 0.1, np.nan, random.normal(size=count).round(2)),
            "y": (risk + random.normal(size=count)).round(3),
            "sick": 1 * (risk + random.logistic(size=count) > 0),
            "visits": random.poisson(np.exp(risk)),
            "days": (random.exponential(100 * np.exp(-risk)) + 1).round(3),
            "died": 1 * (random.random(count) < 0.7),
        }
    )


def spec_of(table, loss="squared", keys=(), **data):
    nodes = [{"name": name, "data": {"X": rows}} for name, rows in table.groupby("site")]
    spec = {"nodes": nodes, "data": data, "loss": {"type": loss}, "standardize": True}
    return spec | {"solver": {"tolerance": 1e-12}} | dict(keys)


def fit(table, formula, loss="squared", keys=(), **data):
    return dfal.solve(spec_of(table, loss, keys, formula=formula, **data))


def random_expression(random, depth):
    """Text that parses. It sets parentheses only by chance, so it tries the precedences."""
    if depth == 0 or random.random() < 0.15:
        return random.choice(["age", "crp", "lab", "`grade`", "2", "0.5", "0", "NA", "TRUE", "1e1"])
    x, y, z = (random_expression(random, depth - 1) for _ in range(3))
    forms = [f"{x} {sign} {y}" for sign in "+-*/&|"]
    forms += [f"(({x}) {sign} ({y}))" for sign in random.sample(["<", ">=", "==", "!="], 2)]
    forms += [f"({x})", f"-{x}", f"!{x}", f"{x}^2", f"(({x}) %in% c(1:2, NA))"]
    forms += [f"{random.choice(['log', 'sqrt', 'abs', 'is.na'])}({x})", f"ifelse({x}, {y}, {z})"]
    forms += [f"{random.choice(['pmin', 'pmax'])}({x}, {y})", '(stage == "II")']
    return random.choice(forms)
