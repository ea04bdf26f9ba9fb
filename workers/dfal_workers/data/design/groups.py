"""The groups of survival curves, which are read as the strata of a model with no features."""

from dfal_workers.data.design.roles import Role
from dfal_workers.data.source import Options
from dfal_workers.errors import InputError, option

CUT_INTO_BANDS = (
    f"cut a number into bands under {option('derive')}, as in cut(x, c(0, 50, Inf)), "
    f"and name the new column under {option('by')}"
)
_SURELY_TOO_MANY = 1000


def refuse_measurements(groups: list[Role], options: Options) -> None:
    """Before their values are made into labels, which for millions would take minutes."""
    for table, column in groups:
        if table.count_distinct(column, options) > _SURELY_TOO_MANY:
            fault = f"column '{table.names[column]}' has too many values to make groups"
            raise InputError(f"{fault}; {CUT_INTO_BANDS}")
