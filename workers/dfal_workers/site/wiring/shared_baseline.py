"""Rows that are still to be moved into the tables of operations and of masked fields."""

from dfal_workers.protocol.shared_baseline import (
    MeasureRiskMargins,
    SumRisks,
    SumScoreResiduals,
    SumSlopes,
)
from dfal_workers.site import shared_baseline
from dfal_workers.site.operations import OPERATIONS, Row
from dfal_workers.site.phases import Agreed
from dfal_workers.site.policy.shared_baseline import need_shared_baseline

_each_placed = shared_baseline.over_placed_nodes

OPERATIONS[SumRisks] = Row(Agreed, _each_placed(shared_baseline.sum_risks), need_shared_baseline)
OPERATIONS[SumSlopes] = Row(Agreed, _each_placed(shared_baseline.sum_slopes), need_shared_baseline)
OPERATIONS[SumScoreResiduals] = Row(
    Agreed, _each_placed(shared_baseline.sum_score_residuals), need_shared_baseline
)
OPERATIONS[MeasureRiskMargins] = Row(
    Agreed, _each_placed(shared_baseline.measure_risk_margins), need_shared_baseline
)
