"""Imports run api → service → workers, and the mathematics knows nothing of Ray or HTTP."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TRANSPORT = {"ray", "fastapi", "starlette", "uvicorn", "httpx"}
FORBIDDEN = {
    "workers/dfal_workers": {"dfal", "dfal_api"},
    "service/dfal": {"dfal_api"},
    "service/dfal/driver": TRANSPORT,
    **{
        f"workers/dfal_workers/{part}": TRANSPORT for part in ("model", "protocol", "site", "steps")
    },
    "workers/dfal_workers/methods": TRANSPORT | {"time"},
}


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports(folder):
    files = list((ROOT / folder).rglob("*.py"))
    assert files
    for file in files:
        nodes = list(ast.walk(ast.parse(file.read_text("utf-8"))))
        names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        names += [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
        assert not {name.partition(".")[0] for name in names} & FORBIDDEN[folder], file


def test_no_two_classes_share_a_name():
    files = [file for part in ("workers", "service", "api") for file in (ROOT / part).rglob("*.py")]
    nodes = [node for file in files for node in ast.parse(file.read_text("utf-8")).body]
    names = [node.name for node in nodes if isinstance(node, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1} == set()
