"""Signing in, outages, refusals, lists and results, as the page shows them."""

import csv
import io
import json
import queue
import re

import pytest

from dfal_api.cli import main
from tests.models.studies import lasso, spec_of, study
from tests.service.harness import ThreadServer, lasso_spec, rows
from tests.web.visiting import (
    add_files,
    as_file,
    choose_files,
    control,
    downloaded,
    enter,
    expect,
    fit,
    fits_a_phone,
    press,
    section,
    sign_in,
    spec_shown,
)

OUTAGE = "The service does not answer. Trying again…"


@pytest.fixture
def backend():
    return None


def offer_tables(server, sizes, **policy):
    for name, size in sizes.items():
        frame = study("squared", size)[["age", "dose", "y"]]
        frame.to_csv(server.data / f"{name}.csv", index=False)
    tables = {name: {"path": f"{name}.csv"} for name in sizes}
    (server.data / "dfal-policy.yaml").write_text(json.dumps({"tables": tables} | policy))


def tick_tables(page, server, names):
    sign_in(page, server, "#/new")
    for name in names:
        control(page, name).check()


def a_file():
    return as_file("north.csv", study("squared")[["age", "dose", "y"]].to_csv(index=False))


def test_a_user_sees_who_is_signed_in_and_signs_out(browser, tmp_path):
    server = ThreadServer(tmp_path, named_tokens={"ada": "open sesame"})
    page = browser.new_page()
    try:
        sign_in(page, server, "#/new")
        expect(page.get_by_text("Signed in as ada")).to_be_visible()
        add_files(page, a_file())
        press(page, "Sign out")
        expect(page.get_by_role("heading", name="Sign in")).to_be_visible()
        expect(page.get_by_text("Signed in as")).to_be_hidden()
        expect(page.get_by_role("alert")).to_have_count(0)
        assert page.evaluate("sessionStorage.length") == 0
    finally:
        page.close()
        server.stop()


def test_every_view_recovers_from_an_outage(page, server):
    job = server.ended(server.client.submit(lasso_spec()).id)
    sign_in(page, server)
    page.get_by_role("link", name=job.name).wait_for()
    views = {
        "new": "Or run an example",
        "uploads": "No uploads",
        "sites": "No job waits for an owner.",
        f"jobs/{job.id}": "Certificate",
        f"jobs/{job.id}/edit": "This starts a new job.",
    }
    for address, text in views.items():
        page.route("**/v1/**", lambda route: route.abort())
        page.goto(f"{server.url}/#/{address}")
        expect(page.get_by_text(OUTAGE)).to_be_visible()
        page.unroute("**/v1/**")
        expect(page.get_by_text(text)).to_be_visible()
        expect(page.get_by_text(OUTAGE)).to_have_count(0)


def test_a_notice_of_what_has_passed_goes_and_a_stage_reads_well(page, server, monkeypatch):
    def run(spec, backend, control):
        while event := events.get():
            control.on_event(*event)
        raise MemoryError

    events = queue.Queue()
    monkeypatch.setattr("dfal.jobs.runner.run_any", run)
    job = server.client.submit(lasso_spec())
    figures = dict.fromkeys(["round", "outer_iteration", "messages", "bytes", "seconds"], 1)
    figures |= dict.fromkeys(["objective", "gap", "consensus_violation"])
    try:
        sign_in(page, server, f"#/jobs/{job.id}")
        notice = {"kind": "suspended", "message": "the service is stopping", "nodes": []}
        events.put(("notice", notice))
        expect(page.get_by_text("The service is stopping")).to_be_visible()
        events.put(("progress", figures | {"stage": "finding the largest weight"}))
        expect(page.get_by_text("Finding the largest weight", exact=True)).to_be_visible()
        expect(page.get_by_text("The service is stopping")).to_have_count(0)
    finally:
        events.put(None)


@pytest.mark.parametrize("button", ["Fit the model", "diabetes"])
def test_a_second_try_makes_no_second_job(page, server, button):
    def lose_the_answer(route):
        route.fetch()
        route.abort()

    sign_in(page, server, "#/new")
    if button == "Fit the model":
        add_files(page, a_file())
    page.route("**/v1/jobs", lose_the_answer, times=1)
    press(page, button)
    expect(page.get_by_role("alert")).to_contain_text("The service does not answer.")
    press(page, button)
    expect(page.get_by_text("converged", exact=True)).to_be_visible()
    assert len(server.client.jobs()) == 1


def test_the_form_keeps_to_the_sites_limits(page, server):
    offer_tables(server, {"north": 90, "south": 90}, folds=3, share="scales")
    tick_tables(page, server, ["north", "south"])
    expect(control(page, "Folds")).to_have_value("3")
    enter(page, "Folds", "4")
    press(page, "Fit the model")
    expect(page.get_by_role("alert")).to_have_text("The sites allow at most 3 folds.")
    expect(control(page, "Folds")).to_be_focused()
    control(page, "What to find").select_option("Survival curves")
    press(page, "Draw the curves")
    expect(page.get_by_role("alert")).to_contain_text("no event times")
    control(page, "What to find").select_option("A model")
    page.get_by_label("Estimating effects").check()
    assert spec_shown(page)["solver"] == {"share": "scales"}
    assert server.client.jobs() == []
    assert fit(page)["site_rows"] == {"north": 90, "south": 90}


