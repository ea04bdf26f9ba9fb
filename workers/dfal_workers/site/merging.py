"""Adding up replies, some of which come from other hosts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dfal_workers.errors import MessageError
from dfal_workers.marks import require
from dfal_workers.protocol.catalogue import REPLIES
from dfal_workers.protocol.declared import form_of
from dfal_workers.protocol.masking import Masked
from dfal_workers.replies import Reply, merged


def merge(replies: Sequence[Any]) -> Reply:
    if any(isinstance(reply, Masked) for reply in replies):
        replies = [one if isinstance(one, Masked) else Masked(None, None, one) for one in replies]
    kinds = set(map(type, replies))
    require(len(kinds) == 1 and kinds <= set(REPLIES), "inputs", "must be replies of one kind")
    form = form_of(type(replies[0]))
    for place, reply in enumerate(replies):
        try:
            form.check(reply, None)
            _check_alike(replies[0], reply)
        except MessageError as error:
            raise error.inside(f".inputs[{place}]") from None
    try:
        total: Reply = merged(replies)
    except (ArithmeticError, LookupError, TypeError, ValueError):
        raise MessageError("do not add up", ".inputs") from None
    return total


def _check_alike(first: Reply, other: Reply) -> None:
    """NumPy would broadcast arrays of different shapes."""
    for name, own in vars(first).items():
        theirs = getattr(other, name)
        # Masked digits that are not as many add up to none, and the driver says why.
        if isinstance(own, np.ndarray) and theirs is not None and not isinstance(first, Masked):
            require(own.shape == theirs.shape, name, "must have one shape in all replies")
        elif isinstance(own, Reply) and theirs is not None:
            require(type(own) is type(theirs), name, "must be of one kind in all replies")
            _check_alike(own, theirs)
