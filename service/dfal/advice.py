"""Messages name a spec's keys. Commands and estimators have names of their own for them."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from dfal_workers.errors import InputError, fill

_names: ContextVar[Mapping[str, str] | None] = ContextVar("option_names", default=None)


def worded(templates: Iterable[str]) -> list[str]:
    """Warnings, in the words of the caller."""
    return [fill(template, _names.get()) for template in templates]


@contextmanager
def options_named(names: Mapping[str, str]) -> Iterator[None]:
    """Inside, errors and warnings call the keys by these names."""
    token = _names.set(names)
    try:
        yield
    except InputError as error:
        error.args = (fill(error.template, names),)
        raise
    finally:
        _names.reset(token)
