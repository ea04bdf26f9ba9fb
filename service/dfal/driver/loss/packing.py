"""Many fits' requests as one `SumLoss`, and its reply as their answers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dfal.driver.loss.requests import (
    Check,
    DualPoint,
    Expand,
    Expansion,
    HessianProduct,
    Magnitudes,
    Multiply,
    Point,
    Request,
    Verification,
)
from dfal.driver.loss.shared_baseline import SharedBaselineLoss, answer_together
from dfal.driver.network import Network
from dfal_workers.arrays import Array
from dfal_workers.model.layout import ModelLayout
from dfal_workers.protocol import loss as protocol
from dfal_workers.protocol.loss import ALL_ROWS, Models
from dfal_workers.sums.hessian_block import unpacked


class Coordinates(NamedTuple):
    """A fit's loss at z is `weight_factor` times the hosts' at scale·z, without one fold."""

    layout: ModelLayout
    scale: Array
    weight_factor: float = 1.0
    left_out: int = ALL_ROWS
    shared_baseline: SharedBaselineLoss | None = None
    """If there is one, it answers the fit's requests, as the loss is then no sum."""


def start_sum(
    network: Network, requests: Mapping[int, tuple[Coordinates, Request]]
) -> Callable[[], dict[int, Any]]:
    """The answers go by the requests' numbers. A run of `Multiply` must keep its number.

    Requests of one kind must agree in their options, as those of one path do.
    """
    losses = {n: fit.shared_baseline for n, (fit, _) in requests.items() if fit.shared_baseline}
    if losses:
        answering = {n: losses[n].answer(n, one) for n, (_, one) in requests.items()}
        answered = answer_together(next(iter(losses.values())).risks, answering)
        return lambda: answered
    expands = {n: (fit, one) for n, (fit, one) in requests.items() if isinstance(one, Expand)}
    checks = {n: (fit, one) for n, (fit, one) in requests.items() if isinstance(one, Check)}
    products = {n: (fit, one) for n, (fit, one) in requests.items() if isinstance(one, Multiply)}
    operation = protocol.SumLoss(
        _pack_expands(*zip(*expands.values(), strict=True)) if expands else None,
        _pack_checks(*zip(*checks.values(), strict=True)) if checks else None,
        [_pack_product(slot, fit, one) for slot, (fit, one) in products.items()],
    )
    wait = network.start(operation)

    def answers() -> dict[int, Any]:
        sums = wait()
        found: dict[int, Any] = dict(_unpack_products(products, sums))
        if sums.expansions is not None:
            found.update(_unpack_expansions(expands, sums.expansions))
        if sums.checks is not None:
            found.update(_unpack_dual_points(checks, sums.checks, network.graph.size))
        return found

    return answers


def _models(rows: Sequence[Array]) -> Models:
    """Without the entries that are 0 in all of them, if that is shorter."""
    values = np.array(rows)
    entries = np.flatnonzero((values != 0).any(axis=0))
    if (len(rows) + 1) * len(entries) >= values.size:
        return Models(None, values)
    return Models(entries, values[:, entries])


def _scaled_models(fits: Sequence[Coordinates], rows: Sequence[Any]) -> Models:
    return _models([fit.scale * z for fit, z in zip(fits, rows, strict=True)])


def pack_points(fits: Sequence[Coordinates], points: Sequence[Point]) -> protocol.Points:
    smoothings = [point.smoothing for point in points]
    return protocol.Points(
        _scaled_models(fits, [point.z for point in points]),
        np.array([fit.left_out for fit in fits]),
        None if smoothings[0] is None else np.array(smoothings),
        points[0].expected,
    )


def _pack_expands(fits: Sequence[Coordinates], asked: Sequence[Expand]) -> protocol.Expansions:
    return protocol.Expansions(
        at=pack_points(fits, [one.point for one in asked]),
        blocks=[one.entries for one in asked],
        strides=[one.stride for one in asked],
        thinning=min(one.thinning for one in asked),
        thorough=asked[0].thorough,
        basis=asked[0].basis,
    )


