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


def control(page, label):
    return page.get_by_label(label, exact=True)


def press(page, name):
    page.get_by_role("button", name=name).click()


def section(page, title):
    return page.get_by_role("region", name=title, exact=True)


def fit(page):
    """Gives the result, as the page offers it for download."""
    press(page, "Fit the model")
    expect(page.get_by_text("converged", exact=True)).to_be_visible()
    return json.loads(downloaded(page, "Result (JSON)"))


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
    page.set_viewport_size({"width": 375, "height": 700})
    fits = page.wait_for_function("() => document.documentElement.scrollWidth <= 375")
    page.set_viewport_size({"width": 1280, "height": 800})
    return fits
