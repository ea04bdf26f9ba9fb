"""Columns that are no features, such as the weights and the exposure."""

import numpy as np

from dfal_workers.arrays import Array, Mask
from dfal_workers.data.source import Options
from dfal_workers.data.tables.table import Table
from dfal_workers.errors import InputError, option

Role = tuple[Table, int]


def refuse_any(role: Role, faulty: Mask, fault: str) -> None:
    if faulty.any():
        raise InputError(f"{role[0].where(int(faulty.argmax()), role[1])} {fault}")


def never_at_risk(
    vectors: dict[Role, Array], entry: Role, time: Role, left_out: Mask, options: Options
) -> Mask:
    """The rows whose interval (entry, time] is empty. R takes them for missing, and so do we."""
    empty = (vectors[entry] >= vectors[time]) & ~left_out
    if options.on_missing == "error":
        advice = f"correct it, or set {option('on_missing')} to drop"
        refuse_any(entry, empty, f"is not before the row's time, so it is never at risk; {advice}")
    return empty


def summed_offsets(
    vectors: dict[Role, Array], offset: Role | None, exposure: Role | None, left_out: Mask
) -> Array | None:
    if exposure is None:
        return None if offset is None else vectors[offset]
    advice = f"correct it, or {exposure[0].how_to_leave_out()}"
    refuse_any(exposure, (vectors[exposure] <= 0) & ~left_out, f"is no positive exposure; {advice}")
    logarithms = np.log(np.where(left_out, 1.0, vectors[exposure]))
    return logarithms if offset is None else logarithms + vectors[offset]