def _unpack_expansions(
    asked: dict[int, tuple[Coordinates, Expand]], sums: protocol.ExpansionSums
) -> Iterator[tuple[int, Expansion]]:
    start = 0
    for k, (number, (fit, one)) in enumerate(asked.items()):
        count = len(one.entries)
        scale = fit.scale[one.entries]
        factor = fit.weight_factor
        columns = magnitudes = None
        if one.thorough and one.basis is None:
            stop = start + len(fit.scale) * count
            columns = sums.hessians[start:stop].reshape(len(fit.scale), count)
            columns = columns * (factor * scale) * fit.scale[:, None]
            hessian = columns[one.entries]
        else:
            stop = start + count * (count + 1) // 2
            hessian = unpacked(sums.hessians[start:stop], count) * (factor * scale) * scale[:, None]
        if sums.magnitudes is not None:
            magnitudes = Magnitudes(*(factor * sums.magnitudes[k]).tolist())
        value = factor * float(sums.losses[k])
        gradient = factor * fit.scale * sums.gradients[k]
        yield (
            number,
            Expansion(
                one.point, value, gradient, one.entries, hessian, one.stride, columns, magnitudes
            ),
        )
        start = stop


def _pack_checks(fits: Sequence[Coordinates], asked: Sequence[Check]) -> protocol.Checks:
    first = asked[0]
    models = None
    if first.origin is not None:
        models = _scaled_models(fits, [one.model for one in asked])
    steps = shrinks = None
    if first.step is not None:
        steps = _scaled_models(fits, [one.step for one in asked])
        shrinks = np.array([one.shrink for one in asked])
    reported = [k for k, one in enumerate(asked) if one.verify]
    returned = [fits[k].layout.in_user_units(asked[k].model) for k in reported]
    return protocol.Checks(
        origins=pack_points(fits, [one.origin or Point(one.model) for one in asked]),
        models=models,
        steps=steps,
        shrinks=shrinks,
        reported=reported,
        returned=_models(returned) if returned else None,
        score_held_out=any(one.score_held_out for one in asked),
    )


def _unpack_dual_points(
    asked: dict[int, tuple[Coordinates, Check]], sums: protocol.CheckSums, nodes: int
) -> Iterator[tuple[int, DualPoint]]:
    factors = np.array([fit.weight_factor for fit, _ in asked.values()])
    figures = (factors * np.array((sums.losses, sums.gaps, sums.absolute_slopes))).T.tolist()
    held_out = np.zeros((len(asked), nodes + 1, 2))
    for node, scores in sums.held_out.items():
        held_out[:, node] = scores
    reported = 0
    for k, (number, (fit, one)) in enumerate(asked.items()):
        value, gap, absolute_slopes = figures[k]
        verification = None
        if one.verify:
            verification = _unpack_verification(fit, sums, reported)
            reported += 1
        dual = DualPoint(
            loss=value,
            gap=None if sums.without_conjugate else gap,
            shrink=one.shrink,
            gradient=fit.weight_factor * fit.scale * sums.gradients[k],
            absolute_slopes=absolute_slopes,
            halved=bool(sums.halved[k]),
            verification=verification,
            held_out=held_out[k] if one.score_held_out else None,
        )
        yield number, dual


def _unpack_verification(fit: Coordinates, sums: protocol.CheckSums, k: int) -> Verification:
    value, drift, slopes, sensitivity = (fit.weight_factor * sums.verifications[k]).tolist()
    intercepts = {node: each[k] for node, each in sums.site_intercepts.items()}
    return Verification(value, drift, slopes, sensitivity, intercepts)


def _pack_product(slot: int, fit: Coordinates, asked: Multiply) -> protocol.Product:
    vector = None if asked.vector is None else fit.scale[asked.entries] * asked.vector
    if asked.point is None:
        return protocol.Product(slot, vector)
    return protocol.Product(slot, vector, pack_points([fit], [asked.point]), asked.entries)


def _unpack_products(
    asked: dict[int, tuple[Coordinates, Multiply]], sums: protocol.LossSums
) -> Iterator[tuple[int, HessianProduct]]:
    start = 0
    for k, (slot, (fit, one)) in enumerate(asked.items()):
        stop = start + len(one.entries)
        scale = fit.scale[one.entries]
        product = fit.weight_factor * scale * sums.products[start:stop]
        if one.vector is None:
            product *= scale
        yield slot, HessianProduct(product, fit.weight_factor * float(sums.curvatures[k]))
        start = stop
