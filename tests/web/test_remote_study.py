"""docs/study.md by the page's controls: by keyboard alone, at a phone's width, on masked sites."""

import csv
import io
import os
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.studies.hospitals import FROM_R, look_up, running_hospitals
from tests.web.conftest import watched_page
from tests.web.visiting import control, expect, section, settle, tab_to

HOSPITALS = ["harbour", "hills", "lakeside"]
PHONE = {"width": 375, "height": 700}


class Typist:
    """Reaches each control by the Tab key, and checks that each view fits the screen."""

    def __init__(self, page, folder):
        self.page = page
        self.folder = folder

    def press(self, target, key="Enter"):
        tab_to(self.page, target)
        self.page.keyboard.press(key)

    def follow(self, link):
        self.press(self.page.get_by_role("link", name=link, exact=True).first)

    def unfold(self, title):
        self.press(self.page.locator("summary").filter(has_text=title))

    def tick(self, label):
        self.press(control(self.page, label), "Space")
        settle(self.page)

    def type(self, label, text):
        """In a list, that picks the entry which begins so."""
        tab_to(self.page, control(self.page, label))
        self.page.keyboard.type(text)
        self.page.keyboard.press("Tab")
        settle(self.page)

    def save(self, button):
        with self.page.expect_download() as saving:
            self.press(self.page.get_by_role("button", name=button))
        return Path(saving.value.path()).read_text("utf-8")

    def run(self, button, name):
        self.look(f"{name}-form")
        self.press(self.page.get_by_role("button", name=button))
        self.page.locator(".badge.good, .badge.bad").first.wait_for()
        expect(self.page.get_by_role("alert")).to_have_count(0)
        (self.folder / f"{name}.json").write_text(self.save("Result (JSON)"))
        self.page.get_by_role("button", name="Save as CSV").first.wait_for()
        self.look(name)

    def look(self, name):
        expect(self.page.locator(".plot:not(.js-plotly-plot)")).to_have_count(0)
        assert self.page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        if screenshots := os.environ.get("DFAL_SCREENSHOTS"):
            for size in ({"width": 1280, "height": 800}, PHONE):
                self.page.set_viewport_size(size)
                self.page.wait_for_timeout(500)
                self.page.screenshot(
                    path=f"{screenshots}/{name}-{size['width']}.png", full_page=True
                )


def words_in(svg):
    picture = ElementTree.fromstring(svg)
    assert picture.tag == "{http://www.w3.org/2000/svg}svg"
    return {"".join(text.itertext()) for text in picture.iterfind(".//{*}text")}


def test_from_the_first_table_to_a_saved_report(browser, tmp_path):
    with running_hospitals() as url, watched_page(browser, url, tmp_path.as_uri()) as page:
        page.set_viewport_size(PHONE)
        page.goto(url)
        typist = Typist(page, tmp_path)
        typist.follow("Sites")
        expect(page.get_by_text("connected", exact=True)).to_have_count(3)
        expect(page.get_by_role("cell", name="later and trial")).to_have_count(3)
        typist.look("sites")

        typist.follow("New job")
        for name in HOSPITALS:
            typist.tick(f"{name}: trial")
        typist.type("What to find", "A f")
        typist.type("Groups", "arm")
        typist.run("Make the table", "first")
        table = list(csv.reader(io.StringIO(typist.save("Save as CSV"))))
        assert table[0][2:5] == ["overall", "drug", "placebo"]
        assert table[1][2:5] == ["540", "302", "238"]

        typist.follow("Edit and rerun")
        settle(page)
        typist.type("What to find", "S")
        typist.type("Outcome", "months")
        typist.type("Event", "died")
        typist.type("Times to report", "12, 24, 36")
        typist.run("Draw the curves", "curves")
        assert {"drug", "placebo", "302"} <= words_in(typist.save("Save as SVG: Survival curves"))

        typist.follow("Edit and rerun")
        settle(page)
        typist.press(control(page, "What to find"), "End")
        settle(page)
        typist.press(page.get_by_label("Prediction"), "ArrowRight")
        typist.tick("Test whole terms")
        typist.tick("Compare the sites")
        typist.unfold("More options")
        typist.type("Times for absolute risks", "24")
        typist.type("Reference level of arm", "placebo")
        typist.unfold("Cohort, new columns and formula")
        typist.type("Keep the rows where", "age >= 55")
        typist.type("Formula", "Surv(months, died) ~ arm + age + stage")
        typist.type("Purpose", "Does the drug lengthen survival?")
        typist.run("Fit the model", "model")
        expect(section(page, "The model")).to_contain_text("meet the condition age >= 55")
        expect(section(page, "The model")).to_contain_text(re.compile(r"Events\d{3}"))
        forest = typist.save("Save as SVG: Each site's estimate of arm=drug")
        assert {*HOSPITALS, "random effects"} <= words_in(forest)
        (report := tmp_path / "report.html").write_text(typist.save("Report (HTML)"), "utf-8")

        typist.follow("Validate")
        for name in HOSPITALS:
            typist.tick(f"{name}: later")
        typist.run("Validate the model", "validation")
        assert words_in(typist.save("Save as SVG: Calibration"))

        page.goto(report.as_uri())
        expect(section(page, "Estimates")).to_contain_text("0.502 to 0.838")
        assert typist.save("Save as SVG: Each site's estimate of arm=drug").startswith("<svg")
        typist.look("report")

    expected = {place: value for place, value in FROM_R.items() if not place.startswith("risks")}
    found = {place: look_up(tmp_path, place) for place in expected}
    assert found == pytest.approx(expected, rel=1e-5)
