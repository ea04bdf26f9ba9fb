import shutil
from contextlib import contextmanager

import pytest

from tests.service.harness import ThreadServer

PATIENCE = 90_000
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@pytest.fixture(scope="module")
def browser():
    sync_api = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("'chromium' is not on the PATH")
    sync_api.expect.set_options(timeout=PATIENCE)
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        yield browser
        browser.close()


@pytest.fixture
def backend(ray_backend):
    """A module that is about the page alone gives None, and its jobs run in this process."""
    return ray_backend


@pytest.fixture
def server(browser, tmp_path, backend):
    server = ThreadServer(tmp_path, backend, token="open sesame")
    yield server
    server.stop()


@pytest.fixture
def page(browser, server):
    with watched_page(browser, server.url, server.data.parent.as_uri()) as page:
        yield page


@contextmanager
def watched_page(browser, *own):
    """Fails the test on a script error, a blocked resource or a request to anywhere else."""
    page = browser.new_page(viewport={"width": 1280, "height": 800})
    page.set_default_timeout(PATIENCE)
    faults, requests = [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
    page.on("request", lambda request: requests.append(request.url))
    yield page
    page.close()
    assert faults == []
    own = ("data:", "null/", *own)
    assert [url for url in requests if not url.removeprefix("blob:").startswith(own)] == []
