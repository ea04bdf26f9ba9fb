"""Errors that a user can act on. Their text never quotes a site's rows."""


class InputError(ValueError):
    """The spec or the data cannot be used. The message names the node, file, column or key."""


class LimitError(InputError):
    """The input is larger than a configured limit allows."""
