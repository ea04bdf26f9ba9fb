"""Which files are long as a whole, and one embedded Ray for each process of the tests."""

import pytest

LONG = ("tests/cluster/", "tests/ray/test_failures.py", "tests/web/")
EXCEPT = (
    "tests/cluster/test_manifests.py",
    "tests/web/test_page.py::test_from_files_to_a_report_with_names_staying_text",
)


def pytest_itemcollected(item):
    if item.nodeid.startswith(LONG) and not item.nodeid.startswith(EXCEPT):
        item.add_marker(pytest.mark.long)


@pytest.fixture(scope="session")
def ray_runtime():
    from dfal.backends.ray.runtime import start_ray

    runtime = start_ray()
    yield runtime
    runtime.shutdown()


@pytest.fixture(scope="session")
def ray_backend(ray_runtime):
    from dfal.backends.ray.backend import RayBackend

    backend = RayBackend(warm=True)
    yield backend
    backend.close()
