"""Rows in a bucket, on a real S3 server."""

import json
from itertools import count

import numpy as np
import pytest

import dfal
from dfal.backends.local import LocalBackend
from dfal.driver.control import RunControl
from dfal.driver.run import run
from dfal.inputs import Files
from dfal.spec import parse_spec
from dfal_workers.errors import DataChangedError, InputError
from tests.s3 import parquet, running_s3


@pytest.fixture
def s3(monkeypatch):
    with running_s3() as server:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        yield server


def wide_rows(rows=40_000):
    values = np.random.default_rng(0).normal(size=(10, rows))
    return dict(zip([*"abcdefghi", "y"], values, strict=True))


def test_a_folder_with_markers_and_differing_column_orders(read, s3):
    s3.put("rows/", b"")
    s3.put("rows/_SUCCESS", b"")
    s3.put("rows/site=a b/0.parquet", parquet({"x": [1], "y": [2]}))
    s3.put("rows/site=c%2Fd/1.csv", b"y,x\n4,3\n")
    s3.put("rows-old/site=e/0.csv", b"y,x\n9,9\n")
    network = read({"path": s3.url("rows/")}, split={"by": "site"})
    assert (network.names, network.X, network.y) == (["a b", "c/d"], [[1], [3]], [2, 4])
    assert read({"path": s3.url("rows/*/*.csv")}, exclude=["site"]).y == [4]


def test_parts_fetch_only_their_row_groups_and_the_columns_in_use(read, s3):
    columns = wide_rows(200_000)
    s3.put("rows.parquet", content := parquet(columns, row_group_size=25_000))
    options = {"features": ["c"], "split": {"parts": 3}, "apart": True}
    network = read({"path": s3.url("rows.parquet")}, **options)
    assert network.y == columns["y"].tolist()
    assert {len(shard.y) for shard in network.shards} == {50_000, 75_000}
    assert sum(one.sent for one in s3.downloads()) < 0.25 * len(content)


def test_passing_errors_are_retried(read, s3):
    columns, faults = wide_rows(), ["503 Slow Down", None, "500 Internal Error", "cut", None]
    s3.put("rows/0.parquet", parquet(columns))
    turns = count()

    def fail(request):
        fault = faults[next(turns) % len(faults)]
        return None if fault == "cut" and not request.key else fault

    s3.before = fail
    assert read({"path": s3.url("rows")}).y == columns["y"].tolist()


@pytest.mark.parametrize("requests_before", [0, 1, 2])
def test_an_object_that_changes_is_never_read_in_two_versions(read, s3, requests_before):
    s3.put("rows.parquet", parquet(wide_rows(), row_group_size=10_000))
    other = parquet({name: -values for name, values in wide_rows().items()}, row_group_size=10_000)

    def overwrite(request):
        if request.method == "GET" and len(s3.downloads()) == requests_before + 1:
            s3.put("rows.parquet", other)

    s3.before = overwrite
    with pytest.raises(DataChangedError, match="changed while the job was reading it"):
        read({"path": s3.url("rows.parquet")})


def test_faults_say_what_to_check_and_quote_no_endpoint(read, s3):
    with pytest.raises(InputError, match="no data file is there"):
        read({"path": s3.url("absent")})
    with pytest.raises(InputError, match="there is no such bucket"):
        read({"path": "s3://no-such-bucket/rows"})
    s3.before = lambda request: "403 Forbidden"
    with pytest.raises(InputError, match=r"answered 403 .* AWS_ACCESS_KEY_ID") as refusal:
        read({"path": s3.url("rows")})
    assert "127.0.0.1" not in str(refusal.value)


def solve_under(root, **data):
    spec = parse_spec({"data": {"target": "y", **data}, "loss": {"type": "squared"}})
    return run(spec, LocalBackend(), RunControl(files=Files(root, confined=True)))


@pytest.mark.parametrize("split", [None, {"parts": 2}, {"by": "x"}])
@pytest.mark.parametrize(
    "path",
    [
        "../private/rows.csv",
        "{bucket}private/rows.csv",
        "{bucket}open-too/rows.csv",
        "{bucket}open/../private/*",
        "{bucket}*/rows.csv",
        "s3://another/open/rows.csv",
        "s3://key:secret@127.0.0.1:9/open/rows.csv",
        "http://127.0.0.1:9/rows.csv",
        "/rows.csv",
    ],
)
def test_a_path_outside_the_root_is_refused_without_a_connection(s3, path, split):
    with pytest.raises(InputError, match=r"outside the data root|URL"):
        solve_under(s3.url("open"), path=path.format(bucket=s3.url()), split=split)
    assert s3.log == []


def test_a_policy_in_a_bucket_holds(s3, tmp_path):
    s3.put("site/visits/0.parquet", parquet(wide_rows(50)))
    assert len(solve_under(s3.url("site"), path=s3.url("site/visits")).features) == 9
    policy = {"tables": {"visits": {"path": "visits", "allow": ["a", "y"]}}}
    s3.put("site/dfal-policy.yaml", json.dumps(policy).encode())
    with pytest.raises(InputError, match="the policy cannot be read"):
        solve_under(s3.url("site"), table="visits")
    s3.put("site/dfal-policy.yaml", json.dumps(policy | {"audit": f"{tmp_path}/log"}).encode())
    assert solve_under(s3.url("site"), table="visits").features == ["a"]
    assert '"accepted"' in (tmp_path / "log").read_text()
    for root, path in (("site", "visits"), ("", "site/visits/0.parquet"), ("", "**/*.parquet")):
        with pytest.raises(InputError, match="refused by the site's policy"):
            solve_under(s3.url(root), path=path)


def test_check_and_predict_take_a_url(s3):
    s3.put("rows/0.csv", b"x,y\n1,2\n2,4\n")
    s3.put("rows/1.csv", b"x,y\n3,6\n")
    data = {"path": s3.url("rows"), "target": "y", "split": {"parts": 2}}
    spec = {"data": data, "loss": {"type": "squared"}}
    assert [node.rows for node in dfal.check(spec).nodes] == [2, 1]
    predicted = dfal.predict(dfal.solve(spec), s3.url("rows")).predictions
    np.testing.assert_allclose(predicted, [2, 4, 6], atol=1e-4)
