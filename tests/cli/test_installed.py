"""Installed outside the checkout, the package is whole: an example runs on Ray."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check", "-q"]


def run(folder, *command):
    environment = {
        name: value
        for name, value in os.environ.items()
        if name not in ("PYTHONPATH", "RAY_ADDRESS") and not name.startswith("GIT_")
    }
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wheel(folder):
    run(folder, sys.executable, "-m", "pip", "wheel", *OFFLINE, ROOT)
    return next(folder.glob("dfal-*.whl"))


def git_url(folder):
    if shutil.which("git") is None:
        pytest.skip("git is not installed")
    repository = folder / "repository"
    for name in ("workers", "service", "api"):
        shutil.copytree(
            ROOT / name, repository / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, repository)
    run(repository, "git", "init")
    run(repository, "git", "add", ".")
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    run(repository, "git", *identity, "commit", "--no-verify", "--no-gpg-sign", "-m", "Copy")
    return f"git+{repository.as_uri()}"


@pytest.mark.long
@pytest.mark.parametrize("origin", [wheel, git_url])
def test_an_installed_copy_solves_its_example_on_ray(origin, tmp_path):
    run(tmp_path, sys.executable, "-m", "venv", "--without-pip", "env")
    python, dfal = tmp_path / "env/bin/python", tmp_path / "env/bin/dfal"
    # This lends the dependencies, but not the editable install, which needs its own .pth file.
    packages = next((tmp_path / "env/lib").glob("*/site-packages"))
    (packages / "lent.pth").write_text(sysconfig.get_path("purelib"))
    run(tmp_path, python, "-m", "pip", "install", "--ignore-installed", *OFFLINE, origin(tmp_path))

    where = "import dfal, dfal_api, dfal_workers as w; print(*dfal.__path__, *w.__path__)"
    assert run(tmp_path, python, "-c", where).count(str(packages)) == 2
    served = {path.name for path in (ROOT / "api").rglob("*.*") if path.suffix in (".html", ".js")}
    assert served <= {path.name for path in (packages / "dfal_api").rglob("*.*")}

    run(tmp_path, dfal, "example")
    output = run(tmp_path, dfal, "solve", "diabetes/spec.yaml", "--backend", "ray", "--json")
    assert json.loads(output)["status"] == "converged"
