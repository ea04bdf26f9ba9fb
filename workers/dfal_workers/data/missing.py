"""How people and programs write "no value"."""

import re

from dfal_workers.data.names import fold

MISSING = ("", "NA", "na", "NaN", "nan", "NAN", "null", "Null", "NULL", "?")
"""Missing in every column."""

# Both Polars and `re` read these patterns, which expect text in lower case.
_SPREADSHEET_ERRORS = r"#[¡¿]?[^\W\d][\w/ .]*[!?]|#\w/\w|#n/a n/a|#n[av]|#getting_data|err:\d{3}"
_NO_CLASS = rf"{_SPREADSHEET_ERRORS}|n/[ad]|n\.a\.?|<na>|\\n|\.{{1,3}}|\.[a-z_]"
DASHES = r"[-‐‒–—―−]{1,3}"
_MIGHT_BE_A_CLASS = rf"{DASHES}|na|-?nan|null|none|missing|-?1\.#(ind|qnan)0*"
NO_NUMBER = f"{_NO_CLASS}|{_MIGHT_BE_A_CLASS}"
"""Missing among numbers. In a categorical column these are levels like any other."""


def marks_no_number(text: str) -> bool:
    return re.fullmatch(NO_NUMBER, fold(text)) is not None


def marks_no_class(text: str) -> bool:
    return re.fullmatch(_NO_CLASS, fold(text)) is not None
