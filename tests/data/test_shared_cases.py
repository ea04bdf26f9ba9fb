"""What the readers give for the acceptance cases is what their pooled rows hold."""

import json
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from dfal.driver.setup.sources import node_sources
from dfal.inputs import Files, ProblemLimits
from dfal.spec import load_spec
from dfal_workers.data import Survey, agree, open_sites, part_names

CASES = sorted((Path(__file__).parents[3] / "shared" / "cases").glob("*/pooled.npz"))


@pytest.mark.skipif(not CASES, reason="the acceptance cases are not beside this checkout")
@pytest.mark.parametrize("pooled", CASES, ids=lambda path: path.parent.name)
def test_shards_hold_the_pooled_rows(pooled):
    spec = load_spec(pooled.parent / "spec.json")
    sites = open_sites(node_sources(spec, Files(pooled.parent), ProblemLimits(), part_names))
    schema = agree(reduce(Survey.merge, (site.survey() for site in sites)))
    shards = [site.shard(schema) for site in sites]
    expected = np.load(pooled)
    names = json.loads((pooled.parent / "expected.json").read_text())["features"]
    assert schema.features == names
    X = sparse.vstack([sparse.csr_array(shard.X) for shard in shards]).toarray()
    np.testing.assert_allclose(X, expected["X"], rtol=1e-13)
    np.testing.assert_allclose(np.concatenate([s.y for s in shards]), expected["y"], rtol=1e-13)
    np.testing.assert_allclose(np.concatenate([s.weights for s in shards]), expected["w"])
