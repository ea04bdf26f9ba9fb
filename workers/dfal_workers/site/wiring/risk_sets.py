"""Rows that are still to be moved into the tables of operations and of masked fields."""

from dfal_workers.protocol.risk_sets import (
    CountEventTimes,
    CountRiskSets,
    ListEventTimes,
    SketchEventTimes,
)
from dfal_workers.site import risk_sets
from dfal_workers.site.operations import OPERATIONS, Row, _each_node
from dfal_workers.site.phases import Agreed
from dfal_workers.site.policy.event_times import need_event_times

OPERATIONS[ListEventTimes] = Row(Agreed, _each_node(risk_sets.list_event_times), need_event_times)
OPERATIONS[CountEventTimes] = Row(Agreed, _each_node(risk_sets.count_event_times), need_event_times)
OPERATIONS[SketchEventTimes] = Row(Agreed, risk_sets.sketch_event_times, need_event_times)
OPERATIONS[CountRiskSets] = Row(Agreed, risk_sets.count_risk_sets, need_event_times)
