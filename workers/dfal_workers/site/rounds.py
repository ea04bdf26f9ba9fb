"""Handlers that start a method and report on it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.errors import MessageError
from dfal_workers.marks import require
from dfal_workers.methods.base import MethodNodes
from dfal_workers.methods.definitions import METHODS, OWN_METHOD, MethodDefinition
from dfal_workers.methods.dfal import DfalNodes
from dfal_workers.methods.gradient_tracking import NidsNodes
from dfal_workers.methods.own_method import OwnMethodNodes
from dfal_workers.methods.poor_links import PoorLinks
from dfal_workers.methods.rbcd import RbcdNodes
from dfal_workers.methods.team import Team
from dfal_workers.model.contracts import Method
from dfal_workers.protocol import rounds as protocol
from dfal_workers.protocol.base import Done
from dfal_workers.protocol.orders import Absorb, Mail, Post, Rounds, Sealed, Update
from dfal_workers.site.free_run import FreeRun
from dfal_workers.site.phases import HostState, Loaded, Prepared, Running


def start_method(host: HostState, asked: protocol.StartMethod) -> Done:
    team = host.at(Prepared).team
    graph = host.at(Loaded).graph
    build = _nodes_of(host, asked)
    models = np.broadcast_to(asked.estimates, (len(graph.members), asked.estimates.shape[-1]))
    prices = np.zeros_like(models[: graph.own]) if asked.prices is None else asked.prices.copy()
    if asked.links is not None:
        graph = PoorLinks(graph.part, asked.links, np.sqrt(team.metric.diagonal))
    team.graph = graph
    host.enter(Running(build(team, graph.view_of(models), prices)))
    return Done()


def _nodes_of(
    host: HostState, asked: protocol.StartMethod
) -> Callable[[Team, Array, Array], MethodNodes]:
    own = [code for code in host.code.values() if isinstance(code, Method)]
    if asked.method == OWN_METHOD and own and asked.links is None:
        return partial(OwnMethodNodes, code=own[0])
    method = METHODS.get(asked.method, MethodDefinition())
    require(method.nodes, "method", "must name a method whose nodes take steps")
    name = method.nodes if asked.links is None else method.on_poor_links
    require(name, "links", "must go with a method that takes poor links")
    nodes: type[MethodNodes] = resolve_name(f"dfal_workers.methods.{name}")
    return nodes


def follow(host: HostState, asked: Rounds) -> Sequence[Mail | Sealed | None] | Mail | Sealed | None:
    running = host.at(Running)
    method = running.method
    if isinstance(method, NidsNodes) and not running.has_updated:
        steps = (order for order in asked.orders if isinstance(order, Update | Absorb))
        require(
            not isinstance(next(steps, None), Absorb), "orders", "Absorb must come after an update"
        )
    for order in asked.orders:
        if running.free_run is not None:
            running.free_run.prepare_for(order)
        method.follow(order)
        if isinstance(order, Update):
            running.has_updated = True
            host.play_slow(order.nodes)
        sent = method.graph.send(method.view, order)
    for bundle in sent.values():
        host.note_sent(bundle)
    bundles = list(sent.values()) if host.membership is None else host.membership.seal(sent)
    host.lock.notify_all()
    return bundles if len(bundles) > 1 else next(iter(bundles), None)


def take_post(host: HostState, asked: Post) -> None:
    """One that comes after its run has ended is dropped."""
    running = host.find(Running)
    if running and running.free_run and running.free_run.number == asked.run:
        try:
            asked.bundle.check_fit(host.held)
        except MessageError as error:
            raise error.inside(".bundle") from None
        running.method.receive(asked.bundle)
        host.lock.notify_all()


def continue_path(host: HostState, asked: protocol.ContinuePath) -> protocol.Position:
    running = host.at(Running)
    factor = asked.factor
    method = running.method
    now = method.estimates().copy(), method.prices().copy()
    before = running.last_on_path or now
    for node in method.team.nodes:
        node.step.extrapolate(factor)
    estimates, prices = (new + factor * (new - old) for new, old in zip(now, before, strict=True))
    host.enter(Running(method.restarted(estimates, prices), now))
    return _position(host.at(Running).method)


def locate(host: HostState, asked: protocol.Locate) -> protocol.Position:
    running = host.at(Running)
    updates = 0 if running.free_run is None else running.free_run.report()
    method = running.method
    if asked.with_test and isinstance(method, DfalNodes) and not running.has_updated:
        raise MessageError("must come after an update")
    steering = method.measure(asked)
    cost = method.team.cost(method.estimates()) if asked.with_cost else None
    refitted = sum(method.team.each(lambda node: node.step.refresh())) if asked.with_refit else 0
    found = _position(method)
    return replace(found, cost=cost, steering=steering, refitted=refitted, updates=updates)


def _position(method: MethodNodes) -> protocol.Position:
    layout = method.team.nodes[0].smooth.layout
    # The violation is the root mean square over the coefficients, in the user's units.
    units = layout.join(1 / layout.units, 0.0) / math.sqrt(max(len(layout.units), 1))
    total = method.estimates()[: method.own].sum(axis=0)
    return protocol.Position(total, method.violation(units))


def save_state(host: HostState, asked: protocol.SaveState) -> protocol.NodeStates:
    method = host.at(Running).method
    rows = zip(method.team.nodes, method.estimates(), method.prices(), strict=False)
    return protocol.NodeStates({node.number: np.stack((x, price)) for node, x, price in rows})


def set_free_run(host: HostState, asked: protocol.SetFreeRun) -> Done:
    running = host.at(Running)
    wire = host.surroundings.wire
    if wire is None or not isinstance(running.method, RbcdNodes) or host.held.packet_bytes:
        raise MessageError("needs a host with a clock, and a method that can run free")

    def send(peer: int, post: Post) -> None:
        host.note_sent(post.bundle)
        wire.post(peer, post)

    running.close()
    if asked.run is not None:
        running.free_run = FreeRun(asked.run, running.method, host.lock, send)
    return Done()
