"""Stands in for the host at a site that has dialled in. It runs in an actor beside the service."""

import socket
from typing import Any

from dfal_workers.dialling.framing import Framing
from dfal_workers.errors import InputError, PolicyError, SiteLostError
from dfal_workers.protocol import codec
from dfal_workers.protocol.base import Merge
from dfal_workers.protocol.reading import LoadCode
from dfal_workers.site.merging import merge
from dfal_workers.site.policy.rules import refusal
from dfal_workers.wire import Surroundings


class Relay:
    def __init__(self, site: str, address: str, surroundings: Surroundings) -> None:
        """`address` is the local socket at which the service opens channels to the site."""
        self._site = site
        self._socket = socket.socket(socket.AF_UNIX)
        self._incoming = self._socket.makefile("rb")
        self._framing = Framing(self._incoming, codec.MOST_BYTES)
        try:
            self._socket.connect(address)
        except OSError:
            self.close()
            raise SiteLostError from None

    def handle(self, message: object, *inputs: object) -> Any:
        if isinstance(message, Merge):
            return merge(inputs)  # Masked replies add up with no key, so this saves a journey.
        try:
            return self._ask(message, inputs)
        except InputError as error:
            # A policy names the node itself.
            if not isinstance(error, PolicyError) and not error.template.startswith("node "):
                error.reword(f"site '{self._site}': {error.template}")
            raise

    def close(self) -> None:
        self._incoming.close()
        self._socket.close()

    def _ask(self, message: object, inputs: tuple[object, ...]) -> Any:
        if isinstance(message, LoadCode):
            raise refusal("code", f"site '{self._site}' runs only built-in losses and methods")
        request = codec.encode_request(message, *inputs)
        try:
            self._socket.sendall(self._framing.framed(request))
            answer = self._framing.take()
        except (OSError, EOFError):
            raise SiteLostError from None
        return codec.decode_answer(answer)
