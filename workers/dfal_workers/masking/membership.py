"""A host's part in its group, once the keys are agreed. All that it hears and says passes here."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dfal_workers.identity import Identity
from dfal_workers.marks import Held, require
from dfal_workers.masking.masks import Masks
from dfal_workers.masking.seals import BundleSeals, OwnSeals
from dfal_workers.protocol.base import Done, Operation
from dfal_workers.protocol.orders import Mail, Sealed
from dfal_workers.protocol.reading import Fingerprints
from dfal_workers.protocol.rounds import NodeStates, StartMethod
from dfal_workers.replies import Reply


class Membership:
    def __init__(self, identity: Identity, host: int, secrets: Mapping[int, bytes]) -> None:
        self._masks = Masks(host, secrets)
        self._bundles = BundleSeals(host, secrets)
        self._own = OwnSeals(identity)

    def hear(self, message: Any, held: Held) -> Any:
        """The message as its handler takes it."""
        if isinstance(message, Operation):
            self._masks.hear(message)
        if isinstance(message, StartMethod) and message.sealed_prices:
            assert message.prices is not None
            sealed = zip(sorted(held.nodes), message.sealed_prices, strict=True)
            prices = [self._own.open(node, price) for node, price in sealed]
            require(all(len(p) == held.size for p in prices), "sealed_prices", "must fit the model")
            return replace(message, prices=message.prices + np.array(prices))
        return message

    def open(self, bundles: Iterable[object]) -> list[Any]:
        return [self._bundles.open(bundle) for bundle in bundles if bundle is not None]

    def seal(self, bundles: Mapping[int, Mail | None]) -> list[Sealed | None]:
        """Each for the host that it is listed under."""
        return [
            None if bundle is None else self._bundles.seal(peer, bundle)
            for peer, bundle in bundles.items()
        ]

    def mask(self, reply: Reply) -> Reply:
        if isinstance(reply, Done):
            return reply
        if isinstance(reply, Fingerprints):
            reply = Fingerprints({n: self._own.keyed(own) for n, own in reply.digests.items()})
        if isinstance(reply, NodeStates):
            sealed = {node: self._own.seal(node, state[1]) for node, state in reply.states.items()}
            reply = replace(reply, sealed_prices=sealed)
        return self._masks.put_on(reply)
