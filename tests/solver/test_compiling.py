"""Compiled kernels follow every edit of the source."""

import shutil
import subprocess
import sys
from pathlib import Path

import dfal_workers

KERNEL = """
from dfal_workers.compiling import kernel
from dfal_workers.inlined import factor

@kernel
def scaled(x):
    return factor() * x
"""
FORMULA = "from dfal_workers.compiling import formula\n@formula\ndef factor():\n    return {}\n"
CALL = "from dfal_workers.outer import scaled as f; print(f(1), len(f.stats.cache_hits))"


def test_an_edit_to_an_inlined_formula_reaches_its_kernel(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    package = tmp_path / "dfal_workers"
    package.mkdir()
    shutil.copy(Path(dfal_workers.__file__).with_name("compiling.py"), package)
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(KERNEL)

    def value_and_hits(factor):
        (package / "inlined.py").write_text(FORMULA.format(factor))
        command = [sys.executable, "-B", "-c", CALL]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert [value_and_hits(factor) for factor in (2, 2, 3)] == [["2", "0"], ["2", "1"], ["3", "0"]]
    assert len(list(package.rglob("*.nbi"))) == 1
