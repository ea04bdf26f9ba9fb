"""Three hosts whose data root is a folder in a bucket, on a real S3 server."""

from collections import defaultdict

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import Lasso

from tests.cluster.lab import SITES, Lab, running_lab
from tests.cluster.namespaces import why_not_possible
from tests.cluster.study import solve, submit, wait_until_ended
from tests.s3 import parquet, running_s3

pytestmark = pytest.mark.skipif(why_not_possible() is not None, reason=str(why_not_possible()))

FILES = 1100  # A listing comes in pages of 1,000.
FEATURES = list("abcde")


class BucketLab(Lab):
    """The S3 server runs on the user's machine."""

    def __init__(self, cleanup, impatient):
        self.s3, self._cleanup = None, cleanup
        super().__init__(cleanup, impatient)

    def _server(self):
        if self.s3 is None:
            server = running_s3(self.addresses["user"], self.machines["user"].network)
            self.s3 = self._cleanup.enter_context(server)
        return self.s3

    def _inside(self, word):
        return self._server().url("open") if word == "/data" else super()._inside(word)

    def _environment(self, service):
        return super()._environment(service) | self._server().environment


@pytest.fixture(scope="module")
def lab():
    with running_lab(impatient=False, kind=BucketLab) as running:
        yield running


@pytest.fixture(autouse=True)
def fresh_log(lab):
    lab.s3.log.clear()
    yield
    lab.s3.before = lambda request: None
    print(lab.logs())


def random_rows(count, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(count, len(FEATURES))) + np.linspace(0, 3, count)[:, None]
    y = X @ [1, 0, -2, 0, 0.5] + random.normal(size=count)
    return pl.DataFrame(X, FEATURES).with_columns(y=y)


def lasso(path):
    return {
        "data": {"path": path, "target": "y", "split": {"parts": 3}},
        "loss": {"type": "squared"},
        "penalties": [{"type": "l1", "weight": 0.05}],
        "solver": {"actors": 3, "tolerance": 1e-10},
    }


def test_each_host_reads_only_its_share_and_the_answer_is_the_pooled_one(lab):
    rows, keys = random_rows(10 * FILES), [f"open/visits/{k:04}.parquet" for k in range(FILES)]
    for k, (key, part) in enumerate(zip(keys, rows.iter_slices(10), strict=True)):
        lab.s3.put(key, parquet(part.select(part.columns[:: -1 if k % 2 else 1])))
    lab.s3.put("open/visits/_SUCCESS", b"")

    result = solve(lab, lasso("visits"))
    pooled = Lasso(alpha=0.05, tol=1e-12).fit(rows[FEATURES].to_numpy(), rows["y"])
    assert (result["status"], result["features"]) == ("converged", FEATURES)
    assert result["coefficients"] == pytest.approx(pooled.coef_, abs=1e-5)
    assert result["intercept"] == pytest.approx(pooled.intercept_, abs=1e-5)

    shares = defaultdict(set)
    for request in lab.s3.log:
        if request.key.endswith(".parquet"):
            shares[request.client].add(request.key)
    assert set(shares) == {lab.addresses[site] for site in SITES}
    assert sorted(key for share in shares.values() for key in share) == keys
    assert all(abs(len(share) - FILES / 3) < 10 for share in shares.values())


@pytest.mark.parametrize("path", ["{bucket}private", "../private", "s3://another/open/visits"])
def test_a_url_outside_the_root_is_refused_without_a_connection(lab, path):
    lab.s3.put("private/0.parquet", parquet(random_rows(30)))
    reply = lab.request("POST", "/v1/jobs", json=lasso(path.format(bucket=lab.s3.url())))
    refusal = wait_until_ended(lab, reply.json()["id"]) if reply.is_success else reply.json()
    assert "outside the data root" in str(refusal)
    assert lab.s3.log == []


def test_an_object_that_changes_ends_the_job(lab):
    key = "open/changing/1.parquet"
    for k in range(3):
        lab.s3.put(f"open/changing/{k}.parquet", parquet(random_rows(30, k)))

    def overwrite(request):
        if (request.method, request.key) == ("GET", key):
            lab.s3.put(key, parquet(random_rows(30, 9)))

    lab.s3.before = overwrite
    error = wait_until_ended(lab, submit(lab, lasso("changing")))["error"]
    assert error["kind"] == "data_changed"
    assert "1.parquet" in error["message"]
