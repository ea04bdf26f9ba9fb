import pytest

from tests.service.harness import ProcessServer, ThreadServer


@pytest.fixture(autouse=True)
def _no_settings_from_outside(monkeypatch):
    monkeypatch.delenv("DFAL_TOKEN", raising=False)
    monkeypatch.delenv("DFAL_URL", raising=False)


@pytest.fixture
def start(tmp_path):
    """Starts servers in this process, all on one state folder unless given another."""
    started = []

    def start(folder=tmp_path, **settings):
        started.append(ThreadServer(folder, **settings))
        return started[-1]

    yield start
    for server in started:
        server.stop()


@pytest.fixture
def server(start):
    return start()


@pytest.fixture
def real_server(shared_server):
    yield shared_server
    for job in shared_server.client.jobs():
        shared_server.client.cancel(job.id)


@pytest.fixture(scope="session")
def shared_server(tmp_path_factory):
    """One `dfal serve` for all tests that need Ray. Its other limits are the defaults."""
    flags = ["--max-queued=8", "--max-upload=128M", "--max-decompressed=64M"]
    server = ProcessServer(tmp_path_factory.mktemp("service"), *flags, token="test-token")
    yield server
    assert server.stop() == 0
