"""A node's answer to `SumLoss`, with inf for every figure of a model that is too steep.

Not 0, which would show the other sites' part of a total. The reply keeps its shape.
"""

import math

import numpy as np

from dfal_workers.protocol.loss import (
    Checks,
    CheckSums,
    Expansions,
    ExpansionSums,
    LossSums,
    Models,
    Points,
    Product,
    SumLoss,
)
from dfal_workers.site.policy.steepness import Evaluation
from dfal_workers.site.policy.watch import ModelWatch, evaluation_of
from dfal_workers.sums.loss_sums import LocalLoss


class WatchedLoss:
    def __init__(self, loss: LocalLoss, watch: ModelWatch, withheld_slots: set[int]) -> None:
        """It keeps `withheld_slots` up to date for the next request."""
        self._loss = loss
        self._watch = watch
        self._withheld_slots = withheld_slots

    def answer(self, asked: SumLoss, slot_sizes: dict[int, int]) -> LossSums:
        points = [] if asked.expansions is None else [asked.expansions.at]
        points += [] if asked.checks is None else [asked.checks.origins]
        models = sum(len(each.left_out) for each in points) + len(asked.products)
        returned = 0 if asked.checks is None else len(asked.checks.reported)
        self._watch.count_request(models + returned)
        with np.errstate(all="ignore"):
            filled = {one.slot: self._is_too_steep(one.at, 0) for one in asked.products if one.at}
            # Marked first and cleared last, so that no error leaves a steep slot unmarked.
            self._withheld_slots |= {slot for slot, too_steep in filled.items() if too_steep}
            sums = self._loss.answer(asked)
            self._withheld_slots -= {slot for slot, too_steep in filled.items() if not too_steep}
            if asked.expansions is not None and sums.expansions is not None:
                self._withhold_expansions(asked.expansions, sums.expansions)
            if asked.checks is not None and sums.checks is not None:
                self._withhold_checks(asked.checks, sums.checks)
        self._withhold_products(asked.products, slot_sizes, sums)
        return sums

    def _evaluation(self, at: Points, k: int, models: Models) -> Evaluation:
        """At the k-th of these models, on the rows of the k-th point."""
        smooth = self._loss.without(int(at.left_out[k]))
        smoothing = None if at.smoothings is None else float(at.smoothings[k])
        return evaluation_of(smooth, self._loss.in_full(models, k), smoothing)

    def _is_too_steep(self, points: Points, k: int) -> bool:
        at = self._evaluation(points, k, points.models)
        expected = [at.loss.information(at.t, at.y, at.weights)] if points.expected else []
        return self._watch.withholds(at, expected)

    def _withhold_expansions(self, asked: Expansions, sums: ExpansionSums) -> None:
        start = 0
        for k, entries in enumerate(asked.blocks):
            stop = start + self._hessian_length(asked, len(entries))
            if self._is_too_steep(asked.at, k):
                sums.losses[k] = math.inf
                sums.gradients[k] = math.inf
                sums.hessians[start:stop] = math.inf
                if sums.magnitudes is not None:
                    sums.magnitudes[k] = math.inf
            start = stop

    def _hessian_length(self, asked: Expansions, entries: int) -> int:
        if asked.basis is None and asked.thorough:
            return entries * self._loss.smooth.size
        side = asked.basis.shape[1] if asked.basis is not None and entries else entries
        return side * (side + 1) // 2

    def _withhold_checks(self, asked: Checks, sums: CheckSums) -> None:
        by_model = [sums.losses, sums.gaps, sums.gradients, sums.absolute_slopes, sums.halved]
        by_model += sums.held_out.values()
        for k in range(len(sums.losses)):
            places = [place for place, model in enumerate(asked.reported) if model == k]
            too_steep = self._is_check_too_steep(asked, k)
            if too_steep or any(self._is_returned_too_steep(asked, sums, p) for p in places):
                for figures in by_model:
                    figures[k] = math.inf
                for place in places:
                    sums.verifications[place] = math.inf
                    for intercepts in sums.site_intercepts.values():
                        intercepts[place] = math.inf

    def _is_check_too_steep(self, asked: Checks, k: int) -> bool:
        """A step needs no look of its own: the sums are linear in it, by the origin's Hessian."""
        if self._is_too_steep(asked.origins, k):
            return True
        if asked.models is None and not asked.score_held_out:
            return False
        at = self._evaluation(asked.origins, k, asked.models or asked.origins.models)
        if asked.models is not None and self._watch.withholds(at):
            return True
        return asked.score_held_out and self._is_held_out_too_steep(at)

    def _is_held_out_too_steep(self, at: Evaluation) -> bool:
        if at.loss.link == "identity":
            return False  # Only their loss is summed, and that grows no faster than a square.
        shard = self._loss.smooth.shard
        weights = np.tile(shard.weights, self._loss.smooth.layout.outputs)
        # Risk sets hold the training rows too.
        if not at.loss.target.own_baseline:
            weights = np.where(at.weights > 0, 0.0, weights)
        return self._watch.withholds(at._replace(weights=weights, held_out=True))

    def _is_returned_too_steep(self, asked: Checks, sums: CheckSums, place: int) -> bool:
        """Nothing makes a driver return the model that it has had checked."""
        assert asked.returned is not None
        smooth = self._loss.smooth
        if smooth.loss.link == "identity":
            return False
        intercepts = {node: each[place] for node, each in sums.site_intercepts.items()}
        t = smooth.fitted_as_given(self._loss.in_full(asked.returned, place), intercepts)
        return self._watch.withholds(Evaluation(smooth.loss, t, smooth.y, smooth.weights))

    def _withhold_products(
        self, asked: list[Product], slot_sizes: dict[int, int], sums: LossSums
    ) -> None:
        start = 0
        for k, one in enumerate(asked):
            stop = start + slot_sizes[one.slot]
            if one.slot in self._withheld_slots:
                sums.products[start:stop] = math.inf
                sums.curvatures[k] = math.inf
            start = stop
