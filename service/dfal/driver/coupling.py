"""One fit of the paper's general form, from a cold start or a checkpoint."""

import numpy as np

from dfal.driver.controllers.coupled import CoupledDfal
from dfal.driver.coupled_certificate import CoupledCertificate
from dfal.driver.feasibility import can_be_met
from dfal.driver.loop import iterate
from dfal.driver.network import Network
from dfal.driver.reporting import Findings
from dfal.driver.session import Session
from dfal.driver.sources import is_binary
from dfal.driver.terms import TermBuilder
from dfal.driver.trend import Supervisor
from dfal.spec.problem import Node
from dfal_workers.arrays import Array
from dfal_workers.errors import InputError
from dfal_workers.functions.cones import row_scales
from dfal_workers.functions.terms import Term
from dfal_workers.tasks import coupling


def fit_coupled(session: Session, network: Network, findings: Findings) -> None:
    spec, groups, outcome = session.spec, network.groups, findings.outcome
    assert spec.coupling is not None
    blocks = [np.array(node.block) for node in spec.nodes]
    widths = [block.shape[1] for block in blocks]
    cuts = np.cumsum(widths)[:-1]
    read = network.total_each(coupling.build_shards, [({i: widths[i] for i in g},) for g in groups])
    session.verify_data(network)
    findings.warnings = [warning for _, warnings in read.each.values() for warning in warnings]
    terms = [_terms(node, read.each[i][0], blocks[i]) for i, node in enumerate(spec.nodes)]
    if not all(map(can_be_met, widths, terms)):
        outcome.status = "infeasible"
        return

    weight, tuned = read.sums["weight"], spec.solver.preset == "tuned"
    factor = 1 / weight if spec.reduction == "mean" and weight > 0 else 1.0
    own = [(factor, {i: (blocks[i], terms[i]) for i in group}) for group in groups]
    sums = network.total_each(coupling.take_blocks, own).sums
    scales = row_scales(spec.coupling.cone, np.sqrt(sums["lengths"]))
    network.total(coupling.scale_rows, scales, tuned)
    offset = np.array(spec.coupling.offset)
    controller = CoupledDfal(network, spec.coupling.cone, offset, scales, tuned)
    start = np.zeros(sum(widths))
    if (checkpoint := session.checkpoint) is not None:
        start, controller.multiplier = checkpoint.arrays["models"], checkpoint.arrays["multiplier"]
        controller.balancer.penalty = checkpoint.facts["memory"]["consensus_penalty"]
    controller.begin(np.split(start, cuts))

    def save() -> None:
        each = network.total(coupling.state).each
        models = np.concatenate([each[node] for node in range(len(widths))])
        arrays = {"models": models, "multiplier": controller.multiplier}
        session.save(network, {"memory": controller.memory()}, arrays)

    binary = all(is_binary(node.loss or spec.loss) for node in spec.nodes if node.has_rows)
    features, tolerance = [read.each[i][0] for i in range(len(widths))], spec.solver.tolerance
    judge = CoupledCertificate(controller, tolerance, features, binary * sums["loss"])
    outcome.rounds = session.counters.rounds
    try:
        iterate(session, controller, judge, Supervisor(tolerance), outcome, save)
        findings.warnings += filter(None, [outcome.explanation()])
    finally:
        if (check := outcome.usable_check()) is not None:
            models = zip(network.graph.names, np.split(check.model + 0.0, cuts), strict=True)
            findings.extra["node_coefficients"] = {name: x.tolist() for name, x in models}


def _terms(node: Node, features: list[str], block: Array) -> list[Term]:
    size = block.shape[1]
    if len(features) != size:
        raise InputError(
            f"node '{node.name}': its block has {size} columns for {len(features)} features"
        )
    builder = TermBuilder(features, np.ones(size), np.zeros(size, dtype=bool))
    return builder.build(f"nodes[{node.name}].", node.penalties, node.constraints)
