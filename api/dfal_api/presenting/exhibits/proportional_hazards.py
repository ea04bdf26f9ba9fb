"""The test of proportional hazards."""

from dfal.result import Result
from dfal_api.presenting.exhibits.base import Exhibit
from dfal_workers.commands.text import number

_NOTE = (
    "Each line tests that a term's log hazard ratio has no linear trend in time. "
    "A small p says that the ratio changes, so its estimate is an average over the follow-up."
)


def exhibits(result: Result) -> list[Exhibit]:
    inference = result.inference
    if inference is None or not inference.proportional_hazards:
        return []
    table = [["term", "df", "chi-square", "p"]]
    for name, test in inference.proportional_hazards.items():
        p = "<1e-300" if test.p_value == 0 else number(test.p_value, 2)
        table.append([name, str(test.degrees_of_freedom), number(test.statistic, 4), p])
    note = _NOTE
    if any(test.statistic is None for test in inference.proportional_hazards.values()):
        note += " A term with no df has no estimate, or its events cannot show a trend."
    if inference.type != "model":
        note += " These tests rest on the model's own variance, not on the robust or clustered one."
    return [Exhibit(title="Tests of proportional hazards", table=table, note=note)]
