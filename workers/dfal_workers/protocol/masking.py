"""How the sites of a group agree on keys, and what their sums look like once they are masked."""

from typing import Annotated

from dfal_workers.fixed_point import Digits, added
from dfal_workers.marks import Node
from dfal_workers.protocol.base import Done, Operation
from dfal_workers.records import Record
from dfal_workers.replies import Nested, PerSite, Reply

GROUP = -1
"""In place of a node, where a field by node holds the total of the masked ones."""


class KeyOffer(Record):
    site: str
    exchange_key: bytes
    """The public half of an X25519 key that is new for this attempt."""
    signature: bytes
    """By the site's own key, of the attempt, the host, the exchange key and the site's group."""


class KeyOffers(Reply):
    offers: PerSite[KeyOffer]
    """By host. One whose policy names no group makes none."""


class OfferKey(Operation[KeyOffers]):
    attempt: str
    host: Node


class AgreeKeys(Operation[Done]):
    offers: dict[Node, KeyOffer]


class Masked(Reply):
    """Stands for any reply. Only the total over the whole group can be read."""

    outline: Nested[Reply | None]
    """The reply with zeros in place of the numbers that are masked."""
    digits: Annotated[Digits | None, added]
    """Those numbers with their masks, and then a masked zero that shows whether they cancel."""
    unmasked: Nested[Reply | None] = None
    """The total of any hosts that are in no group."""
