import json
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from tests.models.studies import lasso, spec_of, study
from tests.service.harness import endless_spec, lasso_spec, rows

expect = pytest.importorskip("playwright.sync_api").expect

MARKUP = '<a href="#x">a</a><img src=x onerror=alert(1)>'
POINTS = "document.getElementById('progress').data?.[1].x.length ?? 0"


def sign_in(page, server, address=""):
    page.goto(f"{server.url}/{address}")
    page.get_by_label("Token").fill("open sesame")
    page.keyboard.press("Enter")


def site_files(first_column):
    table = np.column_stack(rows())
    header = '"{}",b,c,d,e,y\n'.format(first_column.replace('"', '""'))
    return [
        {
            "name": f"{name}.csv",
            "mimeType": "text/csv",
            "buffer": (header + "\n".join(",".join(map(str, row)) for row in table[i::3])).encode(),
        }
        for i, name in enumerate(["north", "<b>east", "south"])
    ]


def fits_a_phone(page):
    page.set_viewport_size({"width": 375, "height": 700})
    return page.wait_for_function("() => document.documentElement.scrollWidth <= 375")


def test_from_files_to_a_downloaded_model_with_names_staying_text(page, server):
    page.goto(server.url)
    page.get_by_label("Token").fill("guess")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_have_text("That token is wrong.")
    sign_in(page, server)
    expect(page.get_by_text("No jobs yet")).to_be_visible()

    page.get_by_role("link", name="New job").first.click()
    page.locator("input[type=file]").set_input_files(site_files(MARKUP))
    page.get_by_label("Target column").select_option("y")
    page.get_by_label("Job name").fill(MARKUP)
    page.get_by_role("button", name="Fit the model").click()
    expect(page.get_by_text("converged", exact=True)).to_be_visible()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    expect(page.locator(".js-plotly-plot")).to_have_count(4)
    expect(page.locator(".network text")).to_have_text(["north", "<b>east", "south"])
    expect(page.locator(".ytick").filter(has_text="<a href")).to_have_count(1)
    expect(page.locator("main img, main b, main svg a")).to_have_count(0)

    with page.expect_download() as saving:
        page.get_by_role("button", name="Result (JSON)").click()
    result, (X, y) = json.loads(Path(saving.value.path()).read_text()), rows()
    pooled = Lasso(alpha=result["weight"]).fit(X / X.std(axis=0), y).coef_ / X.std(axis=0)
    shown = page.get_by_role("row").filter(has_text=MARKUP).get_by_role("cell").last.inner_text()
    assert float(shown) == pytest.approx(pooled[0], abs=1e-2)
    assert fits_a_phone(page)

    page.get_by_role("link", name="Jobs").click()
    page.get_by_role("link", name=MARKUP).click()
    page.on("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Delete").click()
    expect(page.get_by_text("No jobs yet")).to_be_visible()


def test_the_plot_moves_until_the_job_is_cancelled(page, server):
    spec = endless_spec()
    spec["nodes"][0]["delay"] = 0.02
    job_id = server.client.submit(spec).id
    sign_in(page, server, f"#/jobs/{job_id}")
    expect(page.get_by_text("3 working")).to_be_visible()
    drawn = page.wait_for_function(f"() => {POINTS}").json_value()
    page.wait_for_function(f"() => ({POINTS}) > {drawn + 2}")
    page.get_by_role("button", name="Cancel").click()
    expect(page.get_by_text("3 stopped")).to_be_visible()
    expect(page.get_by_text("cancelled", exact=True)).to_be_visible()
    assert server.client.job(job_id).state == "cancelled"


def test_a_run_that_cannot_go_on_is_shown_with_its_reason(page, server, monkeypatch):
    result = server.client.solve(lasso_spec())
    sign_in(page, server)
    for status, shown in {"stalled": "not converged", "no_optimum": "no optimum"}.items():
        ended = result.model_copy(update={"status": status, "warnings": [f"why {status}"]})
        monkeypatch.setattr("dfal.jobs.runner.run", lambda *_, ended=ended: ended)
        job = server.ended(server.client.submit(lasso_spec()).id)
        page.goto(f"{server.url}/#/jobs/{job.id}")
        expect(page.get_by_text(f"why {status}")).to_be_visible()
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


def test_an_example_runs_and_errors_are_shown(page, server):
    sign_in(page, server, "#/new")
    page.locator("input[type=file]").set_input_files(site_files("a")[:1])
    page.get_by_text("Edit the spec").click()
    spec = page.get_by_label("Spec").input_value()
    page.get_by_label("Spec").fill(spec.replace('"penalties"', '"penalty"'))
    page.get_by_role("button", name="Fit the model").click()
    expect(page.get_by_text("did you mean 'penalties'")).to_be_visible()
    assert fits_a_phone(page)
    page.get_by_label("Spec").fill(spec.replace('"target": "y"', '"target": "z"'))
    page.get_by_role("button", name="Fit the model").click()
    expect(page.get_by_role("alert").filter(has_text="'z'")).to_be_visible()

    page.get_by_role("link", name="New job").click()
    page.get_by_role("button", name="diabetes").click()
    expect(page.get_by_role("cell", name="bmi")).to_be_visible()
