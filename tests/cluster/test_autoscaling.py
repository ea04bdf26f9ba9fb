"""Jobs on a cluster that starts with nothing but its head."""

import numpy as np
import polars as pl
import pytest
from sklearn.linear_model import Lasso

from tests.cluster.elastic import elastic_cluster
from tests.cluster.lab import wait_for
from tests.cluster.namespaces import why_not_possible

pytestmark = pytest.mark.skipif(why_not_possible() is not None, reason=str(why_not_possible()))


@pytest.fixture(scope="module")
def running():
    with elastic_cluster() as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    running.wait_until_shrunk()
    yield running
    print(running.logs())


def lasso(folder, rows, **solver):
    """A spec for four nodes with a folder each, and the pooled coefficients."""
    random = np.random.default_rng(rows)
    X = random.normal(size=(4, rows, 10))
    y = X @ np.arange(10) + random.normal(size=(4, rows))
    nodes = []
    for k in range(4):
        (own := folder / f"{rows}-{k}").mkdir(exist_ok=True)
        pl.DataFrame(X[k]).with_columns(y=y[k]).write_parquet(own / "rows.parquet")
        nodes.append({"name": f"n{k}", "data": {"path": str(own), "target": "y"}})
    spec = {"nodes": nodes, "loss": {"type": "squared"}, "solver": {"tolerance": 1e-9} | solver}
    pooled = Lasso(alpha=0.05, tol=1e-12, precompute=True).fit(X.reshape(-1, 10), y.ravel())
    return spec | {"penalties": [{"type": "l1", "weight": 0.05}]}, pooled.coef_


def notices(events):
    return [payload["message"] for name, payload in events if name == "notice"]


def test_a_large_job_grows_the_cluster_without_a_site_and_it_shrinks_afterwards(cluster):
    # Only a host can list the folders, which then prove too much for one of these tiny hosts.
    spec, pooled = lasso(cluster.folder, rows=90_000)
    with cluster.job(spec) as running:
        events = list(running)
    last = dict(events)
    assert last["result"]["coefficients"] == pytest.approx(pooled, abs=1e-3)
    assert notices(events)[:2] == [
        "waiting for the autoscaler to start a general host",
        "waiting for the autoscaler to start 1 more general host",
    ]
    assert [node["host"] for node in last["network"]["nodes"]] == [0, 0, 1, 1]
    assert last["hosts"] == [None] * 3  # The head and two general hosts, and never a site's.
    cluster.wait_until_shrunk()


def test_a_killed_driver_leaves_no_request_behind(cluster):
    spec, _ = lasso(cluster.folder, rows=50)
    with cluster.job(spec, pause=600):  # It stands still once it has asked for a host.
        assert wait_for(cluster.hosts, "a host", 120) == ["general"]
    cluster.wait_until_shrunk()


def test_a_job_that_ray_kills_for_memory_is_spread_as_wide_as_the_cluster_can(cluster):
    spec, pooled = lasso(cluster.folder, rows=50, method="dfal")
    for node in spec["nodes"]:  # A file needs no host to list it, which saves time.
        node["data"]["path"] += "/rows.parquet"
    spec["nodes"][0]["delay"] = 0.05
    events, kills = [], 0
    with cluster.job(spec) as running:
        for name, payload in running:
            events.append((name, payload))
            if name == "network":
                hosts, reports = len({node["host"] for node in payload["nodes"]}), 0
            elif name == "progress":
                reports += 1
                if reports == 2 and kills < 2:
                    cluster.starve_until(lambda: cluster.actors() < hosts)  # noqa: B023
                    kills += 1
    rollbacks = [message for message in notices(events) if "rolling back" in message]
    assert len(rollbacks) == 2
    assert all("ran out of memory; rolling back to round" in message for message in rollbacks)
    # The second time, it asks for four hosts, and the cluster may have only two.
    assert "waiting for the autoscaler to start 2 more general hosts" in notices(events)
    layouts = [payload["nodes"] for name, payload in events if name == "network"]
    assert [len({node["host"] for node in nodes}) for nodes in layouts] == [1, 2, 2]
    assert dict(events)["result"]["coefficients"] == pytest.approx(pooled, abs=1e-3)
    assert not any(dict(events)["hosts"])
