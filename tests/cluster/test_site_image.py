"""deploy/site/Dockerfile's steps and the commands of docs/deploy.md, as the image's own user."""

import os
import stat
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from dfal.backends.switchboard import Switchboard
from dfal_api.site_keys import SiteKeys
from tests.cluster.image import Image
from tests.cluster.lab import wait_for
from tests.cluster.namespaces import why_not_possible
from tests.service.harness import ThreadServer
from tests.sites.hospitals import patients

pytestmark = pytest.mark.skipif(why_not_possible() is not None, reason=str(why_not_possible()))


@pytest.fixture
def container():
    with tempfile.TemporaryDirectory(prefix="dfal-image-") as folder, ExitStack() as cleanup:
        yield Image(Path(folder, "image"), "site/Dockerfile").container("north", cleanup)


def test_it_joins_a_service_with_its_data_read_only(container, tmp_path, request):
    data = container.folder / "data"
    patients(0).write_csv(data / "patients.csv")
    (tmp_path / "sites.txt").write_text(container.run("dfal", "site", "init", ".", "--name=north"))
    key = (data / "dfal-site.key").stat()
    assert (key.st_uid, stat.S_IMODE(key.st_mode)) == (1000, 0o600)
    draft = container.run("dfal", "policy", "draft")
    (data / "dfal-policy.yaml").write_text(draft.replace("audit: ", "audit: /audit/", 1))
    container.bind(data, "/data")
    assert not os.access(container.path("/data"), os.W_OK)
    # This fails if the audit log cannot be written.
    assert "Table patients: 200 rows" in container.run("dfal", "policy", "check")

    with container.machine.network():
        server = ThreadServer(tmp_path)
    request.addfinalizer(server.stop)
    switchboard = server.context.switchboard = Switchboard(SiteKeys(tmp_path / "sites.txt"))
    agent = container.start("dfal", "site", "run", "/data", "--url", server.url)
    wait_for(lambda: switchboard.address_of("north") or agent.poll() is not None, "the site")
    assert agent.poll() is None, (container.folder / "log").read_text()
    assert any(container.path("/cache").iterdir())
    (process,) = container.machine.find("dfal site run")
    assert process.uids().real == 1000
    process.terminate()
    assert agent.wait() == 0
