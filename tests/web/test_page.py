import json
import queue

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from dfal_api.cli import main
from tests.models.studies import lasso, spec_of, study
from tests.service.harness import endless_spec, lasso_spec, rows, write_sites
from tests.web.visiting import (
    MARKUP,
    as_file,
    cells,
    choose_files,
    control,
    downloaded,
    expect,
    fit,
    fits_a_phone,
    press,
    sign_in,
)

POINTS = "document.getElementById('progress')?.data?.at(-1)?.x.length ?? 0"


def site_files(first_column):
    table = np.column_stack(rows())
    header = '"{}",b,c,d,e,y\n'.format(first_column.replace('"', '""'))
    lines = [",".join(map(str, row)) for row in table]
    names = ["north.csv", "<b>east.csv", "south.csv"]
    return [as_file(name, header + "\n".join(lines[i::3])) for i, name in enumerate(names)]


def test_from_files_to_a_report_with_names_staying_text(page, server, tmp_path):
    page.goto(server.url)
    page.get_by_label("Token").fill("guess")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_have_text("That token is wrong.")
    sign_in(page, server)
    expect(page.get_by_text("No jobs yet")).to_be_visible()

    page.get_by_role("link", name="New job").first.click()
    choose_files(page, site_files(MARKUP))
    control(page, "Job name").fill(MARKUP)
    control(page, MARKUP).check()
    expect(page.locator("main img, main b")).to_have_count(0)
    result, (X, y) = fit(page), rows()
    pooled = Lasso(alpha=result["weight"]).fit(X / X.std(axis=0), y).coef_
    (report := tmp_path / "report.html").write_text(downloaded(page, "Report (HTML)"), "utf-8")
    for address in (page.url, report.as_uri()):
        page.goto(address)
        expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
        expect(page.locator(".js-plotly-plot")).to_have_count(3)
        expect(page.locator(".network text")).to_have_text(["north", "<b>east", "south"])
        expect(page.locator(".annotation").filter(has_text="<a href")).to_have_count(1)
        expect(page.locator(".legend").filter(has_text="one-standard-error weight")).to_be_visible()
        expect(page.locator("main img, main b, main svg a")).to_have_count(0)
        expect(page.locator(".bars li").first).to_contain_text(MARKUP)
        _, coefficient, effect = cells(page, "Coefficients", MARKUP)
        assert float(coefficient) == pytest.approx(pooled[0] / X[:, 0].std(), abs=1e-2)
        assert float(effect) == pytest.approx(pooled[0], abs=1e-2)
        assert fits_a_phone(page)

    page.goto(f"{server.url}/#/new")
    expect(page.get_by_text("Or run an example")).to_be_visible()
    page.on("dialog", lambda dialog: dialog.accept())
    page.get_by_role("link", name="Uploads").click()
    press(page, "Delete <b>east.csv")
    expect(page.get_by_role("button", name="Delete")).to_have_count(2)
    assert len(server.http.get("/v1/datasets").json()["datasets"]) == 2
    page.get_by_role("link", name="Jobs").click()
    control(page, "Search the jobs").fill("pilot")
    expect(page.get_by_text("No job matches")).to_be_visible()
    control(page, "Search the jobs").fill("onerror")
    page.get_by_role("link", name=MARKUP).click()
    press(page, "Delete")
    expect(page.get_by_text("No job matches")).to_be_visible()
    control(page, "Search the jobs").clear()
    expect(page.get_by_text("No jobs yet")).to_be_visible()


@pytest.mark.parametrize("command", ["fit", "solve"])
def test_the_commands_write_the_report_too(page, tmp_path, command):
    (tmp_path / "spec.json").write_text(json.dumps(write_sites(tmp_path) | {"penalties": []}))
    given = [*map(str, tmp_path.glob("*.csv")), "--target=y", "--penalty=none"]
    report = tmp_path / "report.html"
    arguments = given if command == "fit" else [str(tmp_path / "spec.json")]
    assert main([command, *arguments, f"--report={report}"]) == 0
    page.goto(report.as_uri())
    shown = cells(page, "Estimates" if command == "fit" else "Coefficients", "c")[1]
    X, y = rows()
    assert float(shown) == pytest.approx(np.linalg.lstsq(np.c_[X, np.ones(60)], y)[0][2], abs=1e-3)


def test_the_plot_moves_until_the_job_is_cancelled(page, server):
    spec = endless_spec()
    spec["nodes"][0]["delay"] = 0.02
    job_id = server.client.submit(spec).id
    sign_in(page, server, f"#/jobs/{job_id}")
    expect(page.get_by_text("3 working")).to_be_visible()
    drawn = page.wait_for_function(f"() => {POINTS}").json_value()
    page.wait_for_function(f"() => ({POINTS}) > {drawn + 2}")
    press(page, "Cancel")
    expect(page.get_by_text("3 stopped")).to_be_visible()
    expect(page.get_by_text("cancelled", exact=True)).to_be_visible()
    assert server.client.job(job_id).state == "cancelled"


