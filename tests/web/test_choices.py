"""The form keeps what a user chose, or says what it could not keep."""

import numpy as np
import pandas as pd
import pytest

from tests.web.visiting import (
    add_files,
    as_file,
    control,
    enter,
    expect,
    fit,
    press,
    settle,
    sign_in,
    spec_shown,
)


@pytest.fixture
def backend():
    return None


def table(seed, rows=60):
    random = np.random.default_rng(seed)
    columns = {name: random.normal(5, 2, rows).round(2) for name in ("age", "dose", "pulse")}
    frame = pd.DataFrame(columns).assign(ward=random.integers(1, 4, rows))
    frame.insert(0, "y", (5.5 * frame.dose + frame.ward + random.normal(size=rows)).round(2))
    frame.loc[3, "dose"] = -9
    return frame


def file_of(name, frame, **layout):
    return as_file(f"{name}.csv", frame.to_csv(index=False, **layout))


def choose(page, names=("y", "pulse", "ward")):
    outcome, unwanted, category = names
    control(page, "Outcome").select_option(outcome)
    control(page, unwanted).uncheck()
    control(page, f"Treat {category} as").select_option("Category")
    control(page, f"Reference level of {category}").select_option("2")
    control(page, "Rows with missing values").select_option("Drop the row")
    page.get_by_label("Estimating effects").check()
    enter(page, "Values that mean missing", "-9")


def assert_choices_hold(page, frames):
    """In the answer, which is that of least squares on the pooled rows."""
    expect(changes(page)).to_have_count(0)
    result = fit(page)
    pooled = pd.concat(frames).query("dose != -9")
    X = np.c_[pooled.age, pooled.dose, pooled.ward == 1, pooled.ward == 3, np.ones(len(pooled))]
    assert result["features"] == ["age", "dose", "ward=1", "ward=3"]
    assert result["coefficients"] == pytest.approx(np.linalg.lstsq(X, pooled.y)[0][:-1], abs=1e-4)


def changes(page):
    return page.get_by_role("status", name="What changed")


@pytest.fixture
def form(page, server):
    sign_in(page, server, "#/new")
    return page


def test_a_file_that_is_added_later_takes_the_marker_and_changes_no_choice(form):
    add_files(form, file_of("north", table(0)))
    choose(form)
    add_files(form, file_of("south", table(1).assign(extra=np.arange(60) / 7)))
    expect(changes(form)).to_contain_text("New, and not ticked: extra.")
    press(form, "Dismiss")
    assert_choices_hold(form, [table(0), table(1)])


def test_the_only_file_is_replaced(form):
    add_files(form, file_of("north", table(0)))
    choose(form)
    press(form, "Remove north")
    add_files(form, file_of("south", table(1)))
    assert_choices_hold(form, [table(1)])


def test_a_file_is_uploaded_again(form):
    add_files(form, file_of("north", table(0)), file_of("south", table(1)))
    choose(form)
    add_files(form, file_of("north", table(0)), file_of("south", table(2)))
    expect(form.get_by_text("south and south 2 both come from a file")).to_be_visible()
    press(form, "Replace the file of south")
    assert [node["name"] for node in spec_shown(form)["nodes"]] == ["north", "south"]
    assert_choices_hold(form, [table(0), table(2)])


def test_a_lost_choice_is_named_and_comes_back_with_its_column(form):
    add_files(form, file_of("north", table(0)))
    choose(form)
    press(form, "Remove north")
    add_files(form, file_of("other", table(1).drop(columns=["y", "ward"])))
    expect(changes(form)).to_contain_text("There is no column y for the outcome any more.")
    expect(changes(form)).to_contain_text("Ticked, but no longer in the data: ward.")
    press(form, "Fit the model")
    expect(form.get_by_role("alert")).to_have_text("Choose the outcome.")
    press(form, "Remove other")
    form.reload()
    add_files(form, file_of("north", table(0)))
    assert_choices_hold(form, [table(0)])


def test_a_guessed_outcome_does_not_change_without_a_word(form):
    add_files(form, file_of("north", table(0)))
    press(form, "Remove north")
    add_files(form, file_of("south", table(1).drop(columns="ward")))
    expect(changes(form)).to_contain_text("no column ward any more, so the outcome is now pulse")


def test_choices_follow_the_names_of_a_file_without_a_header(form):
    titled = "Exported on Monday\n" + table(0).to_csv(index=False, header=False)
    add_files(form, file_of("north", table(0), header=False))
    choose(form, ("column 1", "column 4", "column 5"))
    enter(form, "Column names", "y, age, dose")
    enter(form, "Column names", "y, age, dose, pulse, ward")
    press(form, "Remove north")
    add_files(form, file_of("south", table(1), header=False), as_file("titled.csv", titled))
    form.get_by_text("How the files are read").click()
    control(form, "Options for").select_option("titled")
    control(form, "There is no header row").check()
    enter(form, "Lines to skip", "1")
    enter(form, "This file's column names", "y, age, dose, pulse, ward")
    expect(form.get_by_text("Read under other column names")).to_have_count(0)
    assert_choices_hold(form, [table(1), table(0)])


