"""The dependencies that pyproject.toml and workers/pyproject.toml declare."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
FOR_USERS = [Requirement(line) for line in (*PROJECT["dependencies"], *EXTRAS["aws"])]
SITE_PROJECT = tomllib.loads((ROOT / "workers/pyproject.toml").read_text())["project"]
FOR_SITES = [Requirement(line) for line in SITE_PROJECT["dependencies"]]
FOR_BUCKETS = [Requirement(line) for line in SITE_PROJECT["optional-dependencies"]["buckets"]]


def lower_bound(requirement):
    bounds = (Version(one.version) for one in requirement.specifier if one.operator == ">=")
    return next(bounds, None)
