"""Messages name a spec's keys. Commands and estimators reword them for what they can set."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from dfal_workers.errors import InputError

_SETTING = re.compile(r"(?<!['\w./])(?:(?:solver|path|cross_validation)\.\w+|min_ratio)\b")
# A column may share an option's name, so go by the word before it.
_OPTION = re.compile(
    r"\b(set|with|under|or|and|give|which|check|list|logistic|both|among|is) '([a-z_.]+)'"
)


def reworded(text: str, names: Mapping[str, str]) -> str:
    """`names` gives what the caller calls each key that it can set. None can set the preset."""
    if "exclude" not in names:
        text = text.replace(" with 'exclude'", "")
    text = text.replace("method and preset", "method")
    text = _SETTING.sub(lambda found: names.get(found[0], found[0]), text)
    return _OPTION.sub(lambda at: f"{at[1]} {names[at[2]]}" if at[2] in names else at[0], text)


@contextmanager
def errors_reworded(names: Mapping[str, str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(reworded(str(error), names)) from None