@pytest.mark.parametrize("skips_first", [True, False])
def test_renaming_keeps_the_choices_and_the_skipped_lines(form, skips_first):
    south = table(1).rename(columns={"y": "Y value", "dose": "Dose (mg)"})
    add_files(form, file_of("north", table(0)))
    choose(form)
    add_files(form, file_of("south", south))
    form.get_by_text("How the files are read").click()
    if skips_first:
        enter(form, "Lines to skip", "2, 10")
    for name in ("Y value", "Dose (mg)"):
        form.get_by_role("button", name=f"It is called {name} there").first.click()
        settle(form)
    if not skips_first:
        enter(form, "Lines to skip", "2, 10")
    expect(control(form, "Lines to skip")).to_have_value("2, 10")
    assert_choices_hold(form, [table(0).drop([0, 8]), table(1).drop([0, 8])])

    form.get_by_role("link", name="Edit and rerun").click()
    press(form, "Undo the renaming at south")
    assert [node["data"]["skip_lines"] for node in spec_shown(form)["nodes"]] == [[2, 10]] * 2


def test_a_new_file_is_said_not_to_take_over_the_skipped_lines(form):
    add_files(form, file_of("north", table(0)))
    form.get_by_text("How the files are read").click()
    enter(form, "Lines to skip", "5")
    add_files(form, file_of("south", table(1)))
    expect(changes(form)).to_contain_text("south does not take over")
    expect(form.get_by_text("The files differ in this.")).to_be_visible()


def test_a_stray_word_leaves_a_predictor_ticked(form):
    frame = table(0).astype({"age": object}).assign(number=[f"P{k}" for k in range(60)])
    frame.loc[7, "age"] = "refused"
    add_files(form, file_of("north", frame))
    expect(control(form, "age")).to_be_checked()
    expect(form.get_by_text("line 9, column 'age' is not a number")).to_be_visible()
    expect(control(form, "number")).not_to_be_checked()


def test_editing_a_job_starts_from_its_spec_each_time(form, server):
    add_files(form, file_of("north", table(0)), file_of("south", table(1)))
    choose(form)
    fit(form)
    form.get_by_role("link", name="Edit and rerun").click()
    control(form, "age").uncheck()
    form.reload()
    expect(control(form, "age")).not_to_be_checked()
    form.go_back()
    form.get_by_role("link", name="Edit and rerun").click()
    expect(control(form, "age")).to_be_checked()

    south = spec_shown(form)["nodes"][1]["data"]["dataset"]
    server.http.delete(f"/v1/datasets/{south}").raise_for_status()
    press(form, "Fit the model")
    expect(form.get_by_text("south: Its upload has been deleted.")).to_be_visible()
    assert south not in form.locator("main").inner_text()
    add_files(form, file_of("south", table(1)))
    assert_choices_hold(form, [table(0), table(1)])


def test_mistakes_show_as_they_are_typed_and_a_formula_takes_over(form):
    add_files(form, file_of("north", table(0)), file_of("south", table(1)))
    choose(form)
    form.get_by_text("Cohort, new columns and formula").click()
    for label, text, mistake in [
        ("Keep the rows where", "agee > 3", "Position 1: there is no column 'agee'"),
        ("New columns, one on each line", "load = dose *", "'load', position"),
        ("Formula", "y ~ lg(age)", "Position 5"),
    ]:
        control(form, label).press_sequentially(text)
        expect(form.get_by_role("status").filter(has_text=mistake)).to_be_visible()
        expect(control(form, label)).to_be_focused()
        press(form, "Fit the model")
        expect(form.get_by_role("alert")).to_have_text("Mend this mistake first.")
        enter(form, label, "")
    before = spec_shown(form)["data"]
    enter(form, "Keep the rows where", "age > 3")
    enter(form, "New columns, one on each line", "load = dose * pulse")
    expect(control(form, "load")).to_be_checked()
    enter(form, "Formula", "pulse ~ age")
    expect(control(form, "Outcome")).to_have_value("pulse")
    expect(control(form, "load")).not_to_be_checked()
    enter(form, "Formula", "")
    for key in ("target", "categorical", "reference"):
        assert spec_shown(form)["data"][key] == before[key]

    enter(form, "Formula", "y ~ load + I(age^2) + ward")
    result = fit(form)
    rows = pd.concat([table(0), table(1)]).query("dose != -9 and age > 3")
    X = np.c_[rows.dose * rows.pulse, rows.age**2, rows.ward == 1, rows.ward == 3, rows.y * 0 + 1]
    assert result["coefficients"] == pytest.approx(np.linalg.lstsq(X, rows.y)[0][:-1], abs=1e-4)


def test_each_kind_of_job_keeps_its_own_choices(form):
    add_files(form, file_of("north", table(0)), file_of("south", table(1)))
    choose(form)
    for kind in ("A first table", "Survival curves", "A model"):
        control(form, "What to find").select_option(kind)
        settle(form)
    assert_choices_hold(form, [table(0), table(1)])
