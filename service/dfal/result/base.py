"""What the results of all kinds of job are made of."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

Status = Literal[
    "converged",
    "max_rounds",
    "time_limit",
    "cancelled",
    "infeasible",
    "diverged",
    "stalled",
    "no_optimum",
]


class ResultPart(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="null", defer_build=True)

    def __getitem__(self, key: str) -> Any:
        if key not in type(self).model_fields:
            raise KeyError(key)
        return getattr(self, key)


class SiteFlow(ResultPart):
    """How many of one node's rows each step left."""

    read: int
    after_where: int
    condition_missing: int | None
    """Among those that `where` left out. Null if the site's policy hides so small a count."""
    fitted: int
    """After rows with missing values were dropped."""


class ChiSquare(ResultPart):
    """A test. Its figures are null if the data cannot support them."""

    statistic: float | None
    degrees_of_freedom: int
    p_value: float | None


class StudyResult(ResultPart):
    """Of a job that fits no model. As for a fit, only the status `converged` is success."""

    format: Literal[1] = 1
    status: Status
    warnings: list[str] = []
    site_rows: dict[str, int] | None = None
    site_flow: dict[str, SiteFlow] | None = None
    sums: int
    messages: int
    bytes: int
    seconds: float
