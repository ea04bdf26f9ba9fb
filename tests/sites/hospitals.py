"""Three sites' folders, each with a key, a policy and a table, and specs that use them."""

import numpy as np
import polars as pl
import yaml

import dfal
from dfal_workers.site.agent.folder import initialise

NAMES = ["north", "south", "west"]
FEATURES = ["age", "dose", "pressure", "noise"]
TARGETS = {
    "squared": {"target": "outcome"},
    "logistic": {"target": "ill"},
    "poisson": {"target": "visits"},
    "multinomial": {"target": "stage"},
    "cox": {"target": "days", "event": "died"},
}


def patients(seed, count=200, units=(1, 1, 1, 1), outcome_unit=1):
    random = np.random.default_rng(seed)
    standard = random.normal(size=(count, 4)) + 0.2 * seed
    X = (standard * [10, 2, 15, 1] + [60, 5, 120, 0]) * units
    risk = standard @ [0.6, -0.5, 0.3, 0]
    noise = random.normal(size=(3, count))
    return pl.DataFrame(
        {
            **dict(zip(FEATURES, X.T, strict=True)),
            "ward": random.choice(["a", "b", "c"], count),
            "lab": np.where(np.arange(count) % 11 == 3, np.nan, random.normal(size=count)),
            "outcome": (risk + noise[0]) * outcome_unit,
            "ill": np.where(risk + noise[1] > 0, "yes", "no"),
            "stage": np.array(["i", "ii", "iii"])[np.digitize(risk + noise[2], [-0.5, 0.7])],
            "visits": random.poisson(np.exp(0.5 + 0.4 * risk)),
            "days": random.exponential(100 * np.exp(-risk)).round(1) + 1,
            "died": (random.random(count) < 0.7).astype(int),
        }
    ).fill_nan(None)


class Hospitals:
    def __init__(self, root, masked=True, names=NAMES, **table):
        self.root = root
        self.folders = {name: root / name for name in names}
        self.identities = {}
        for seed, (name, folder) in enumerate(self.folders.items()):
            folder.mkdir(parents=True)
            patients(seed, **table).write_csv(folder / "patients.csv")
            self.identities[name] = initialise(folder, name)
        self.keys = {name: own.public_key for name, own in self.identities.items()}
        for name in names:
            self.rule(name, **({"group": self.keys} if masked else {}))

    def rule(self, name, **rules):
        policy = {"tables": {"patients": {"path": "patients.csv"}}} | rules
        (self.folders[name] / "dfal-policy.yaml").write_text(yaml.safe_dump(policy))

    def write_keys(self, file):
        file.write_text("".join(f"{name}: {key}\n" for name, key in self.keys.items()))
        return file

    def pooled(self, spec):
        """The same job on all the rows in one place, with no policy. Cox has a stratum a site."""
        nodes = []
        for node in spec["nodes"]:
            table = pl.read_csv(self.folders[node["name"]] / "patients.csv")
            data = {"X": table.rows(), "columns": table.columns}
            nodes.append({"name": node["name"], "data": data})
        return dfal.solve(spec | {"nodes": nodes})


def study(loss="squared", names=NAMES, weight=0.02, data=(), **keys):
    nodes = [
        {"name": name, "placement": {"site": name}, "data": {"table": "patients"}} for name in names
    ]
    return {
        "nodes": nodes,
        "data": {"features": FEATURES} | TARGETS[loss] | dict(data),
        "loss": {"type": loss},
        "penalties": [{"type": "l1", "weight": weight}] if weight else [],
    } | keys
