"""After any edits, the spec says what the form shows, and no choice has gone without a word."""

import json
import os
import random

import numpy as np
import pandas as pd
import pytest

from tests.web.visiting import (
    add_files,
    as_file,
    control,
    enter,
    settle,
    sign_in,
    spec_shown,
)

NAMES = ["age", "dose", "ward", "sex", "died", "y"]
SEEDS = range(int(os.environ.get("DFAL_FORM_SEEDS", "3")))
LOSSES = {"Least": "squared", "Logistic": "logistic", "Cox": "cox", "Poisson": "poisson"}
KINDS = {"A model": "fit", "A first table": "describe", "Survival curves": "survival"}
FORMULAS = {"y ~ log(age) + ward": {"age", "ward"}, "Surv(y, died) ~ sex * age": {"sex", "age"}}
ROLES = {"Outcome": "target", "Event": "event", "Exposure": "exposure", "Row weights": "weights"}

READ_THE_FORM = """() => {
  const all = (selector) => [...document.querySelectorAll(`main ${selector}`)];
  const value = (node) => node.tagName === "SELECT" ? node.selectedOptions[0].text : node.value;
  const named = (start) => Object.fromEntries(all(`[aria-label^="${start}"]`).map(
    (node) => [node.ariaLabel.slice(start.length), value(node)]));
  const fields = all("label[for]").map((label) => [label.textContent, value(label.control)]);
  return {
    fields: Object.fromEntries(fields),
    columns: all(".columns .tick").map((label) => label.textContent),
    ticked: all(".columns .tick:has(:checked)").map((label) => label.textContent),
    kinds: named("Treat "),
    references: named("Reference level of "),
    sites: Object.values(named("Name of site ")),
    changes: all('[aria-label="What changed"]').map((node) => node.innerText).join(""),
    unreadable: all("td .banner.bad").length > 0,
  };
}"""


@pytest.fixture
def backend():
    return None


def some_file(chance):
    numbers = np.random.default_rng(chance.randrange(3))
    frame = pd.DataFrame({"age": numbers.normal(60, 9, 30), "dose": numbers.gamma(2, size=30)})
    frame = frame.round(2).assign(ward=np.arange(30) % 3, sex=numbers.choice(["f", "m"], 30))
    frame = frame.assign(died=np.arange(30) % 2, y=numbers.gamma(3, size=30).round(2))
    layouts = [frame, frame, frame[NAMES[::-1]], frame.assign(pulse=frame.age + 1)]
    layouts += [frame.drop(columns=chance.choice(NAMES)), frame.rename(columns={"dose": "dosis"})]
    text = chance.choice(layouts).to_csv(index=False)
    if chance.random() < 0.2:
        text = frame.to_csv(index=False, header=False)
    return as_file(f"{chance.choice(['north', 'south', 'east'])}.csv", text)


class Visitor:
    def __init__(self, page, seed):
        self.page = page
        self.chance = random.Random(seed)

    def any_of(self, locator):
        return self.chance.choice(locator.all() or [None])

    def add_a_file(self):
        add_files(self.page, some_file(self.chance))

    def mend_or_remove_a_file(self):
        starts = "Remove", "It is called", "Undo", "Replace the file"
        if button := self.any_of(self.page.get_by_role("button", name=self.chance.choice(starts))):
            button.click()

    def name_the_columns(self):
        if box := self.any_of(control(self.page, "Column names")):
            box.fill(", ".join(self.chance.choice([NAMES, NAMES, "abcdef", NAMES[:3]])))
            box.blur()

    def reload(self):
        self.page.reload()

    def tick(self):
        if box := self.any_of(self.page.locator(".columns .tick input:enabled")):
            box.click()

    def pick(self):
        label = self.chance.choice([*ROLES, "Outcome", "Groups", "Treat ", "Reference level of "])
        lists = self.page.get_by_label(label).and_(self.page.locator("select:visible"))
        if chosen := self.any_of(lists):
            chosen.select_option(index=self.chance.randrange(chosen.locator("option").count()))

    def change_the_analysis(self):
        label, words = self.chance.choice([("Kind of model", LOSSES), ("What to find", KINDS)])
        if chosen := self.any_of(control(self.page, label)):
            word = self.chance.choice(list(words))
            titles = chosen.locator("option").all_inner_texts()
            chosen.select_option(next(title for title in titles if title.startswith(word)))

    def type(self):
        texts = {
            "Values that mean missing": ["-9", "-9, 99", ""],
            "Lines to skip": ["5", "3, 7", ""],
            "Keep the rows where": ["age > 50", "age >", ""],
            "New columns, one on each line": ["old = age > 65", ""],
            "Formula": [*FORMULAS, "", ""],
        }
        label = self.chance.choice(list(texts))
        if control(self.page, label).count():
            enter(self.page, label, self.chance.choice(texts[label]))


