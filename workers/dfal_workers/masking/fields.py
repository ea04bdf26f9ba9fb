"""What becomes of each field of a reply at a site in a group.

A `Sum` is masked, and a `Max` becomes the root of a masked sum of squares. Any other field must
be listed here, or its reply cannot leave. `docs/reference/privacy.md` has the same lists.
"""

import operator
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cache
from typing import Any, Protocol

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data.profile.columns import Profile
from dfal_workers.data.survey import Survey, Totals
from dfal_workers.data.targets.base import Quality
from dfal_workers.masking.errors import GroupError
from dfal_workers.protocol.baseline import Baselines
from dfal_workers.protocol.description import ColumnLists, OwnFigures
from dfal_workers.protocol.loss import CheckSums, LossSums
from dfal_workers.protocol.masking import GROUP
from dfal_workers.protocol.reading import Fingerprints, ShardSizes
from dfal_workers.protocol.rounds import NodeStates, Position
from dfal_workers.protocol.setup import HeldOutClasses
from dfal_workers.protocol.site_fits import OwnExpansions
from dfal_workers.protocol.statistics import Influence
from dfal_workers.protocol.validation import SiteScores
from dfal_workers.replies import Reply


class Exchange(Protocol):
    """Takes each array of secret numbers in turn, and gives what stands in its place."""

    def __call__(self, numbers: Array, squared: bool = False) -> Array: ...


Treatment = Callable[[Any, Exchange], Any]


def shown(value: Any, exchange: Exchange) -> Any:
    return value


def withheld(value: Any, exchange: Exchange) -> Any:
    """It leaves empty."""
    return type(value)() if isinstance(value, dict | tuple) else None


def summed(value: Any, exchange: Exchange) -> Any:
    total = exchange(np.asarray(value, dtype=float))
    if isinstance(value, np.ndarray):
        return total
    if isinstance(value, int | np.integer | np.bool_) and np.isfinite(total):
        return type(value)(total)
    return float(total)


def _summed_as_real(value: Any, exchange: Exchange) -> float:
    """A site may give a whole number where another does not."""
    return float(summed(float(value), exchange))


def _bounded(value: Any, exchange: Exchange) -> float:
    """√Σv² ≥ max v."""
    return float(exchange(np.asarray(value, dtype=float), squared=True))


def pooled(by_node: dict[int, Array], exchange: Exchange) -> dict[int, Array]:
    return {GROUP: exchange(np.sum(list(by_node.values()), axis=0))} if by_node else {}


def _summed_by_column(totals: Totals, exchange: Exchange) -> Totals:
    """Sites may hold their columns in different orders."""
    order = sorted(range(len(totals.keys)), key=totals.keys.__getitem__)
    keys = tuple(totals.keys[place] for place in order)
    return Totals(keys, exchange(totals.sums[order]), exchange(totals.missing[order]))


def exchanged(reply: Reply, exchange: Exchange) -> Reply:
    """The reply with each of its secret numbers put through `exchange`, always in one order."""
    kind: type = type(reply)
    changes = {
        name: treatment(value, exchange)
        for name, treatment in treatments(kind).items()
        if (value := getattr(reply, name)) is not None
    }
    return replace(reply, **changes)


_SURVEY_SHOWS = ["site_rows", "site_names", "layouts", "span", "levels", "target_kinds", "classes"]
_SURVEY_SHOWS += ["positive", "negative", "outcomes", "codings", "folds", "encoding_doubt"]
_SURVEY_SHOWS += ["excluded", "options", "max_features", "warnings", "form", "site_flow"]
_SURVEY_SHOWS += ["strata"]

_LISTED: dict[type[Reply], dict[str, Treatment]] = {
    Survey: dict.fromkeys(_SURVEY_SHOWS, shown)
    | {"site_classes": withheld, "totals": _summed_by_column, "profile": exchanged},
    Profile: dict.fromkeys(["magnitudes", "pairs", "tallies", "class_tallies"], withheld)
    | dict.fromkeys(["varied", "codes", "ordinary", "empty", "rare_gaps"], shown),
    ShardSizes: {"varying": shown, "receding": shown, "fractional_weights": summed},
    HeldOutClasses: {"classes": shown},
    Position: {"steering": exchanged},
    LossSums: {"expansions": exchanged, "checks": exchanged},
    CheckSums: {"held_out": pooled, "site_intercepts": shown},
    Quality: {"sites": pooled},
    Influence: {"site_intercepts": shown},
    NodeStates: {"states": pooled, "sealed_prices": shown},
    Fingerprints: {"digests": shown},
    ColumnLists: {"nodes": shown},
    # These four answer only a job whose owners agreed to show single sites.
    OwnFigures: {"nodes": shown},
    OwnExpansions: {"nodes": shown},
    Baselines: {"sites": shown},
    SiteScores: {"scores": shown, "outcomes": shown},
}


@cache
def treatments(kind: type[Reply]) -> dict[str, Treatment]:
    listed = _LISTED.get(kind, {})
    found = {}
    for field, rule in zip(fields(kind), kind._rules, strict=True):
        declared: Any = field.type
        if field.name in listed:
            found[field.name] = listed[field.name]
        elif rule is max:
            found[field.name] = _bounded
        elif rule is operator.add:
            is_real = declared.__origin__ in (float, float | None)
            found[field.name] = _summed_as_real if is_real else summed
        else:
            raise GroupError(
                f"this kind of job shows a single site's own figures ({kind.__name__}.{field.name})"
            )
    return found
