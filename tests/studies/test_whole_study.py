"""docs/study.md and examples/study.R, on Ray, at three masked sites that dial out."""

import json
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.test_docs import ROOT, blocks, commands, run

pytestmark = pytest.mark.long

FROM_R = json.loads(Path(__file__).with_name("pooled_study.json").read_text())


@pytest.fixture(scope="module")
def url():
    command = [sys.executable, str(ROOT / "examples/hospitals.py")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as hospitals:
        try:
            ready = next(line for line in hospitals.stdout if "DFAL_URL=" in line)
            yield ready.partition("=")[2].strip()
        finally:
            hospitals.send_signal(signal.SIGTERM)
            hospitals.communicate()


def look_up(folder, place):
    file, *keys = place.split("/")
    value = json.loads((folder / f"{file}.json").read_text())
    for key in keys:
        value = value[int(key) if isinstance(value, list) else key]
    return value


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
