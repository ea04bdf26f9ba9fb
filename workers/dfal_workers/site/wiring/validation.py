"""The rows of `validate` in the tables of operations and of masked fields."""

from dfal_workers.masking import fields
from dfal_workers.protocol.validation import (
    ApplyModel,
    CountPredictions,
    ScoreEachSite,
    SiteScores,
    StratifyByRisk,
    SumRiskGroups,
)
from dfal_workers.site import validation
from dfal_workers.site.operations import OPERATIONS, Row
from dfal_workers.site.phases import Agreed
from dfal_workers.site.policy.validation import need_comparison, need_times, need_validation
from dfal_workers.site.validation import Applied

OPERATIONS[ApplyModel] = Row(Agreed, validation.apply_model, need_validation)
OPERATIONS[CountPredictions] = Row(Applied, validation.count_predictions, need_validation)
OPERATIONS[SumRiskGroups] = Row(Applied, validation.sum_risk_groups, need_validation)
OPERATIONS[StratifyByRisk] = Row(Applied, validation.stratify_by_risk, need_times)
OPERATIONS[ScoreEachSite] = Row(Applied, validation.score_each_site, need_comparison)

fields._LISTED[SiteScores] = {"scores": fields.shown, "outcomes": fields.shown}
