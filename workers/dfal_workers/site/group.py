"""Handlers that make a host a member of its policy's group, and the rule that it must be one."""

from dfal_workers.errors import MessageError
from dfal_workers.masking.errors import GroupError
from dfal_workers.protocol.base import Done
from dfal_workers.protocol.masking import AgreeKeys, KeyOffers, OfferKey
from dfal_workers.site.phases import HostState

_NEEDS_KEY = "this site's sums may leave only masked, so it must join by 'dfal site run'"


def offer_key(host: HostState, asked: OfferKey) -> KeyOffers:
    from dfal_workers.masking.keys import KeyExchange

    identity = host.surroundings.identity
    if (group := _group_of(host)) is None:
        return KeyOffers({})
    if identity is None:
        raise GroupError(_NEEDS_KEY)
    if host.key_exchange is not None:
        raise MessageError("was answered before, and a key is made once")
    # Or its part of every sum would be known, and would hide nobody's.
    if host.guard is None or not host.guard.accepted:
        raise GroupError("a job must use a table at every site of the group, and names none here")
    host.key_exchange = KeyExchange(identity, group, asked)
    return KeyOffers({asked.host: host.key_exchange.offer})


def agree_keys(host: HostState, asked: AgreeKeys) -> Done:
    from dfal_workers.masking.membership import Membership

    identity = host.surroundings.identity
    exchange = host.key_exchange
    if _group_of(host) is None:
        return Done()
    if identity is None or exchange is None or host.membership is not None:
        raise MessageError("must come once, after OfferKey")
    host.membership = Membership(identity, exchange.host, exchange.shared_secrets(asked.offers))
    return Done()


def require_masks(host: HostState, message: object) -> None:
    """For a message that works on the rows."""
    is_unmasked = _group_of(host) is not None and host.membership is None
    if is_unmasked and not isinstance(message, OfferKey | AgreeKeys):
        has_key = host.surroundings.identity is not None
        raise GroupError("no masks have been agreed" if has_key else _NEEDS_KEY)


def _group_of(host: HostState) -> dict[str, str] | None:
    if host.guard is None or host.surroundings.dry_run:
        return None
    return host.guard.policy.group
