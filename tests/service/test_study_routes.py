"""The routes that a study leans on: previews, specs, names, summaries and predictions."""

import csv
import io

import numpy as np
import pytest
import statsmodels.api as sm

from dfal_api.cli import main
from tests.policy.clinic import Clinic
from tests.service.harness import assert_problem, lasso_spec, rows, write_sites

WARD = b"Ward A\nmrn,dose,arm,ill\n7,1.5,Drug,0\n8,NA,drug,1\n9,-9,placebo,1\n4,2.5,,0\n"


def preview(server, content, query=None, **options):
    body = {"dataset": server.client.upload(content).id} | options
    return server.http.post("/v1/datasets/preview", json=body, params=query)


def test_a_preview_counts_rows_levels_and_gaps_as_a_job_would(server):
    table = preview(server, WARD, missing_values=[-9]).json()
    number, dose, arm, ill = table["columns"]
    assert (table["rows"], table["column_count"], table["lacks_header"]) == (4, 4, False)
    assert [column["missing"] for column in table["columns"]] == [0, 2, 1, 0]
    assert number["identifier"] and not dose["identifier"]
    assert arm["category"] and [level.lower() for level in arm["levels"]] == ["drug", "placebo"]
    assert (len(ill["levels"]), dose["numeric"], arm["numeric"]) == (2, True, False)


def test_a_preview_notices_a_missing_header(server):
    content = b"1,2.5,?\n3,4.5,1\n5,6.5,0\n"
    assert preview(server, content).json()["lacks_header"]
    named = preview(server, content, columns=["a", "b", "c"]).json()
    assert (named["rows"], named["lacks_header"]) == (3, False)


@pytest.mark.parametrize("content", [WARD, b",dose,ill\n1,1.5,0\n2,2.5,1\n3,0.5,1\n4,1,0\n"])
def test_the_options_that_rename_a_column_read_the_same_rows(server, content):
    before = preview(server, content).json()
    options = preview(server, content, {"rename": "DOSE", "to": "mg"}).json()["renaming"]
    after = preview(server, content, **options).json()
    for column in before["columns"]:
        column |= {"name": "mg", "key": "mg"} if column["name"] == "dose" else {}
    assert (after["rows"], after["columns"]) == (4, before["columns"])
    assert_problem(preview(server, content, {"rename": "x", "to": "y"}), 422, "no column 'x'")


def test_a_sites_files_and_tables_are_never_previewed(server):
    Clinic(server.data)
    for body in ({"path": "visits.csv"}, {"table": "visits"}, []):
        assert_problem(server.http.post("/v1/datasets/preview", json=body), 422, "not previewed")


def test_a_failed_job_names_its_cure_and_its_spec_runs_again(server):
    spec = {
        "data": {"target": "ill", "features": ["dose"]},
        "nodes": [{"name": "a", "data": {"dataset": server.client.upload(WARD).id}}],
        "loss": {"type": "squared"},
    }
    job = server.ended(server.client.submit(spec).id)
    assert "on_missing" in job.error.options
    again = server.client.spec(job.id)
    assert again == spec
    again["data"]["on_missing"] = "drop"
    assert server.client.solve(again).site_rows == {"a": 3}
    assert [each["jobs"] for each in server.http.get("/v1/datasets").json()["datasets"]] == [2]
    assert_problem(server.http.get("/v1/jobs/42/spec"), 404)


def test_jobs_are_named_for_their_models_and_found_by_words(server, capsys):
    specs = write_sites(server.data), lasso_spec() | {"name": "Pilot Study"}
    default, own = (server.client.submit(spec, upload=False) for spec in specs)
    assert (default.name, own.name) == ("y: squared, lasso, 3 sites", "Pilot Study")
    for words, found in {"study PILOT": [own], "lasso": [default], "pilot lasso": []}.items():
        assert [job.id for job in server.client.jobs(search=words)] == [job.id for job in found]
    assert main(["jobs", "--url", server.url, "--search", own.id]) == 0
    assert capsys.readouterr().out.count(own.id) == 1


def test_a_model_that_is_nearly_perfect_is_not_called_perfect(server):
    job = server.client.submit(lasso_spec() | {"penalties": []})
    assert 0.995 < server.client.wait(job.id).metrics["r2"] < 1
    assert "explains over 99% of" in server.http.get(f"/v1/jobs/{job.id}/summary").json()["quality"]


def test_the_summary_has_odds_ratios_and_standardized_effects(server):
    X, y = rows(count=200)
    X, ill = X * [1, 10, 100, 1, 1], y + np.random.default_rng(1).normal(0, 3, 200) > 3
    data = {"X": X.tolist(), "y": (1 * ill).tolist(), "split": {"parts": 2}}
    job = server.client.submit({"data": data, "loss": {"type": "logistic"}, "inference": "model"})
    server.ended(job.id)
    summary = server.http.get(f"/v1/jobs/{job.id}/summary").json()
    pooled = sm.Logit(ill, sm.add_constant(X)).fit(disp=False)
    shown = [[term[key] for key in ("ratio", "lower", "upper")] for term in summary["terms"]]
    np.testing.assert_allclose(shown, np.exp(np.c_[pooled.params, pooled.conf_int()]), rtol=1e-5)
    effects = [term["effect"] for term in summary["terms"][1:]]
    np.testing.assert_allclose(effects, pooled.params[1:] * X.std(axis=0), rtol=1e-5)
    assert "200 rows at 2 sites" in summary["headline"] and summary["ratio"] == "odds ratio"


@pytest.mark.parametrize("method", ["newton", "admm"])
def test_the_growing_validation_curve_ends_as_the_results(server, method):
    spec = lasso_spec(method=method, tolerance=1e-6) | {"path": {"count": 4}}
    job = server.client.submit(spec | {"cross_validation": {"folds": 3}})
    events = {event.name: event.data for event in server.client.events(job.id)}
    for key in ("folds", "weights", "mean", "standard_error"):
        assert events["validation"][key] == pytest.approx(events["result"]["validation"][key])
    assert [event.name for event in server.client.events(job.id)].count("validation") == 1


def test_a_form_sent_to_predict_is_a_file(server):
    job = server.ended(server.client.submit(write_sites(server.data), upload=False).id)
    route, file = f"/v1/jobs/{job.id}/predict", server.data / "east.csv"
    expected = server.client.predict(job.id, file).predictions
    form = {"files": {"file": ("east.csv", file.read_bytes())}, "data": {"note": "1,2"}}
    assert server.http.post(route, **form).json()["predictions"] == expected
    bare = {"file": ("east.csv", file.read_bytes().partition(b"\n")[2])}
    query = {"format": "csv", "columns": list("abcdey")}
    lines = csv.DictReader(io.StringIO(server.http.post(route, files=bare, params=query).text))
    assert [float(line["prediction"]) for line in lines] == expected
    assert_problem(server.http.post(route, files={"note": (None, "1,2")}), 422, "holds no file")
    gap = {"file": ("gap.csv", b"a,b,c,d,e\n1,2,,4,5\n")}
    assert server.http.post(route, files=gap).json()["options"] == ["on_missing"]
