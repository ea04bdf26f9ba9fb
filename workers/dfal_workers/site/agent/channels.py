"""The channels of one connection. Each has a thread and a host of its own."""

import logging
import socket
import threading
from collections.abc import Callable
from contextlib import closing, suppress

import numpy as np

from dfal_workers.dialling import pieces
from dfal_workers.dialling.framing import Framing
from dfal_workers.errors import InputError, LimitError
from dfal_workers.protocol import codec
from dfal_workers.site.agent.folder import SETTINGS_FILE, SiteSettings
from dfal_workers.site.host import Host
from dfal_workers.wire import Surroundings

log = logging.getLogger("dfal.site")


class Channels:
    def __init__(
        self,
        settings: SiteSettings,
        surroundings: Surroundings,
        places: threading.Semaphore,
        send: Callable[[bytes], None],
    ) -> None:
        """`places` counts the hosts that may still start. `send` raises `ConnectionError`."""
        self._settings = settings
        self._surroundings = surroundings
        self._places = places
        self._send = send
        self._inlets: dict[int, socket.socket] = {}

    def take(self, piece: bytes | str) -> None:
        channel, content = pieces.unpack(piece)
        if not content:
            self._close(channel)
            return
        if channel not in self._inlets:
            self._open(channel)
        with suppress(OSError):  # Its thread has ended, and has said so.
            self._inlets[channel].sendall(content)

    def close(self) -> None:
        for channel in list(self._inlets):
            self._close(channel)

    def _open(self, channel: int) -> None:
        # Even a channel that is turned away takes a thread.
        if len(self._inlets) >= 4 * self._settings.max_open_jobs:
            raise ConnectionError("the service has opened too many channels")
        self._inlets[channel], outlet = socket.socketpair()
        threading.Thread(target=self._serve, args=(channel, outlet), daemon=True).start()

    def _close(self, channel: int) -> None:
        if channel in self._inlets:
            self._inlets.pop(channel).close()

    def _serve(self, channel: int, outlet: socket.socket) -> None:
        has_place = self._places.acquire(blocking=False)
        host = Host(self._surroundings)
        try:
            with outlet, outlet.makefile("rb") as incoming, closing(host):
                framing = Framing(incoming, self._settings.max_message_bytes)
                while True:
                    answer = self._answer(framing, host if has_place else None)
                    for piece in pieces.cut(channel, framing.framed(answer)):
                        self._send(piece)
        except (EOFError, ConnectionError):
            pass
        finally:
            if has_place:
                self._places.release()
            with suppress(ConnectionError):
                self._send(pieces.pack(channel, b""))

    def _answer(self, framing: Framing, host: Host | None) -> bytes:
        try:
            request = framing.take()
        except LimitError as error:
            return _refused(LimitError(f"{error} ('max_message_bytes' in its {SETTINGS_FILE})"))
        except InputError as error:
            return _refused(error)
        if host is None:
            busy = f"it has {self._settings.max_open_jobs} jobs open ('max_open_jobs' in its "
            return _refused(LimitError(f"{busy}{SETTINGS_FILE}); submit this one again later"))
        with np.errstate(all="ignore"):  # Overflow is the driver's to deal with.
            return host.handle_encoded(request)


def _refused(error: InputError) -> bytes:
    log.warning("%s", error)
    return codec.encode_answer(error)
