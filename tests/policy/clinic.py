"""A site's folder: a table of patients with markers in it, and a policy."""

import json

import numpy as np
import polars as pl
import yaml

import dfal
from dfal.backends.local import LocalBackend, LocalHosts
from dfal.inputs import Files
from dfal_workers.site.host import Host
from dfal_workers.wire import Surroundings
from tests.solver.spying import run_spec

MEASUREMENTS = ["age", "dose", "pressure"]
GROUP = {name: "ed25519-" + 43 * name[0] for name in ("north", "east", "south")}
WORD, DIGITS = "marker", "73517351"
"""Every planted text holds the one, and every planted number the other."""


def patients(count=150, seed=0):
    random, row = np.random.default_rng(seed), np.arange(count)
    X = random.normal([60, 5, 120], [10, 2, 15], (count, 3)).round(2)
    outcome = (X @ [0.1, -1, 0] + random.normal(size=count)).round(3)
    return pl.DataFrame(
        {
            "name": [f"{WORD}-{i}" for i in row],
            "record": [f"{WORD}R{i}" for i in row],
            "number": np.where(row == 6, int(DIGITS), 1000 + row),
            **dict(zip(MEASUREMENTS, X.T, strict=True)),
            "ward": random.choice(["a", "b", "c"], count),
            "sex": row % 2,
            "lab": np.where(row % 11 == 3, np.nan, random.normal(size=count).round(2)),
            "outcome": outcome,
            "ill": np.where(outcome + random.normal(size=count) > 1, "yes", "no"),
            "survey_weight": random.uniform(0.5, 2, count).round(2),
            # Each of these singles out a row.
            "diagnosis": np.where(row == 7, f"{WORD}-fever", np.where(row % 2, "flu", "cold")),
            "transplant": np.where(row == 8, 7351.7351, 0),
            "flag": np.where(row == 9, 0, 1),
            "spike": np.where(row == 10, 1e9, 1 + row / count),
            "only": np.where(row == 12, 7351.7351, np.nan),
            "typo": np.where(row == 13, f"{WORD}?", (row % 17).astype(str)),
        }
    ).fill_nan(None)


class Clinic:
    def __init__(self, folder, table=None, **rules):
        self.folder, self.table = folder, patients() if table is None else table
        self.table.write_csv(folder / "visits.csv")
        self.rule(**rules)

    def rule(self, entry=None, **rules):
        visits = {"path": "visits.csv"} | ({"deny": ["name"]} if entry is None else entry)
        policy = {"audit": "audit.jsonl", "tables": {"visits": visits}} | rules
        (self.folder / "dfal-policy.yaml").write_text(yaml.safe_dump(policy))

    def solve(self, spec, backend=None, **control):
        """As the service does."""
        return run_spec(spec, backend, files=Files(self.folder, confined=True), **control)[0]

    def refusal(self, spec):
        try:
            self.solve(spec)
        except dfal.InputError as error:
            assert_no_marker(str(error))
            return str(error)
        raise AssertionError("the job was not refused")

    def log(self):
        return list(map(json.loads, (self.folder / "audit.jsonl").read_text().splitlines()))


class SiteFolders(LocalBackend):
    """A host placed at `{site: NAME}` has the folder of that name as its own data root."""

    def __init__(self, folder):
        super().__init__(threads=1)
        self.folder = folder

    def add(self, name, rows=150, **rules):
        (self.folder / name).mkdir()
        return Clinic(self.folder / name, patients(rows, seed=rows), **rules)

    def open(self, requests, job):
        hosts = LocalHosts(len(requests), 1)
        roots = (str(self.folder / each.placement["site"]) for each in requests)
        hosts._hosts = [Host(Surroundings(data_root=root)) for root in roots]
        return hosts


def at_sites(names, spec):
    """With a copy of its first node at each of these sites."""
    nodes = [spec["nodes"][0] | {"name": name, "placement": {"site": name}} for name in names]
    return spec | {"nodes": nodes}


def job(loss="squared", keys=(), **data):
    """A lasso on the table, with the `data` given. None leaves a key out."""
    data = {"table": "visits", "target": "outcome", "features": MEASUREMENTS} | data
    node = {"name": "north", "data": {k: v for k, v in data.items() if v is not None}}
    spec = {"nodes": [node], "loss": {"type": loss}, "penalties": [{"type": "l1", "weight": 0.1}]}
    return spec | dict(keys)


def assert_no_marker(text):
    plain = text.lower().replace(".", "").replace(",", "")
    assert WORD not in plain and DIGITS not in plain, f"a marker is in {text[:500]}"
