"""One embedded Ray for the whole test session."""

import pytest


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
