"""Paths stay under the data root, nothing is unpickled, and limits come before memory is spent."""

import gzip
import io
import os

import numpy as np
import openpyxl
import polars as pl
import pytest

from dfal import InputError
from dfal.inputs import ProblemLimits
from dfal_workers.errors import LimitError

SMALL = ProblemLimits(nodes=3, features=5, decompressed_bytes=100_000)


@pytest.fixture
def root(tmp_path):
    root = tmp_path / "root"
    (root / "inner").mkdir(parents=True)
    (root / "inner" / "ok.csv").write_text("a,y\n1,2\n")
    (tmp_path / "root-outside.csv").write_text("a,y\n3,4\n")
    (root / "out.csv").symlink_to(tmp_path / "root-outside.csv")
    (root / "up").symlink_to(tmp_path)
    (root / "in.csv").symlink_to(root / "inner" / "ok.csv")
    os.mkfifo(root / "pipe")
    return root


@pytest.mark.parametrize(
    "path", ["../root-outside.csv", "../absent.csv", "{tmp}/root-outside.csv", "out.csv", "up/x"]
)
def test_no_path_leaves_the_root(read, root, path):
    with pytest.raises(InputError, match="outside the data root"):
        read({"path": path.format(tmp=root.parent)}, root=str(root))


def test_the_base_confines_when_asked(read):
    with pytest.raises(InputError, match="outside the data root"):
        read({"path": "../a.csv"}, confined=True)


@pytest.mark.parametrize("path", ["inner/ok.csv", "inner/../in.csv"])
def test_paths_and_links_inside_the_root_work(read, root, path):
    assert read({"path": path}, root=str(root)).X == [[1]]


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("pipe", "not a regular file"),
        ("inner/*.tsv", "nothing matches"),
        ("s3://elsewhere/rows.csv", "outside the data root"),
        ("a\0b", "no file name"),
        ("file:///inner/ok.csv", "URL"),
    ],
)
def test_only_regular_files_are_opened(read, root, path, message):
    with pytest.raises(InputError, match=message):
        read({"path": path}, root=str(root))


def test_objects_in_an_npz_are_not_unpickled(read, tmp_path):
    np.savez(tmp_path / "objects.npz", X=np.array([[{}]], dtype=object), y=[1])
    with pytest.raises(InputError, match="never unpickled"):
        read({"path": "objects.npz"})


def far_cell():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["ZZ9000"] = "y", 1
    return book.save


@pytest.mark.parametrize(
    "write",
    [
        lambda stream: stream.write(gzip.compress(b"a,y\n" + b"1,2\n" * 100_000)),
        lambda stream: np.savez_compressed(stream, X=np.zeros((50_000, 1)), y=np.zeros(50_000)),
        lambda stream: pl.DataFrame({"a": [0] * 50_000, "y": 0}).write_parquet(stream),
        lambda stream: far_cell()(stream),
        lambda stream: stream.write(b"1 999999999999:1\n"),
        lambda stream: stream.write(b"a,b,c,d,e,f,y\n1,2,3,4,5,6,7\n"),
    ],
    ids=["gzip", "npz", "parquet", "far cell", "libsvm index", "columns"],
)
def test_a_small_file_cannot_pass_the_limits(read, write):
    stream = io.BytesIO()
    write(stream)
    with pytest.raises(LimitError):
        read(stream.getvalue(), limits=SMALL)


@pytest.mark.parametrize(
    "options", [{"categorical": "k"}, {"split": {"by": "k"}}, {"split": {"parts": 2**40}}]
)
def test_levels_and_parts_count_against_the_limits(read, options):
    with pytest.raises(LimitError):
        read("k,a,y\n" + "".join(f"{i},1,1\n" for i in range(9)), limits=SMALL, **options)
