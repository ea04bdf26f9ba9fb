"""The rows of the comparison of sites."""

from dfal_workers.masking import fields
from dfal_workers.protocol.site_fits import ExpandOwnLoss, OwnExpansions
from dfal_workers.site.operations import OPERATIONS, Row, _each_node
from dfal_workers.site.phases import Agreed
from dfal_workers.site.policy.site_fits import need_comparison
from dfal_workers.site.site_fits import expand_own_loss

OPERATIONS[ExpandOwnLoss] = Row(Agreed, _each_node(expand_own_loss), need_comparison)
fields._LISTED[OwnExpansions] = {"nodes": fields.shown}
