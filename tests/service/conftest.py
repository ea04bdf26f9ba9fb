import shutil
import subprocess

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


@pytest.fixture(scope="session")
def certificate_and_key(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("'openssl' is not installed")
    folder = tmp_path_factory.mktemp("tls")
    certificate, key = folder / "cert.pem", folder / "key.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=test -addext"
    command = [*request.split(), "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    return certificate, key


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
