"""One outbound WebSocket: through any proxy, over TLS, and greeted."""

import logging
import socket
import ssl
from pathlib import Path
from urllib.parse import urlsplit

from websockets.sync.client import ClientConnection, connect

from dfal_workers.dialling import greeting, pieces
from dfal_workers.dialling.addresses import is_loopback
from dfal_workers.errors import InputError
from dfal_workers.identity import Identity

_PING_SECONDS = 10.0
"""Often enough that no proxy takes the connection for idle."""
_SILENCE_SECONDS = 30.0

# The agent logs why a connection ended. The library would print a traceback besides.
logging.getLogger("websockets.client").addHandler(logging.NullHandler())


class Dialler:
    def __init__(self, url: str, authority: Path | None) -> None:
        """`authority` holds certificates to trust, beside those of the system."""
        try:
            parts = urlsplit(url)
            is_sound = parts.hostname and parts.port != 0 and not (parts.username or parts.query)
        except ValueError:
            is_sound = False
        if not is_sound or parts.scheme not in ("http", "https"):
            raise InputError("--url must be the service's address, such as https://study.example")
        if parts.scheme == "http" and not is_loopback(parts.hostname or ""):
            raise InputError("plain HTTP is allowed only on loopback; give an https:// address")
        self.url = url
        self._tls = _trusting(authority) if parts.scheme == "https" else None
        scheme = "ws" if self._tls is None else "wss"
        self._address = f"{scheme}://{parts.netloc}{parts.path.rstrip('/')}{greeting.PATH}"

    def dial(self) -> ClientConnection:
        connection = connect(
            self._address,
            ssl=self._tls,
            proxy=None if self._tls is None else True,  # True follows HTTPS_PROXY and NO_PROXY.
            compression=None,
            open_timeout=greeting.SECONDS,
            ping_interval=_PING_SECONDS,
            ping_timeout=_SILENCE_SECONDS,
            close_timeout=1,
            max_size=pieces.MOST_BYTES,
        )
        # A send that is stuck on a cut link holds up the pings too, so Linux must end it.
        if hasattr(socket, "TCP_USER_TIMEOUT"):
            milliseconds = int(1000 * (_PING_SECONDS + _SILENCE_SECONDS))
            connection.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
        return connection


def greet(connection: ClientConnection, identity: Identity) -> None:
    """Raises `ConnectionError` if the service does not take this site."""
    challenge = greeting.Challenge.model_validate_json(connection.recv(greeting.SECONDS))
    signature = identity.sign(greeting.PURPOSE, bytes.fromhex(challenge.nonce))
    proof = greeting.Proof(site=identity.name, signature=signature.hex())
    connection.send(proof.model_dump_json().encode())
    welcome = greeting.Welcome.model_validate_json(connection.recv(greeting.SECONDS))
    if refusal := greeting.mismatch(challenge, proof) or welcome.refusal:
        raise ConnectionError(refusal)


def _trusting(authority: Path | None) -> ssl.SSLContext:
    context = ssl.create_default_context()
    if authority is not None:
        try:
            context.load_verify_locations(authority)
        except OSError as error:
            raise InputError(
                f"cannot use {authority} as certificates in PEM: {error.strerror}"
            ) from None
    return context
