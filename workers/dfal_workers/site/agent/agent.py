"""Stays connected, for as long as it runs."""

import logging
import random
import ssl
import threading
from contextlib import closing
from pathlib import Path

from pydantic import ValidationError
from websockets.exceptions import ConnectionClosed, WebSocketException
from websockets.sync.client import ClientConnection

from dfal_workers.data.storage.base import POLICY_FILE
from dfal_workers.errors import InputError
from dfal_workers.site.agent.channels import Channels
from dfal_workers.site.agent.connection import Dialler, greet
from dfal_workers.site.agent.folder import read_identity, read_settings
from dfal_workers.site.policy.rules import read_policy
from dfal_workers.wire import Surroundings

log = logging.getLogger("dfal.site")

_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 10.0
"""Seconds. A job waits minutes for a site, so it should not wait long for the next try."""


class Agent:
    def __init__(self, folder: Path, dialler: Dialler, threads: int) -> None:
        """Raises `InputError` if the folder is not ready to serve."""
        self._settings = read_settings(folder)
        self._identity = read_identity(folder)
        if (policy := read_policy(folder)) is None:
            raise InputError(
                f"a site serves only under a policy; start one with "
                f"'dfal policy draft {folder} > {folder / POLICY_FILE}', and read it"
            )
        own = self._identity
        if policy.group is not None and policy.group.get(own.name) != own.public_key:
            line = f"{own.name}: {own.public_key}"
            raise InputError(f"{folder / POLICY_FILE}: group: it must hold the line '{line}'")
        self._dialler = dialler
        self._surroundings = Surroundings(threads, data_root=str(folder.resolve()), identity=own)
        self._places = threading.Semaphore(self._settings.max_open_jobs)
        self._stopping = threading.Event()
        self._connection: ClientConnection | None = None

    def run(self) -> None:
        """Until `stop`. Each new reason for being unconnected is logged once."""
        pause = _FIRST_PAUSE
        last_reason = None
        while not self._stopping.is_set():
            try:
                with self._dialler.dial() as connection:
                    self._connection = connection
                    greet(connection, self._identity)
                    log.info("connected to %s as '%s'", self._dialler.url, self._identity.name)
                    pause = _FIRST_PAUSE
                    last_reason = None
                    self._serve(connection)
            except (OSError, EOFError, WebSocketException, ValidationError) as error:
                reason = _reason(error)
                if reason != last_reason and not self._stopping.is_set():
                    log.warning("not connected, and will keep trying: %s", reason)
                last_reason = reason
            self._stopping.wait(pause * random.uniform(0.5, 1))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def stop(self) -> None:
        """From another thread."""
        self._stopping.set()
        if self._connection is not None:
            self._connection.close()

    def _serve(self, connection: ClientConnection) -> None:
        def send(piece: bytes) -> None:
            try:
                connection.send(piece)
            except ConnectionClosed:
                raise ConnectionError from None

        with closing(Channels(self._settings, self._surroundings, self._places, send)) as channels:
            while not self._stopping.is_set():
                channels.take(connection.recv())


def _reason(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        advice = "if a private authority signed it, give that authority's certificate with --ca"
        return f"the certificate is not trusted ({error.verify_message}); {advice}"
    if isinstance(error, ConnectionClosed):
        return f"the connection ended ({error})"
    if isinstance(error, ValidationError):
        return "the other end is no dfal service"
    return str(error) or type(error).__name__
