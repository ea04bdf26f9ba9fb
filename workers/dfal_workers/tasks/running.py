"""Starting a method, reporting on it, and saving its state."""

from typing import Any

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.free_run import FreeRun
from dfal_workers.host import Host
from dfal_workers.methods.base import Method
from dfal_workers.methods.rbcd import Rbcd
from dfal_workers.methods.table import METHODS
from dfal_workers.tally import Tally


def start(host: Host, method: str, estimates: Array, prices: Array | None) -> Tally:
    """`estimates` is one model for all, or one for each row of the host's view."""
    graph = host.team.graph
    view = np.broadcast_to(estimates, (len(graph.members), estimates.shape[-1])).copy()
    prices = np.zeros_like(view[: graph.own]) if prices is None else prices.copy()
    host.method, host.last_on_path = METHODS[method](host.team, view, prices), None
    return Tally()


def continue_path(host: Host, method: str, factor: float, units: Array) -> Tally:
    """Start again from the last solution, moved on by `factor` times its last change."""
    now = host.method.estimates().copy(), host.method.prices().copy()
    before = host.last_on_path or now
    for node in host.team.nodes:
        node.step.extrapolate(factor)
    estimates, prices = (new + factor * (new - old) for new, old in zip(now, before, strict=True))
    start(host, method, estimates, prices)
    host.last_on_path = now
    return _whereabouts(host.method, units)


def report(host: Host, units: Array, with_cost: bool, args: tuple[Any, ...]) -> Tally:
    if host.free_run is not None and host.free_run.failure is not None:
        raise host.free_run.failure
    method = host.method
    tally = method.measure(*args).merge(_whereabouts(method, units))
    if with_cost:
        tally.sums["cost"] = host.team.cost(method.estimates())
    return tally


def _whereabouts(method: Method, units: Array) -> Tally:
    total = method.estimates()[: method.own].sum(axis=0)
    return Tally({"estimates": total}, {"violation": method.violation(units)})


def state(host: Host) -> Tally:
    estimates, prices = host.method.estimates(), host.method.prices()
    nodes = enumerate(host.team.nodes)
    return Tally(each={node.index: np.stack((estimates[i], prices[i])) for i, node in nodes})


def start_free_run(host: Host, number: int) -> Tally:
    wire = host.surroundings.wire
    assert wire is not None and isinstance(host.method, Rbcd)
    host.free_run = FreeRun(number, host.method, host.lock, wire)
    return Tally()


def stop_free_run(host: Host) -> Tally:
    host.stop_free_run()
    return Tally()
