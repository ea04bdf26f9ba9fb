"""Rows that are still to be moved into the tables of operations and of masked fields."""

from dfal_workers.masking import fields
from dfal_workers.protocol.baseline import Baselines, EstimateBaseline
from dfal_workers.site import baseline
from dfal_workers.site.operations import OPERATIONS, Row, _each_node
from dfal_workers.site.phases import Agreed
from dfal_workers.site.policy.baseline import need_declared_times

OPERATIONS[EstimateBaseline] = Row(
    Agreed, _each_node(baseline.estimate_baseline), need_declared_times
)
fields._LISTED[Baselines] = {"sites": fields.shown}
