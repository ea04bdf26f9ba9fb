"""docs/study.md and examples/study.R, on Ray, at three masked sites that dial out."""

import re
import shutil
import subprocess

import pytest

from tests.cli.test_docs import ROOT, blocks, commands, run
from tests.studies.hospitals import FROM_R, look_up, running_hospitals

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def url():
    with running_hospitals() as url:
        yield url


def test_the_page_matches_r_on_the_pooled_rows(url, tmp_path, monkeypatch):
    monkeypatch.setenv("DFAL_URL", url)
    page = ROOT / "docs/study.md"
    output = run(["sh", "-exc", "\n".join(commands(page))], tmp_path)
    found = {place: look_up(tmp_path, place) for place in FROM_R}
    assert found == pytest.approx(FROM_R, rel=1e-5)
    for job in ("first", "curves", "model", "validation"):
        assert look_up(tmp_path, f"{job}/sums") < 60
    _, *quoted = blocks(page, "text")
    assert set("".join(quoted).splitlines()) <= set(output.splitlines())


def has_r():
    command = ["Rscript", "-e", "library(httr); library(jsonlite)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def test_the_r_script_runs_a_study(url, tmp_path, monkeypatch):
    if not has_r():
        pytest.skip("needs R with httr and jsonlite")
    monkeypatch.setenv("DFAL_URL", url)
    output = run(["Rscript", str(ROOT / "examples/study.R")], tmp_path)
    mean_age = float(re.search(r"^drug +\d+ +(\S+)", output, re.MULTILINE)[1])
    assert mean_age == pytest.approx(FROM_R["first/description/by_group/drug/columns/age/mean"])
    assert "calibration_slope" in output
