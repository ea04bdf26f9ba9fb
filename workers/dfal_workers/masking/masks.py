"""Pairwise masks: of two hosts, one adds their stream to its sums and the other subtracts it."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20

from dfal_workers import fixed_point
from dfal_workers.fixed_point import Digits
from dfal_workers.identity import derived_key
from dfal_workers.masking.totals import taken_apart
from dfal_workers.protocol import codec
from dfal_workers.protocol.base import Operation
from dfal_workers.protocol.masking import Masked
from dfal_workers.protocol.rounds import StartMethod
from dfal_workers.protocol.setup import BeginFit
from dfal_workers.protocol.site_fits import ExpandOwnLoss
from dfal_workers.replies import Reply


class Masks:
    """A stream depends on every operation so far.

    So none is used twice, and the masks cancel only if all the sites were asked the same.
    """

    def __init__(self, host: int, secrets: Mapping[int, bytes]) -> None:
        self._host = host
        self._secrets = secrets
        self._transcript = hashlib.sha256()

    def hear(self, operation: Operation[Any]) -> None:
        self._transcript.update(codec.encode_request(_common_part(operation)))

    def put_on(self, reply: Reply) -> Masked:
        """For the one reply to the operation last heard."""
        outline, numbers = taken_apart(reply)
        digits = fixed_point.to_digits(numbers)
        for peer, secret in self._secrets.items():
            if self._host < peer:
                digits += self._stream(secret, len(numbers))
            else:
                digits -= self._stream(secret, len(numbers))
        return Masked(outline, fixed_point.carried(digits))

    def _stream(self, secret: bytes, count: int) -> Digits:
        key = derived_key(secret, b"mask" + self._transcript.digest())
        cipher = Cipher(ChaCha20(key, nonce=bytes(16)), mode=None).encryptor()
        return fixed_point.from_bytes(cipher.update(bytes(fixed_point.bytes_for(count))))


def _common_part(operation: Operation[Any]) -> Operation[Any]:
    """Without what each host gets for its own nodes alone."""
    if isinstance(operation, BeginFit):
        return replace(operation, own_terms={})
    if isinstance(operation, ExpandOwnLoss):
        return replace(operation, models={})
    if isinstance(operation, StartMethod):
        return StartMethod(operation.method, operation.estimates.ravel()[:0], links=operation.links)
    return operation
