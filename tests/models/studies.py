"""A random study at three sites, as one data frame and as a spec."""

import numpy as np
import pandas as pd

from tests.solver.families import draw_target

FEATURES = ["age", "dose", "ward"]


def study(loss, rows=240, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "site": random.choice(["north", "south", "west"], rows),
            "age": random.normal(60, 10, rows),
            "dose": random.gamma(3, 0.5, rows),
            "ward": random.choice(["a", "b", "c"], rows),
            "years": random.uniform(0.5, 3, rows),
            "shift": random.normal(0, 0.3, rows),
            "w": random.uniform(0.5, 2, rows),
            "fold": random.choice(["x", "y", "z"], rows),
        }
    )
    effects = np.column_stack(
        ((frame.age - 60) / 10, frame.dose - 1.5, frame.ward == "b", frame.site == "west")
    )
    t = effects @ random.normal(0, 0.5, (4, 3))
    if loss in ("squared", "huber", "logistic"):
        noisy = t[:, 0] + random.logistic(size=rows)
        return frame.assign(y=1 * (noisy > 0) if loss == "logistic" else noisy)
    y, event = draw_target(random, loss, t)
    return frame.assign(y=y) if event is None else frame.assign(y=np.ceil(5 * y), died=event)


def spec_of(frame, loss, roles=(), **keys):
    data = {"target": "y", "features": FEATURES, "categorical": ["ward"]} | dict(roles)
    return {
        "data": data | ({"event": "died"} if loss == "cox" else {}),
        "nodes": [{"name": site, "data": {"X": part}} for site, part in frame.groupby("site")],
        "loss": {"type": loss},
    } | keys


def design(frame, first=1):
    """Ward's levels from the `first` on."""
    levels = {f"ward={level}": 1.0 * (frame.ward == level) for level in "abc"[first:]}
    return frame[["age", "dose"]].assign(**levels)


def lasso(weight=0.02, **keys):
    return {"penalties": [{"type": "l1", "weight": weight} | keys], "standardize": True}
