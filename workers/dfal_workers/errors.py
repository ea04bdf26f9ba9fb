"""Errors that a user can act on, and the options that their advice names."""

from collections.abc import Iterable, Mapping

# Unicode keeps these two for a program's own use, so no text holds them.
_FIELD = "\ufdd0"
_LEAD = "\ufdd1"


def option(key: str, lead: str = "") -> str:
    """A field for a spec's key in a message, which `fill` words as the reader knows the key.

    With a `lead`, the two are an aside, left out for a reader who cannot set the key.
    """
    return f"{_FIELD}{key}{_LEAD}{lead}{_FIELD}"


def fill(template: str, names: Mapping[str, str] | None = None) -> str:
    """`names` gives what the reader calls each key that it can set. None stands for a spec."""
    parts = template.split(_FIELD)
    for k in range(1, len(parts), 2):
        key, _, lead = parts[k].partition(_LEAD)
        if names is not None and (key in names or lead):
            parts[k] = lead + names[key] if key in names else ""
        else:
            parts[k] = lead + (key if "." in key else f"'{key}'")
    return "".join(parts)


def as_template(message: str, keys: Iterable[str]) -> str:
    """Undoes `fill` for a spec, given the keys that the message names."""
    for key in keys:
        message = message.replace(fill(option(key)), option(key))
    return message


class InputError(ValueError):
    """The spec or the data cannot be used. The message names the node, file, column or key."""

    def __init__(self, template: object = "", *more: object) -> None:
        self.template = str(template)
        super().__init__(fill(self.template), *more)

    def reword(self, template: str) -> None:
        self.template = template
        self.args = (fill(template), *self.args[1:])

    @property
    def options(self) -> list[str]:
        """The spec's keys that the message names, as its cause or its cure."""
        fields = self.template.split(_FIELD)[1::2]
        return list(dict.fromkeys(field.partition(_LEAD)[0] for field in fields))


class LimitError(InputError):
    """The input is larger than a configured limit allows."""


class PolicyError(InputError):
    """A site's policy refuses the job."""

    rule: str


class MessageError(InputError):
    """A message is malformed, out of range or out of turn. It has changed nothing."""

    def __init__(self, reason: str, place: str = "") -> None:
        super().__init__(f"refused {place or 'a message'}: {reason}")
        self.reason = reason
        self.place = place
        """Such as `Rounds.orders[2].sends`."""

    def inside(self, outer: str) -> "MessageError":
        return MessageError(self.reason, outer + self.place)

    def __reduce__(self) -> tuple[type["MessageError"], tuple[str, str]]:
        return MessageError, (self.reason, self.place)


class DataChangedError(RuntimeError):
    """A node's data is not what it was when the job first saw it."""


class SiteLostError(RuntimeError):
    """The connection of a site that dials out has ended."""
