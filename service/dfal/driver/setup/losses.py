"""From the spec's losses to the solver's, and the user's own code among them."""

from typing import cast

from dfal.spec import Spec
from dfal.spec.problem import NodeSpec
from dfal.spec.sections import FunctionSection
from dfal_workers.model.contracts import Loss, Penalty
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.model.losses.squared import Squared
from dfal_workers.model.own_code import Code, OwnLoss


def build_loss(stated: FunctionSection | Loss | None) -> ShardLoss:
    if isinstance(stated, Loss):
        return OwnLoss(id(stated), stated)
    return Squared() if stated is None else cast(ShardLoss, stated.definition())


def losses_of(spec: Spec) -> list[ShardLoss]:
    """Of the nodes that have rows."""
    stated = [node.loss or spec.loss for node in spec.nodes if node.has_rows] or [spec.loss]
    return [build_loss(loss) for loss in stated]


def own_code(spec: Spec) -> Code:
    owners: list[Spec | NodeSpec] = [spec, *spec.nodes]
    stated: list[object] = [each for owner in owners for each in (owner.loss, *owner.penalties)]
    return {id(each): each for each in stated if isinstance(each, Loss | Penalty)}
