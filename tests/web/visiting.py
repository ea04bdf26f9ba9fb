"""What a visitor does on the page, and the files that they bring."""

import json
from pathlib import Path

import pytest

expect = pytest.importorskip("playwright.sync_api").expect

MARKUP = '<a href="#x">a</a><img src=x onerror=alert(1)></script>{{nonce}}'


def sign_in(page, server, address=""):
    page.goto(f"{server.url}/{address}")
    page.get_by_label("Token").fill("open sesame")
    page.keyboard.press("Enter")


def as_file(name, text):
    return {"name": name, "mimeType": "text/csv", "buffer": text.encode()}


def choose_files(page, files):
    page.locator("input[type=file]").set_input_files(files)


def add_files(page, *files):
    choose_files(page, files)
    settle(page)


def control(page, label):
    return page.get_by_label(label, exact=True)


def press(page, name):
    page.get_by_role("button", name=name).click()


def section(page, title):
    return page.get_by_role("region", name=title, exact=True)


def fit(page):
    press(page, "Fit the model")
    return result_shown(page, "converged")


def result_shown(page, state):
    """As the page offers it for download."""
    expect(page.get_by_text(state, exact=True)).to_be_visible()
    return json.loads(downloaded(page, "Result (JSON)"))


def settle(page):
    """Until the form has read what it was given."""
    page.wait_for_function("() => document.querySelector('main > [aria-busy=false]')")


def enter(page, label, text):
    control(page, label).fill(text)
    control(page, label).blur()
    settle(page)


def spec_shown(page):
    settle(page)
    return json.loads(control(page, "Spec").input_value())


def tab_to(page, target):
    target.wait_for()
    for _ in range(120):
        if target.evaluate("node => node === document.activeElement"):
            return
        page.keyboard.press("Tab")
    raise AssertionError(f"the Tab key does not reach {target}")


def downloaded(page, name):
    with page.expect_download() as saving:
        press(page, name)
    return Path(saving.value.path()).read_text("utf-8")


def cells(page, title, term):
    named = page.get_by_role("cell", name=term, exact=True)
    row = section(page, title).get_by_role("row").filter(has=named)
    row.wait_for()
    return row.get_by_role("cell").all_inner_texts()


def fits_a_phone(page):
    usual = page.viewport_size
    page.set_viewport_size({"width": 375, "height": 700})
    fits = page.wait_for_function("() => document.documentElement.scrollWidth <= 375")
    page.set_viewport_size(usual)
    return fits
