"""A site's name and its Ed25519 key, with which it proves itself to a service and its group."""

import re
from base64 import urlsafe_b64decode, urlsafe_b64encode

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from dfal_workers.dialling.naming import KEY_PREFIX, PUBLIC_KEY_PATTERN
from dfal_workers.records import Record


class Identity(Record):
    name: str
    key: Ed25519PrivateKey

    @property
    def public_key(self) -> str:
        raw = self.key.public_key().public_bytes_raw()
        return KEY_PREFIX + urlsafe_b64encode(raw).decode().rstrip("=")

    def sign(self, purpose: str, content: bytes) -> bytes:
        return self.key.sign(_statement(purpose, content))

    def secret(self, purpose: str) -> bytes:
        """A key that this site alone can make, and can make again after a restart."""
        return derived_key(self.key.private_bytes_raw(), purpose.encode())


def has_signed(public_key: str, purpose: str, content: bytes, signature: bytes) -> bool:
    if not re.fullmatch(PUBLIC_KEY_PATTERN, public_key):
        return False
    raw = urlsafe_b64decode(public_key.removeprefix(KEY_PREFIX) + "=")
    try:
        Ed25519PublicKey.from_public_bytes(raw).verify(signature, _statement(purpose, content))
    except InvalidSignature:
        return False
    return True


def derived_key(secret: bytes, purpose: bytes) -> bytes:
    """32 bytes by HKDF-SHA256. Keys for different purposes are independent."""
    return HKDF(SHA256(), 32, salt=b"dfal", info=purpose).derive(secret)


def _statement(purpose: str, content: bytes) -> bytes:
    """With the purpose in it, a signature that was given for one cannot serve for another."""
    return f"dfal {purpose}\0".encode() + content
