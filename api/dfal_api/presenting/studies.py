"""Any result, as it is shown and as it is saved for a spreadsheet."""

from typing import Any, Literal, Protocol

from pydantic import BaseModel

from dfal.prediction import coefficients_csv
from dfal.result import AnyResult, Result, Status
from dfal_api.presenting.description import Description, describe
from dfal_api.presenting.exhibits import describe as first_table
from dfal_api.presenting.exhibits import flow, survival, validate
from dfal_api.presenting.exhibits.base import Exhibit


class StudySummary(BaseModel):
    """Of a job that fits no model."""

    kind: Literal["describe", "survival", "validate"]
    status: Status
    title: str
    warnings: list[str]
    exhibits: list[Exhibit]
    ending: str


class _Presenter(Protocol):
    def title(self, result: Any) -> str: ...

    def exhibits(self, result: Any) -> list[Exhibit]: ...

    def as_csv(self, result: Any) -> str: ...


_PRESENTERS: dict[str, _Presenter] = {
    "describe": first_table,
    "survival": survival,
    "validate": validate,
}


def summary_of(result: AnyResult) -> Description | StudySummary:
    if isinstance(result, Result):
        return describe(result)
    presenter = _PRESENTERS[result.kind]
    ending = "Done" if result.status == "converged" else f"NOT complete ({result.status})"
    return StudySummary(
        kind=result.kind,
        status=result.status,
        title=presenter.title(result),
        warnings=result.warnings,
        exhibits=[*flow.exhibits(result), *presenter.exhibits(result)],
        ending=f"{ending} after {result.sums:,} sums over the sites, in {result.seconds:.1f} s.",
    )


def csv_of(result: AnyResult) -> str:
    if isinstance(result, Result):
        return coefficients_csv(result)
    return _PRESENTERS[result.kind].as_csv(result)
