"""Seals by ChaCha20-Poly1305: on bundles for a neighbour, and on a state for the site itself."""

import hmac
import secrets
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from dfal_workers.arrays import Array
from dfal_workers.errors import MessageError
from dfal_workers.identity import Identity, derived_key
from dfal_workers.masking.errors import GroupError
from dfal_workers.protocol import codec
from dfal_workers.protocol.orders import Mail, Sealed

_NONCE_BYTES = 12


class BundleSeals:
    """Each direction between two hosts has its own key, and numbers its bundles."""

    def __init__(self, host: int, shared: Mapping[int, bytes]) -> None:
        self._host = host
        self._to = {peer: _cipher(secret, host) for peer, secret in shared.items()}
        self._from = {peer: _cipher(secret, peer) for peer, secret in shared.items()}
        self._sent = Counter[int]()
        self._received = Counter[int]()

    def seal(self, peer: int, bundle: Mail) -> Sealed:
        if peer not in self._to:
            raise GroupError(
                "a node's iterates may go only to sites of the group; leave the other nodes out, "
                "or use the method 'newton', which sends none"
            )
        self._sent[peer] += 1
        number = self._sent[peer]
        content = self._to[peer].encrypt(_nonce(number), codec.encode_answer(bundle), None)
        return Sealed(self._host, number, content)

    def open(self, sealed: object) -> Any:
        if not isinstance(sealed, Sealed) or sealed.sender not in self._from:
            raise GroupError(
                "a node takes iterates only from sites of the group; leave the other nodes out, "
                "or use the method 'newton', which sends none"
            )
        if not self._received[sealed.sender] < sealed.number < 2**63:
            raise MessageError("is a bundle that was replayed")
        try:
            content = self._from[sealed.sender].decrypt(_nonce(sealed.number), sealed.content, None)
        except InvalidTag:
            raise MessageError("is a bundle whose seal is broken") from None
        self._received[sealed.sender] = sealed.number
        return codec.decode_answer(content)


def _cipher(secret: bytes, sender: int) -> ChaCha20Poly1305:
    return ChaCha20Poly1305(derived_key(secret, b"bundles from %d" % sender))


def _nonce(number: int) -> bytes:
    return int(number).to_bytes(_NONCE_BYTES)


class OwnSeals:
    """For what the service keeps in a checkpoint. They outlast the attempt, and the process."""

    def __init__(self, identity: Identity) -> None:
        self._cipher = ChaCha20Poly1305(identity.secret("prices"))
        self._digest_key = identity.secret("fingerprints")

    def seal(self, node: int, price: Array) -> bytes:
        nonce = secrets.token_bytes(_NONCE_BYTES)
        return nonce + self._cipher.encrypt(nonce, price.astype("<f8").tobytes(), b"%d" % node)

    def open(self, node: int, sealed: bytes) -> Array:
        try:
            price = self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], b"%d" % node)
        except (InvalidTag, ValueError):
            raise MessageError("holds a state that this site's key did not seal") from None
        return np.frombuffer(price, "<f8")

    def keyed(self, digest: str) -> str:
        """A plain hash would confirm a guess of the rows."""
        return hmac.digest(self._digest_key, digest.encode(), "sha256").hex()
