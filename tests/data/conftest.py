from dataclasses import dataclass
from functools import reduce

import numpy as np
import pytest
from scipy import sparse

from dfal.driver.setup.sources import node_sources
from dfal.inputs import Files, ProblemLimits
from dfal.spec import parse_spec
from dfal_workers.data import Schema, Survey, agree, open_sites, part_names


@dataclass
class Network:
    names: list
    surveys: list
    schema: Schema
    shards: list

    @property
    def X(self):
        return sparse.vstack([sparse.csr_array(s.X) for s in self.shards]).toarray().tolist()

    @property
    def y(self):
        return np.concatenate([shard.y for shard in self.shards]).tolist()

    @property
    def warnings(self):
        return " | ".join(self.schema.warnings)


@pytest.fixture
def read(tmp_path):
    """Read one node for each argument: a file's content, or the node's own `data` section."""

    def run(*contents, loss="squared", limits=None, confined=False, root=None, **options):
        sections = []
        for number, content in enumerate(contents):
            if isinstance(content, str | bytes):
                raw = content.encode() if isinstance(content, str) else content
                (tmp_path / f"{number}.dat").write_bytes(raw)
                content = {"path": f"{number}.dat"}
            sections.append(content)
        spec = {"loss": {"type": loss}, "data": {"target": "y", **options}}
        if "split" in options:
            spec["data"] |= sections[0]
        else:
            spec["nodes"] = [{"name": f"n{i}", "data": data} for i, data in enumerate(sections)]
        files = Files(tmp_path, confined)
        sources = node_sources(parse_spec(spec), files, limits or ProblemLimits(), part_names)
        sites = open_sites(sources, root)
        surveys = [site.survey() for site in sites]
        schema = agree(reduce(Survey.merge, surveys))
        shards = [site.shard(schema) for site in sites]
        return Network([site.node for site in sites], surveys, schema, shards)

    return run
