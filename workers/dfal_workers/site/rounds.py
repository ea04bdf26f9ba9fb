"""Handlers that start a method and report on it."""

import math
from pkgutil import resolve_name

import numpy as np

from dfal_workers.methods.definitions import METHODS
from dfal_workers.methods.rbcd import RbcdNodes
from dfal_workers.protocol.base import Done
from dfal_workers.protocol.rounds import (
    ContinuePath,
    Locate,
    NodeStates,
    Position,
    SaveState,
    StartFreeRun,
    StartMethod,
    StopFreeRun,
    Subproblem,
    Travel,
)
from dfal_workers.site.free_run import FreeRun
from dfal_workers.site.phases import HostState, Prepared, Running


def start_method(host: HostState, operation: StartMethod) -> Done:
    team, nodes = host.at(Prepared).team, METHODS[operation.method].nodes
    assert nodes is not None
    shape = len(team.graph.members), operation.estimates.shape[-1]
    view = np.broadcast_to(operation.estimates, shape).copy()
    given = operation.prices
    prices = np.zeros_like(view[: team.graph.own]) if given is None else given.copy()
    host.enter(Running(resolve_name(f"dfal_workers.methods.{nodes}")(team, view, prices)))
    return Done()


def continue_path(host: HostState, operation: ContinuePath) -> Position:
    running, factor = host.at(Running), operation.factor
    method = running.method
    now = method.estimates().copy(), method.prices().copy()
    before = running.last_on_path or now
    for node in method.team.nodes:
        node.step.extrapolate(factor)
    estimates, prices = (new + factor * (new - old) for new, old in zip(now, before, strict=True))
    host.enter(Running(type(method)(method.team, estimates, prices), now))
    return _position(host, None, None)


def locate(host: HostState, operation: Locate) -> Position:
    running = host.at(Running)
    if running.free_run is not None and running.free_run.failure is not None:
        raise running.free_run.failure
    method = running.method
    steering = method.measure(operation)
    cost = method.team.cost(method.estimates()) if operation.with_cost else None
    return _position(host, cost, steering)


def _position(
    host: HostState, cost: float | None, steering: Travel | Subproblem | None
) -> Position:
    method, layout = host.at(Running).method, host.at(Prepared).objective.layout
    # The violation is the root mean square over the coefficients, in the user's units.
    units = layout.join(1 / layout.units, 0.0) / math.sqrt(max(len(layout.units), 1))
    total = method.estimates()[: method.own].sum(axis=0)
    return Position(total, method.violation(units), cost, steering)


def save_state(host: HostState, operation: SaveState) -> NodeStates:
    method = host.at(Running).method
    rows = zip(method.team.nodes, method.estimates(), method.prices(), strict=False)
    return NodeStates({node.number: np.stack((x, price)) for node, x, price in rows})


def start_free_run(host: HostState, operation: StartFreeRun) -> Done:
    running, wire = host.at(Running), host.surroundings.wire
    assert wire is not None and isinstance(running.method, RbcdNodes)
    running.free_run = FreeRun(operation.run, running.method, host.lock, wire)
    return Done()


def stop_free_run(host: HostState, operation: StopFreeRun) -> Done:
    host.at(Running).close()
    return Done()