def test_advice_on_folds_names_a_control_that_can_follow_it(page, server):
    offer_tables(server, {"north": 15, "south": 90})
    tick_tables(page, server, ["north", "south"])
    press(page, "Fit the model")
    page.get_by_text("failed", exact=True).wait_for()
    page.get_by_role("link", name="Edit and rerun").click()
    advice = "set “Choose its weight” to “By leaving one site out”"
    expect(page.get_by_role("alert")).to_contain_text(advice)
    expect(control(page, "Choose its weight")).to_be_focused()
    control(page, "Choose its weight").select_option("By leaving one site out")
    fit(page)
    expect(section(page, "The model")).to_contain_text("each of the 2 sites is left out in turn")


def test_a_job_is_shown_to_wait_for_an_owner(page, server, capsys):
    offer_tables(server, {"north": 90}, approval="all")
    tick_tables(page, server, ["north"])
    expect(page.get_by_text("Every job waits for approval.")).to_be_visible()
    enter(page, "Purpose", "Dosing in the elderly")
    press(page, "Fit the model")
    expect(page.get_by_text("Waiting for the sites' owners")).to_be_visible()
    page.get_by_role("link", name="Sites").click()
    expect(section(page, "Connections")).to_contain_text("north")
    waiting = section(page, "Waiting for approval")
    request = re.search(r"dfal policy approve (\w+)", waiting.get_by_role("listitem").inner_text())
    assert fits_a_phone(page)
    waiting.get_by_role("link").click()
    expect(page.get_by_text("awaits approval")).to_be_visible()
    assert main(["policy", "pending", str(server.data)]) == 0
    assert "Dosing in the elderly" in capsys.readouterr().out
    assert main(["policy", "approve", request[1], str(server.data)]) == 0
    expect(page.get_by_text("converged", exact=True)).to_be_visible()
    expect(page.get_by_text("dfal policy approve")).to_have_count(0)


def test_the_list_keeps_its_filter_and_never_passes_its_end(page, server):
    def answer(route):
        offset = int(re.search(r"offset=(\d+)|$", route.request.url)[1] or 0)
        route.fulfill(json={"jobs": listed[offset : offset + 50], "total": len(listed)})

    job = server.ended(server.client.submit(lasso_spec()).id).model_dump(mode="json")
    listed = [job | {"id": f"job{k}"} for k in range(101)]
    page.route(re.compile(r"/v1/jobs\?"), answer)
    sign_in(page, server)
    control(page, "Search the jobs").fill("lasso")
    control(page, "State").select_option("Finished")
    for shown in ("51 to 100 of 101", "101 to 101 of 101"):
        press(page, "Older")
        expect(page.get_by_text(shown)).to_be_visible()
    page.get_by_role("link", name="Uploads").click()
    listed.pop()
    page.go_back()
    expect(page.get_by_text("51 to 100 of 100 jobs")).to_be_visible()
    expect(control(page, "Search the jobs")).to_have_value("lasso")
    expect(control(page, "State")).to_have_value("Finished")


def test_predictions_are_tied_to_their_rows_and_a_changed_file_is_named(page, server, tmp_path):
    job = server.client.submit(spec_of(study("squared"), "squared", inference="model"))
    new = tmp_path / "new.csv"
    new.write_text("id,age,dose,ward\n007,50,1,a\n\n008,,2,b\n009,70,3,c\n")
    sign_in(page, server, f"#/jobs/{job.id}")
    section(page, "Predict").get_by_text("How the file is read").click()
    control(page, "Rows with missing values").select_option("Give the row no prediction")
    control(page, "Add 95% intervals").check()
    control(page, "Identifier").fill("id")
    control(page, "Identifier").blur()
    choose_files(page, new)
    lines = list(csv.reader(io.StringIO(downloaded(page, "Predictions (CSV)"))))
    assert lines[0] == ["line", "id", "prediction", "lower", "upper"]
    assert [line[:2] for line in lines[1:]] == [["2", "007"], ["4", "008"], ["5", "009"]]
    assert [bool(line[2]) for line in lines[1:]] == [True, False, True]

    new.write_text("id,age,dose,ward\n")
    press(page, "Predictions (CSV)")
    expect(page.get_by_role("alert")).to_contain_text("new.csv has changed since you chose it.")


def test_a_wide_model_lists_its_nonzero_terms_first(page, server):
    X, y = rows()
    wide = [[0.001 * (i * k % 7) for k in range(100)] + list(row) for i, row in enumerate(X)]
    spec = {"data": {"X": wide, "y": list(y)}, "loss": {"type": "squared"}}
    job = server.client.submit(spec | {"penalties": [{"type": "l1", "weight": 0.1}]})
    sign_in(page, server, f"#/jobs/{job.id}")
    terms = section(page, "Coefficients").locator("td:first-child")
    expect(terms.nth(1)).to_have_text("101")


def test_the_model_card_has_weights_events_and_baselines(page, server):
    frame = study("cox")
    job = server.client.submit(spec_of(frame, "cox", {"weights": "w"}, **lasso()))
    sign_in(page, server, f"#/jobs/{job.id}")
    for fact in ("Row weightsw", f"Events{frame.died.sum():.0f}", "hazardone for each site"):
        expect(section(page, "The model")).to_contain_text(fact)
