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


def build_steps(dockerfile="Dockerfile"):
    """The Dockerfile's instructions in order, each as its keyword and the rest of its text."""
    lines = (DEPLOY / dockerfile).read_text().replace("\\\n", " ").splitlines()
    return [line.split(maxsplit=1) for line in lines if line and not line.startswith("#")]


def instructions(keyword, dockerfile="Dockerfile"):
    """The arguments of each such instruction in the Dockerfile."""
    found = [text for word, text in build_steps(dockerfile) if word == keyword]
    return [json.loads(text) if text.startswith("[") else shlex.split(text) for text in found]


def image_environment():
    return dict(pair.split("=", 1) for pairs in instructions("ENV") for pair in pairs)
