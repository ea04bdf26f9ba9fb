"""The commands and code in the README and the docs do what they say."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from dfal_api.cli import build_parser

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# These need no service, cluster or installation, so they run from top to bottom.
RUNNABLE = {
    "README.md": [],
    "docs/reference/cli.md": [],
    "docs/researcher.md": [],
    "docs/reference/files.md": ["a.csv", "b.csv", "trial.yaml"],
    "docs/owner.md": [],
    "docs/reference/python.md": [],
    "docs/analyst.md": [],
}
# The demo and the service have tests of their own, and the suite is itself `make test`.
RUN_ELSEWHERE = ("make ", ". .venv", "dfal serve", "dfal submit")


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    return [text for language, text in found if language in languages]


def commands(page):
    return "".join(blocks(page, "sh", "bash")).replace("\\\n", " ").splitlines()


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.long
@pytest.mark.parametrize("name", RUNNABLE)
def test_a_page_runs_from_top_to_bottom(name, tmp_path):
    page = ROOT / name
    for file, text in zip(RUNNABLE[name], blocks(page, "csv", "yaml"), strict=True):
        (tmp_path / file).write_text(text, "utf-8")
    script = "\n".join(line for line in commands(page) if not line.startswith(RUN_ELSEWHERE))
    output = run(["sh", "-exc", script], tmp_path)
    output += run([sys.executable, "-c", "\n".join(blocks(page, "python"))], tmp_path)
    assert output
    if name == "docs/analyst.md":
        assert set("".join(blocks(page, "text")).splitlines()) <= set(output.splitlines())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_exists_with_those_flags(page):
    for line in commands(page):
        if found := re.match(r"\s*(?:[A-Z_]+=\S+ )*dfal ([^|&;>$<]*)($|[|&;>])", line):
            words = shlex.split(found[1], comments=True)
            assert "--help" in words or callable(build_parser().parse_args(words).run)
        elif line.startswith("make "):
            run(["make", "--dry-run", *shlex.split(line, comments=True)[1:]], ROOT)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_manual_stays_short():
    assert sum(len(page.read_text("utf-8").split()) for page in PAGES) <= 27_000


@pytest.mark.long
@pytest.mark.parametrize("demo", ["demo.py", "demo_sites.py"])
def test_a_demo_agrees_with_the_pooled_fit(demo, tmp_path):
    output = run([sys.executable, str(ROOT / "examples" / demo)], tmp_path)
    assert "The two models agree." in output
    assert not list(tmp_path.iterdir())