def shown(page):
    settle(page)
    page.evaluate("document.querySelectorAll('details').forEach((each) => (each.open = true))")
    return page.evaluate(READ_THE_FORM)


def assert_spec_says(spec, form):
    fields = {label: text for label, text in form["fields"].items() if text not in ("", "None")}
    data = spec["data"]
    assert [node["name"] for node in spec["nodes"]] == form["sites"]
    assert spec.get("kind", "fit") == KINDS[fields["What to find"]]
    assert spec.get("by") == fields.get("Groups")
    assert spec.get("loss", {}).get("type") == LOSSES.get(
        fields.get("Kind of model", "-").split()[0]
    )
    assert data.get("where") == fields.get("Keep the rows where")
    assert "\n".join(data.get("derive", [])) == fields.get("New columns, one on each line", "")
    assert data.get("formula") == fields.get("Formula")
    for node in spec["nodes"]:
        own = data | node["data"]
        markers = ", ".join(map(str, own.get("missing_values", [])))
        assert markers == fields.get("Values that mean missing", "")
        if "Lines to skip" in fields:
            lines = [line for line in own["skip_lines"] if line != 1]
            assert ", ".join(map(str, lines)) == fields["Lines to skip"]
    if form["unreadable"] or not form["columns"]:
        return
    if "formula" in data:
        assert "features" not in data
        assert set(form["ticked"]) <= FORMULAS[data["formula"]]
        return
    for label, key in ROLES.items():
        assert data.get(key, "Choose…") == fields.get(label, "Choose…"), label
    assert sorted(data["features"]) == sorted(form["ticked"])
    assert sorted(data.get("categorical", [])) == sorted(categories(form))
    levels = {name: text for name, text in form["references"].items() if "level" not in text}
    assert {name: str(level) for name, level in data.get("reference", {}).items()} == levels


def categories(form):
    return {name[: -len(" as")] for name, kind in form["kinds"].items() if kind == "Category"}


def assert_nothing_is_lost_in_silence(before, after, may_be_renamed):
    """Of the columns that are still there, and of those that have gone."""
    stayed = set(before["columns"]) & set(after["columns"])
    roles = {after["fields"].get(label) for label in (*ROLES, "Groups")}
    for name in stayed - roles:
        assert (name in before["ticked"]) <= (name in after["ticked"]), name
        assert (name in categories(before)) <= (name in categories(after)), name
    for label in ("Outcome", "Event"):
        name = before["fields"].get(label)
        if name in stayed:
            assert after["fields"][label] == name
    if not may_be_renamed:
        chosen = {*before["ticked"], before["fields"].get("Outcome")} & set(before["columns"])
        assert all(name in after["changes"] for name in chosen - stayed)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_edits(page, server, seed):
    def refuse(route):
        sent.append(json.loads(route.request.post_data))
        route.fulfill(status=422, json={"detail": "only a test"})

    sent = []
    page.route("**/v1/jobs", refuse)
    sign_in(page, server, "#/new")
    visitor = Visitor(page, seed)
    of_data = [visitor.add_a_file, visitor.name_the_columns, visitor.reload]
    of_data += 3 * [visitor.mend_or_remove_a_file]
    of_choices = [visitor.tick, visitor.pick, visitor.pick, visitor.change_the_analysis]
    form = shown(page)
    has_chosen = False
    for _ in range(40):
        edit = visitor.chance.choice([*of_data, *of_choices, visitor.type, visitor.type])
        if not form["sites"]:
            edit = visitor.add_a_file
        before = form
        edit()
        form = shown(page)
        if not form["sites"]:
            continue
        assert_spec_says(spec_shown(page), form)
        has_chosen |= edit in of_choices and form["ticked"] != before["ticked"]
        is_readable = before["columns"] and not (before["unreadable"] or form["unreadable"])
        if edit in of_data and has_chosen and is_readable and not form["fields"].get("Formula"):
            renames = edit == visitor.name_the_columns or form["sites"] == before["sites"]
            assert_nothing_is_lost_in_silence(before, form, may_be_renamed=renames)
        if visitor.chance.random() < 0.3:
            sent.clear()
            page.locator(".finish button").click()
            page.locator(".finish button:not([aria-disabled])").wait_for()
            assert sent in ([], [spec_shown(page)])
            assert page.get_by_role("alert").count()
