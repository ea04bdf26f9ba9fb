"""Which tests are long or costly, and one embedded Ray for each process of the tests."""

import pytest

LONG = ("tests/cluster/", "tests/ray/test_failures.py", "tests/web/")
EXCEPT = (
    "tests/cluster/test_manifests.py",
    "tests/web/test_page.py::test_from_files_to_a_report_with_names_staying_text",
)
# `.ci/run` has no time for the long ones among these.
COSTLY = (
    "tests/cli/test_docs.py::test_a_demo_agrees_with_the_pooled_fit[demo_sites.py]",
    "tests/cli/test_installed.py::test_an_installed_copy_solves_its_example_on_ray[git_url]",
    "tests/cluster/test_autoscaling.py",
    "tests/cluster/test_buckets.py",
    "tests/cluster/test_image.py",
    "tests/cluster/test_sites.py::test_jobs_survive_one_fault_of_each_kind",
    "tests/service/test_openapi.py::test_schemathesis",
    "tests/service/test_recovery.py",
    "tests/solver/test_backends.py::test_the_driver_carries",
    "tests/solver/test_extending.py",
)


def pytest_itemcollected(item):
    if item.nodeid.startswith(LONG) and not item.nodeid.startswith(EXCEPT):
        item.add_marker(pytest.mark.long)
    if item.nodeid.startswith(COSTLY):
        item.add_marker(pytest.mark.costly)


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
