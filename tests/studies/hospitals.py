"""The three hospitals of docs/study.md, and what R finds on their pooled rows."""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

FROM_R = json.loads(Path(__file__).with_name("pooled_study.json").read_text())
"""By place: a result's file, and then its keys."""


@contextmanager
def running_hospitals():
    """Gives the service's address."""
    command = [sys.executable, str(Path(__file__).parents[2] / "examples/hospitals.py")]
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
