"""From a reply to its secret numbers at a site, and from their total back to a reply."""

from typing import Any

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.errors import InputError
from dfal_workers.fixed_point import DIGITS, to_numbers
from dfal_workers.masking.fields import exchanged
from dfal_workers.protocol.masking import Masked
from dfal_workers.replies import Reply

_UNLIKE = (
    "the masks of the sites do not cancel, as they did not all give the same sums; "
    "see with 'dfal tables' that their tables have the same columns"
)


def taken_apart(reply: Reply) -> tuple[Reply, Array]:
    """Its outline, and its secret numbers with a zero after them."""
    secret = []

    def take(numbers: Array, squared: bool = False) -> Array:
        secret.append(np.ravel(numbers**2 if squared else numbers))
        return np.zeros(numbers.shape)

    outline = exchanged(reply, take)
    return outline, np.concatenate([*secret, [0.0]])


def unmasked(total: Masked) -> Any:
    if total.outline is None or total.digits is None or total.digits.shape[:-1] != (DIGITS,):
        raise InputError(_UNLIKE)
    secret = to_numbers(total.digits)
    start = 0

    def give(numbers: Array, squared: bool = False) -> Array:
        nonlocal start
        if start + numbers.size >= len(secret):
            raise InputError(_UNLIKE)
        totals = secret[start : start + numbers.size].reshape(numbers.shape)
        start += numbers.size
        return np.sqrt(totals) if squared else totals

    if not len(secret) or secret[-1] != 0:
        raise InputError(_UNLIKE)
    reply = exchanged(total.outline, give)
    if start != len(secret) - 1:
        raise InputError(_UNLIKE)
    return reply if total.unmasked is None else reply.merge(total.unmasked)
