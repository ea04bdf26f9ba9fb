"""The two halves of a site's line, `NAME: PUBLIC_KEY`."""

NAME_PATTERN = r"^[A-Za-z0-9]([A-Za-z0-9._-]{0,61}[A-Za-z0-9])?$"
"""That of a Ray label's value, since a placement finds both in the same way."""
KEY_PREFIX = "ed25519-"
PUBLIC_KEY_PATTERN = rf"^{KEY_PREFIX}[A-Za-z0-9_-]{{43}}$"
