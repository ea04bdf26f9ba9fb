"""The functions that an expression may call, and how their arguments are matched."""

from collections.abc import Sequence
from typing import NamedTuple

from dfal_workers.data.expressions.nodes import Argument, Call, Node, Place, nearest
from dfal_workers.errors import option


class Signature(NamedTuple):
    required: tuple[str, ...] = ("x",)
    optional: tuple[str, ...] = ()
    by_name: tuple[str, ...] = ()
    """Optional too. R has other parameters before them, so they cannot go by position."""
    takes_more: bool = False


SIGNATURES = {
    **dict.fromkeys(["I", "is.na", "abs", "exp", "sqrt", "log2", "log10", "log1p"], Signature()),
    **dict.fromkeys(["factor", "as.factor", "scale", "offset"], Signature()),
    **dict.fromkeys(["c", "pmin", "pmax", "strata"], Signature(takes_more=True)),
    "log": Signature(optional=("base",)),
    "ifelse": Signature(("test", "yes", "no")),
    "cut": Signature(("x", "breaks"), ("labels",), by_name=("right", "include.lowest")),
    "poly": Signature(("x", "degree"), by_name=("raw",)),
    "rcs": Signature(("x", "knots")),
    "Surv": Signature(("time",), ("time2", "event")),
}
FACTORS = ("factor", "as.factor")
BASES = ("scale", "poly", "rcs")
"""These turn one column into a term's columns."""


def check_function(name: str, place: Place) -> None:
    if name == "relevel":
        raise place.error(f"there is no function 'relevel'; set {option('reference')}")
    if name not in SIGNATURES:
        raise place.error(f"there is no function '{name}'{nearest(name, SIGNATURES)}")


def bound_call(function: str, given: Sequence[tuple[str | None, Node]], place: Place) -> Call:
    """As in R, named arguments go first, and the others take the parameters that are left."""
    signature = SIGNATURES[function]
    by_position = (*signature.required, *signature.optional)
    names = [name for name, _ in given if name is not None]
    free = iter([parameter for parameter in by_position if parameter not in names])
    arguments = []
    for name, value in given:
        if name is not None and name not in (*by_position, *signature.by_name):
            raise value.place.error(f"{function}() takes no argument '{name}' here")
        if name is not None and names.count(name) > 1:
            raise value.place.error(f"the argument '{name}' is given twice")
        parameter = name or next(free, "")
        if not parameter and not signature.takes_more:
            raise value.place.error(f"{function}() has too many arguments")
        arguments.append(Argument(parameter, value, name is not None))
    call = Call(place, function, tuple(arguments))
    for parameter in signature.required:
        if call.get(parameter) is None:
            raise place.error(f"{function}() needs the argument '{parameter}'")
    return call
