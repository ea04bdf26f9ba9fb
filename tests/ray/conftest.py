import pytest

from dfal.backends.ray import hosts as ray_hosts
from dfal.backends.ray.backend import RayBackend
from tests.ray.toy import ToyHost, context, requests


@pytest.fixture(scope="module")
def toy_backend(ray_runtime):
    backend = RayBackend(warm=True, make_host=ToyHost)
    with pytest.MonkeyPatch.context() as patch:
        # On a busy machine, an idle actor can need longer than this usually allows.
        patch.setattr(ray_hosts, "_END_SECONDS", 3)
        yield backend
    backend.close()


@pytest.fixture
def hosts(toy_backend):
    opened = toy_backend.open(requests(2), context())
    yield opened
    opened.close()


@pytest.fixture
def make_backend(ray_runtime):
    made = []

    def make(**options):
        made.append(RayBackend(make_host=ToyHost, **options))
        return made[-1]

    yield make
    for backend in made:
        backend.close()
