"""The three messages that open a connection. They are JSON, which any release can read."""

from typing import Annotated

from pydantic import BaseModel, StringConstraints

from dfal_workers import __version__

PROTOCOL = 2
"""It goes up with every change to a message of the codec, or to what one means."""
PATH = "/v1/sites/connect"
PURPOSE = "challenge"
"""Of the signature in a `Proof`."""
SECONDS = 10.0
"""How long either end waits for the other's part."""

_Hex = Annotated[str, StringConstraints(pattern="^([0-9a-f]{2}){32,64}$")]
_Word = Annotated[str, StringConstraints(pattern="^[A-Za-z0-9._+-]{1,64}$")]


class Challenge(BaseModel):
    protocol: int = PROTOCOL
    release: _Word = __version__
    nonce: _Hex


class Proof(BaseModel):
    protocol: int = PROTOCOL
    release: _Word = __version__
    site: _Word
    signature: _Hex
    """Of the nonce."""


class Welcome(BaseModel):
    refusal: str | None = None


def mismatch(service: Challenge, site: Proof) -> str | None:
    if service.protocol == site.protocol:
        return None
    who = "the site's owner" if site.protocol < service.protocol else "the service's operator"
    return (
        f"the site speaks protocol {site.protocol} (dfal {site.release}) and the service protocol "
        f"{service.protocol} (dfal {service.release}), so {who} must upgrade"
    )
