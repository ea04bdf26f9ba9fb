"""The command line takes folders, patterns and URLs where it takes files."""

import json
from pathlib import Path

import numpy as np
import pytest

from dfal_api.cli import main
from tests.s3 import running_s3

FIT = ["--target", "y", "--penalty", "none", "--out", "model.json"]


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    """y is 2x, and 1 more in arm b. Each file holds one arm."""
    monkeypatch.chdir(tmp_path)
    for site in ("north", "south"):
        Path(site).mkdir()
        for k, arm in enumerate("ab"):
            rows = "".join(f"{x},{arm},{2 * x + k + e}\n" for x in range(9) for e in (-1, 1))
            Path(site, f"{arm}.csv").write_text(f"x,arm,y\n{rows}")


def fitted(*words):
    assert main(["fit", *words, *FIT]) == 0
    result = json.loads(Path("model.json").read_text())
    assert result["features"] == ["x", "arm=b"]
    np.testing.assert_allclose(result["coefficients"], [2, 1], atol=1e-4)
    return result["site_rows"]


def test_each_folder_or_pattern_is_a_site():
    assert fitted("north/", "south/*.csv") == {"north": 36, "south": 36}


def test_a_url_is_cut_into_parts_saved_in_a_spec_and_predicted(monkeypatch, capsys):
    with running_s3() as s3:
        for name, value in s3.environment.items():
            monkeypatch.setenv(name, value)
        for file in Path().glob("*/*.csv"):
            s3.put(f"rows/{file}", file.read_bytes())
        rows = fitted(s3.url("rows"), "--parts", "2", "--save-spec", "spec.json")
        assert rows == {"part1": 36, "part2": 36}
        assert json.loads(Path("spec.json").read_text())["data"]["path"] == s3.url("rows")
        capsys.readouterr()
        assert main(["predict", "model.json", s3.url("rows/north")]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 1 + 36


@pytest.mark.parametrize(
    ("words", "message"),
    [(["north/a.csv"], "listed twice"), (["--csv", "north/a.csv"], "will not write over")],
)
def test_a_file_inside_a_folder_is_in_use(capsys, words, message):
    assert main(["fit", "north", *words, *FIT]) != 0
    assert message in capsys.readouterr().err
