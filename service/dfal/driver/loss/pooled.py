"""One problem's loss. Each request is a sum over the network."""

from collections.abc import Callable, Mapping
from typing import Any, overload

import numpy as np

from dfal.driver.loss.packing import Coordinates, pack_points, start_sum
from dfal.driver.loss.requests import (
    Asking,
    Check,
    DualPoint,
    Expand,
    Expansion,
    HessianProduct,
    Multiply,
    Point,
    Request,
    T,
)
from dfal.driver.loss.shared_baseline import SharedBaselineLoss
from dfal.driver.problem.definition import Problem
from dfal_workers.arrays import Array, Indices
from dfal_workers.protocol import loss as protocol
from dfal_workers.protocol.loss import ALL_ROWS
from dfal_workers.protocol.statistics import Influence, SumInfluence


class PooledLoss:
    def __init__(self, problem: Problem, shares_hosts: bool = False) -> None:
        """After `BeginNewton`, fits share the hosts, which then know no fit's scale or fold."""
        self.problem = problem
        layout = problem.layout
        self.coordinates = Coordinates(layout, np.ones(problem.size))
        if shares_hosts:
            fold = problem.objective.fold
            left_out = ALL_ROWS if fold is None else fold.index
            weight_factor = problem.objective.weight_factor
            self.coordinates = Coordinates(layout, layout.scale, weight_factor, left_out)
        if (risks := problem.data.pooled_risks) is not None:
            shared = SharedBaselineLoss(problem, risks)
            self.coordinates = self.coordinates._replace(shared_baseline=shared)

    @overload
    def ask(self, request: Expand) -> Expansion: ...
    @overload
    def ask(self, request: Check) -> DualPoint: ...
    @overload
    def ask(self, request: Multiply) -> HessianProduct: ...
    def ask(self, request: Request) -> Any:
        return self.start(request)()

    def tangent(self, z: Array) -> Expansion:
        return self.ask(Expand(Point(z)))

    def values(self, points: list[Point]) -> Array:
        """The loss at each, in one sum."""
        answers = self.ask_each({k: Expand(point) for k, point in enumerate(points)})
        return np.array([answers[k].loss for k in range(len(points))])

    def ask_each(self, requests: Mapping[int, Request]) -> dict[int, Any]:
        """In one sum."""
        placed = {k: (self.coordinates, request) for k, request in requests.items()}
        return start_sum(self.problem.network, placed)()

    def start(self, request: Request) -> Callable[[], Any]:
        """Queue a sum, and give a function that waits for its answer."""
        wait = start_sum(self.problem.network, {0: (self.coordinates, request)})
        return lambda: wait()[0]

    def complete(self, work: Asking[T]) -> T:
        """Answer each of its requests with a sum of its own."""
        answer = None
        while True:
            try:
                request = work.send(answer)
            except StopIteration as end:
                result: T = end.value
                return result
            answer = self.start(request)()

    def margins(self, direction: Array) -> protocol.Margins:
        if (shared := self.coordinates.shared_baseline) is not None:
            return shared.margins(direction)
        return self.problem.network.total(protocol.MeasureMargins(direction))

    def influence(
        self, point: Point, entries: Indices, basis: Array | None, by_site: bool
    ) -> Influence:
        """`SumInfluence` explains the arguments."""
        if (shared := self.coordinates.shared_baseline) is not None:
            return shared.influence(point.z, entries, basis, by_site)
        return self.problem.network.total(SumInfluence(self.points(point), entries, basis, by_site))

    def points(self, point: Point) -> protocol.Points:
        return pack_points([self.coordinates], [point])
