"""The commands and the client on tables at masked sites, against the same commands on files."""

import json

import pytest

from dfal import InputError
from dfal_api.cli import main
from tests.service.harness import ThreadServer
from tests.sites.hospitals import NAMES, Hospitals
from tests.sites.wiretap import Wiretap

TABLES = [f"{name}:patients" for name in NAMES]
COX = "Surv(days, died) ~ age + ward"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("remote")
    hospitals = Hospitals(folder / "sites")
    for name, root in hospitals.folders.items():
        hospitals.rule(name, group=hospitals.keys, times="exact")
        (folder / f"{name}.csv").write_bytes((root / "patients.csv").read_bytes())
    server = ThreadServer(folder, Wiretap(hospitals))
    server.files = [str(folder / f"{name}.csv") for name in NAMES]
    yield server
    server.stop()


@pytest.fixture
def run(capsys):
    def run(*words):
        code = main(list(map(str, words)))
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def both_ways(service, run):
    def both_ways(command, *flags):
        results = []
        for sites in ([*TABLES, "--url", service.url], service.files):
            code, out, err = run(*command, *sites, *flags, "--json")
            assert code == 0, err
            results.append(json.loads(out))
        return results

    return both_ways


def test_a_fit_takes_text_columns_as_categories(both_ways):
    remote, local = both_ways(["fit"], "--formula", "ill ~ age + ward", "--tests")
    assert remote["features"] == local["features"] == ["age", "ward=b", "ward=c"]
    assert remote["coefficients"] == pytest.approx(local["coefficients"], rel=1e-6)
    assert remote["inference"]["tests"]["ward"] == pytest.approx(
        local["inference"]["tests"]["ward"]
    )


def test_describe(both_ways):
    remote, local = (each["description"] for each in both_ways(["describe"], "--by", "ill"))
    for column in ("age", "lab"):
        expected = local["by_group"]["yes"]["columns"][column]
        assert remote["by_group"]["yes"]["columns"][column] == pytest.approx(expected)


def test_survival(both_ways):
    flags = "--target", "days", "--event", "died", "--by", "ward", "--times", "50"
    remote, local = both_ways(["survival"], *flags)
    assert remote["log_rank"]["statistic"] == pytest.approx(local["log_rank"]["statistic"])
    assert remote["curves"]["a"]["at"]["50"] == pytest.approx(local["curves"]["a"]["at"]["50"])


def test_validate(both_ways, service, run, tmp_path):
    model = tmp_path / "model.json"
    run("fit", service.files[0], "--formula", "ill ~ age + ward", "--tests", "--out", model)
    remote, local = both_ways(["validate", model])
    for score in ("brier", "calibration_slope", "observed_over_expected"):
        assert remote["metrics"][score] == pytest.approx(local["metrics"][score], rel=1e-6)


def test_each_kind_of_job_has_a_result_a_table_and_a_report(service):
    client = service.client
    model = client.fit(TABLES, formula=COX, tests=True)
    assert list(model.inference.terms) == ["age", "ward=b", "ward=c"]
    results = {
        "fit": model,
        "describe": client.describe(TABLES, by="ward"),
        "survival": client.survival(TABLES, target="days", event="died", by="ward"),
        "validate": client.validate(model, TABLES),
    }
    assert results["validate"].metrics["calibration_slope"] == pytest.approx(1, abs=1e-5)
    for job, (kind, result) in zip(client.jobs(limit=4)[::-1], results.items(), strict=True):
        assert (job.status, result.kind) == ("converged", kind)
        assert result.sums < 60
        assert client.result(job.id) == result
        routes = "summary", "table.csv", "report.html"
        summary, table, report = (service.http.get(f"/v1/jobs/{job.id}/{at}") for at in routes)
        assert summary.json()["exhibits"]
        assert len(table.text.splitlines()) > 1
        assert summary.json()["exhibits"][0]["title"] in report.text
    with pytest.raises(InputError, match="kind 'validate', so it has no model"):
        client.predict(job.id, [[1, 2]])


@pytest.mark.parametrize(
    ("words", "says"),
    [
        (["fit", "north.csv", "--target", "ill"], "expected SITE:TABLE"),
        (["describe", *TABLES, TABLES[0]], "north:patients is listed twice"),
        (["describe", *TABLES, "--parts", "2"], "--parts is for files"),
        (["fit", *TABLES, "--target", "died"], "so give the --loss"),
        (["fit", *TABLES, "--formula", "ill ~ lab"], "--on-missing"),
        (["fit", *TABLES, "--formula", "ill ~ agee"], "'age'"),
    ],
)
def test_a_mistake_is_named_in_the_commands_words(service, run, words, says):
    code, _, err = run(*words, "--url", service.url)
    assert code == 2
    assert says in err


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"kind": "describe", "loss": {"type": "cox"}}, "'loss' does not go with 'kind: describe'"),
        ({"kind": "survival", "tests": True}, "'tests' does not go with 'kind: survival'"),
        ({"loss": {"type": "squared"}, "by": "ward"}, "'by' does not go with 'kind: fit'"),
        ({"loss": {"type": "squared"}, "times": [1]}, "'times' goes with the cox 'loss'"),
        ({"loss": {"type": "squared"}, "tests": True}, "'tests' needs a table"),
    ],
)
def test_a_key_of_another_kind_is_refused_at_once(service, keys, says):
    with pytest.raises(InputError, match=says):
        service.client.submit({"nodes": [{"name": "a", "data": {"table": "patients"}}]} | keys)
