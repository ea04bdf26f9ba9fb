"""`dfal serve` for a demonstration."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

DFAL = [sys.executable, "-m", "dfal_api"]


@contextmanager
def running_service(*flags: str) -> Iterator[str]:
    """On a free port, with a state folder that is removed afterwards. Gives its address."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["serve", "--port", "0", "--state-dir", f"{folder}/state", "--data-root", folder]
        with subprocess.Popen(
            [*DFAL, *command, *flags], stdout=subprocess.PIPE, text=True
        ) as server:
            try:
                for line in server.stdout:
                    print(line, end="", flush=True)
                    if line.startswith("dfal service:"):
                        print(server.stdout.readline(), flush=True)
                        yield line.split()[2]
                        return
                raise SystemExit("The service did not start.")
            finally:
                server.terminate()
