"""A link that falls silent tells neither end. Each must give the connection up by itself."""

import socket
import threading
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import pytest
from websockets.exceptions import ConnectionClosed

from dfal.backends.switchboard import Switchboard
from dfal_api.server import load_tls
from dfal_workers.dialling import pieces
from dfal_workers.site.agent import connection as dialling
from dfal_workers.site.agent.folder import initialise
from tests.service.conftest import certificate_and_key  # noqa: F401
from tests.service.harness import ThreadServer, eventually


class Cable:
    """Carries one connection to a port. Once `is_cut`, it passes nothing on and closes nothing."""

    def __init__(self, port, cleanup):
        self.is_cut = False
        self._cleanup = cleanup
        listener = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.url = f"https://127.0.0.1:{listener.getsockname()[1]}"
        threading.Thread(target=self._join, args=(listener, port), daemon=True).start()

    def _join(self, listener, port):
        near = self._cleanup.enter_context(listener.accept()[0])
        far = self._cleanup.enter_context(socket.create_connection(("127.0.0.1", port)))
        threading.Thread(target=self._carry, args=(near, far), daemon=True).start()
        self._carry(far, near)

    def _carry(self, source, target):
        with suppress(OSError):
            while (content := source.recv(2**16)) and not self.is_cut:
                target.sendall(content)


@pytest.fixture
def cut_off(tmp_path, certificate_and_key, monkeypatch):  # noqa: F811
    """A site's connection over TLS just after its link was cut, and the service's switchboard."""
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(dialling, "_PING_SECONDS", 1.0)
    monkeypatch.setattr(dialling, "_SILENCE_SECONDS", 2.0)
    identity = initialise(tmp_path, "north")
    with ExitStack() as cleanup:
        server = ThreadServer(tmp_path, tls=load_tls(*certificate_and_key))
        cleanup.callback(server.stop)
        server._server.config.ws_ping_interval = 0.1
        server._server.config.ws_ping_timeout = 2.0
        switchboard = Switchboard(lambda: {"north": identity.public_key})
        server.context.switchboard = switchboard
        cable = Cable(urlsplit(server.url).port, cleanup)
        dialler = dialling.Dialler(cable.url, certificate_and_key[0])
        connection = cleanup.enter_context(dialler.dial())
        dialling.greet(connection, identity)
        eventually(lambda: switchboard.address_of("north"))
        cable.is_cut = True
        yield connection, switchboard


def test_the_service_gives_up_a_silent_site(cut_off):
    _, switchboard = cut_off
    eventually(lambda: switchboard.address_of("north") is None)


@pytest.mark.skipif(not hasattr(socket, "TCP_USER_TIMEOUT"), reason="it needs Linux")
@pytest.mark.timeout(60)
def test_a_site_gives_up_in_the_middle_of_a_large_answer(cut_off):
    connection, _ = cut_off
    with pytest.raises(ConnectionClosed):
        while True:
            connection.send(bytes(pieces.MOST_BYTES))
