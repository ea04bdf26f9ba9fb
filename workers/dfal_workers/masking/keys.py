"""An attempt's X25519 exchange, which the keys in the policy vouch for."""

import json
from collections.abc import Mapping

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from dfal_workers.data.names import some
from dfal_workers.identity import Identity, derived_key, has_signed
from dfal_workers.masking.errors import GroupError
from dfal_workers.protocol.masking import KeyOffer, OfferKey

_PURPOSE = "exchange key"


class KeyExchange:
    def __init__(self, identity: Identity, group: Mapping[str, str], asked: OfferKey) -> None:
        if group.get(identity.name) != identity.public_key:
            raise GroupError(f"the group does not list '{identity.name}' with this site's own key")
        self.host = asked.host
        self._attempt = asked.attempt
        self._group = group
        self._private = X25519PrivateKey.generate()
        public = self._private.public_key().public_bytes_raw()
        signature = identity.sign(_PURPOSE, self._statement(self.host, identity.name, public))
        self.offer = KeyOffer(identity.name, public, signature)

    def shared_secrets(self, offers: Mapping[int, KeyOffer]) -> dict[int, bytes]:
        """With each other host of the group. Two agree only if they saw the same offers."""
        members = {host: offers[host] for host in sorted(offers)}
        members = {host: offer for host, offer in members.items() if offer.site in self._group}
        if absent := sorted(self._group.keys() - {offer.site for offer in members.values()}):
            raise GroupError(
                f"a job must use a table at every site of the group, and this one lacks "
                f"{some(absent)}"
            )
        if self.host not in members or members[self.host].exchange_key != self.offer.exchange_key:
            raise GroupError("this site's own key for the job was swapped")
        for host, offer in members.items():
            self._verify(host, offer)
        roster = b"".join(offer.signature for offer in members.values())
        return {
            host: derived_key(self._exchange(offer), roster)
            for host, offer in members.items()
            if host != self.host
        }

    def _verify(self, host: int, offer: KeyOffer) -> None:
        statement = self._statement(host, offer.site, offer.exchange_key)
        if not has_signed(self._group[offer.site], _PURPOSE, statement, offer.signature):
            raise GroupError(
                f"the key that came from '{offer.site}' is not vouched for; the policies of both "
                "sites must list the same group, with the keys that 'dfal site init' prints"
            )

    def _exchange(self, offer: KeyOffer) -> bytes:
        return self._private.exchange(X25519PublicKey.from_public_bytes(offer.exchange_key))

    def _statement(self, host: int, site: str, exchange_key: bytes) -> bytes:
        group = sorted(self._group.items())
        return json.dumps([self._attempt, int(host), site, exchange_key.hex(), group]).encode()
