"""Read the files under deploy/."""

import json
import shlex
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def load(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def load_all(name):
    return list(yaml.safe_load_all((DEPLOY / name).read_text()))


def instructions(keyword):
    """The arguments of each such instruction in the Dockerfile."""
    lines = (DEPLOY / "Dockerfile").read_text().splitlines()
    found = [line.split(maxsplit=1)[1] for line in lines if line.startswith(f"{keyword} ")]
    return [json.loads(text) if text.startswith("[") else shlex.split(text) for text in found]


def image_environment():
    return dict(pair.split("=", 1) for pairs in instructions("ENV") for pair in pairs)