def test_the_validation_curve_grows_under_a_bar_with_the_time_left(page, server, monkeypatch):
    def run(spec, backend, control):
        figures = dict.fromkeys(["round", "outer_iteration", "messages", "bytes", "seconds"], 1)
        figures |= dict.fromkeys(["objective", "gap", "consensus_violation"])
        while not control.should_cancel():
            count = reached.get()
            control.on_event("progress", figures | {"fraction": count / 8, "seconds_left": 600})
            curve = {"weights": [0.5**k for k in range(count)], "mean": list(range(count))}
            control.on_event("validation", curve | {"span": [1, 0.01], "standard_error": None})
        raise MemoryError

    reached = queue.Queue()
    monkeypatch.setattr("dfal.jobs.runner.run_any", run)
    job = server.client.submit(lasso_spec() | {"cross_validation": {}})
    try:
        sign_in(page, server, f"#/jobs/{job.id}")
        for count in (2, 4):
            reached.put(count)
            page.wait_for_function(f"() => ({POINTS}) === {count}")
        expect(page.get_by_text("50% done · about 10 min left")).to_be_visible()
        expect(page.get_by_role("progressbar")).to_have_attribute("value", "0.5")
    finally:
        server.client.cancel(job.id)
        reached.put(8)


def test_a_run_that_cannot_go_on_is_shown_with_its_reason(page, server, monkeypatch):
    result = server.client.solve(lasso_spec())
    sign_in(page, server)
    for status, shown in {"stalled": "not converged", "no_optimum": "no optimum"}.items():
        ended = result.model_copy(update={"status": status, "warnings": [f"why {status}"]})
        monkeypatch.setattr("dfal.jobs.runner.run_any", lambda *_, ended=ended: ended)
        job = server.ended(server.client.submit(lasso_spec()).id)
        page.goto(f"{server.url}/#/jobs/{job.id}")
        expect(page.get_by_text(f"why {status}")).to_be_visible()
        expect(page.get_by_text("Do not rely on the figures")).to_be_visible()
        expect(page.locator(".badge.warn")).to_have_text(shown)


@pytest.mark.parametrize(
    ("loss", "keys", "names"),
    [
        ("multinomial", lasso() | {"path": {"count": 3}}, ["2:(intercept)", "2:dose"]),
        (
            "poisson",
            {"intercept": "per-site", "inference": "model"},
            ["(intercept:west)", "Std. error"],
        ),
    ],
)
def test_a_model_with_several_intercepts_is_shown_whole(page, server, loss, keys, names):
    job = server.client.submit(spec_of(study(loss), loss, **keys))
    sign_in(page, server, f"#/jobs/{job.id}")
    for name in names:
        expect(page.locator("table").get_by_text(name, exact=True).first).to_be_visible()


def test_edits_to_the_spec_outlast_the_controls(page, server):
    sign_in(page, server, "#/new")
    press(page, "diabetes")
    expect(page.get_by_role("cell", name="bmi")).to_be_visible()
    first = server.client.spec(server.client.jobs()[0].id)
    page.get_by_role("link", name="Edit and rerun").click()
    page.get_by_text("Edit the spec").click()
    control(page, "Treat bmi as").wait_for()
    spec = json.loads(control(page, "Spec").input_value())
    for text, fault in {"{": "cannot be used", '{"nodes": 5}': "wrong kind of value"}.items():
        control(page, "Spec").fill(text)
        press(page, "Fit the model")
        expect(page.get_by_text(fault)).to_be_visible()
        expect(control(page, "Kind of model")).to_be_disabled()
    control(page, "Spec").fill(json.dumps(spec | {"penalty": []}))
    control(page, "Spec").blur()
    press(page, "Fit the model")
    expect(page.get_by_role("alert")).to_contain_text("did you mean 'penalties'")

    bound = [{"type": "box", "upper": 1.0, "features": ["bmi"]}]
    control(page, "Spec").fill(json.dumps(spec | {"constraints": bound}))
    control(page, "Spec").blur()
    control(page, "Choose its weight").select_option("Fixed")
    control(page, "age").uncheck()
    page.reload()
    result = fit(page)
    assert dict(zip(result["features"], result["coefficients"], strict=True))["bmi"] == 1.0
    assert "age" not in result["features"]
    again = server.client.spec(server.client.jobs()[0].id)
    assert again["data"].get("X") == first["data"].get("X")
    assert again.get("nodes") == first.get("nodes")


def test_the_routes_can_be_tried_with_no_internet(page, server):
    sign_in(page, server)
    expect(page.get_by_text("No jobs yet")).to_be_visible()
    page.get_by_role("link", name="API").click()
    page.get_by_text("List Jobs", exact=True).click()
    press(page, "Try it out")
    press(page, "Execute")
    expect(page.locator(".live-responses-table")).to_contain_text('"total": 0')
