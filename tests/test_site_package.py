"""The small package, `dfal-site`, declares what a site's code imports and no more."""

import ast
import sys
import zipfile
from importlib.metadata import packages_distributions

import pytest
from hatchling.builders.wheel import WheelBuilder
from packaging.utils import canonicalize_name

from dfal_workers.data.storage import locate
from dfal_workers.errors import InputError
from tests.requirements import FOR_BUCKETS, FOR_SITES, FOR_USERS, PROJECT, ROOT, SITE_PROJECT

WORKERS = ROOT / "workers"
PACKAGE = WORKERS / "dfal_workers"
ONLY_ON_RAY = {"actor", "mail"}
SITE_FILES = set(PACKAGE.rglob("*.py")) - {PACKAGE / f"{name}.py" for name in ONLY_ON_RAY}
BUCKET_FILES = {PACKAGE / f"data/storage/{name}.py" for name in ("clients", "connection", "faults")}


def imports_in(files):
    """Full names, those inside functions too."""
    for file in files:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def distributions_for(files):
    modules = {name.partition(".")[0] for name in imports_in(files)}
    # Numba pins its own llvmlite, and many distributions share the name `google`.
    modules -= {*sys.stdlib_module_names, "dfal_workers", "llvmlite"}
    providers = packages_distributions() | {"google": ["google-auth"]}
    return {canonicalize_name(providers[module][0]) for module in modules}


def names_of(requirements):
    return {canonicalize_name(one.name) for one in requirements}


def test_its_bounds_are_those_of_the_full_package():
    assert {*FOR_SITES, *FOR_BUCKETS} <= set(FOR_USERS)
    assert SITE_PROJECT["requires-python"] == PROJECT["requires-python"]


def test_it_declares_what_a_site_imports():
    assert distributions_for(SITE_FILES - BUCKET_FILES) == names_of(FOR_SITES)
    assert distributions_for(BUCKET_FILES) == names_of(FOR_BUCKETS)


def test_no_code_of_a_site_imports_the_files_that_need_ray():
    own = [name for name in imports_in(SITE_FILES) if name.startswith("dfal_workers.")]
    assert ONLY_ON_RAY.isdisjoint(name.split(".")[1] for name in own)


def test_a_bucket_without_the_extra_asks_for_it(monkeypatch):
    for name in ("obstore", "obstore.exceptions", "obstore.store"):
        monkeypatch.setitem(sys.modules, name, None)
    store, key = locate("s3://study/rows.csv", ".", confined=False)
    with pytest.raises(InputError, match="without its extra 'buckets'"):
        store.has(key)


def test_its_wheel_holds_all_of_the_workers_and_nothing_else(tmp_path):
    (wheel,) = WheelBuilder(str(WORKERS)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        packed = {WORKERS / name for name in archive.namelist() if ".dist-info/" not in name}
    assert packed == {*PACKAGE.rglob("*.py"), PACKAGE / "py.typed"}
