"""The rows of the test of proportional hazards."""

from dfal_workers.protocol.hazards import SumEventTimes, SumTrends
from dfal_workers.site.hazards import sum_event_times, sum_trends
from dfal_workers.site.operations import OPERATIONS, Row, _each_node, _each_posed
from dfal_workers.site.phases import Agreed, Posed
from dfal_workers.site.policy.hazards import need_declared_tests

OPERATIONS[SumEventTimes] = Row(Agreed, _each_node(sum_event_times), need_declared_tests)
OPERATIONS[SumTrends] = Row(Posed, _each_posed(sum_trends), need_declared_tests)
