"""Keys of a spec that do not go together, refused before any data is read."""

from collections.abc import Iterator

from dfal.driver.problem.terms import losses_of
from dfal.spec import Spec
from dfal_workers.data import Schema
from dfal_workers.errors import InputError, option
from dfal_workers.model.losses.base import ShardLoss

_INFERENCE = option("inference")


def refuse_bad_combinations(spec: Spec) -> None:
    losses = losses_of(spec)
    for check in (_of_target, _of_offsets, _of_folds, _of_inference, _of_additions, _of_coupling):
        for fault in check(spec, losses):
            raise InputError(fault)


def _given(spec: Spec, key: str) -> list[bool]:
    """For each node with rows, whether it has this reading option."""
    own = [node.data for node in spec.nodes if node.has_rows] or [spec.data]
    return [bool(getattr(data, key, None) or getattr(spec.data, key, None)) for data in own]


def _of_target(spec: Spec, losses: list[ShardLoss]) -> Iterator[str]:
    for loss in losses:
        if not loss.target.mixes and {type(each) for each in losses} != {type(loss)}:
            yield f"the loss '{loss.name}' cannot be mixed with another; give it to all nodes"
    uses = {"per-site intercepts": spec.intercept == "per-site", "coupling": spec.coupling}
    for loss in {type(each): each for each in losses}.values():
        required = loss.target.required()
        for key, meaning in required.items():
            if not all(_given(spec, key)):
                yield f"the loss '{loss.name}' needs {option(key)}: {meaning}"
        for key in ("event", "entry", "strata"):
            if "event" not in required and any(_given(spec, key)):
                yield f"{option(key)} goes with the cox {option('loss')}"
        for key, refusal in loss.target.refused(loss.name).items():
            if uses.get(key) or any(_given(spec, key)):
                yield refusal


def _of_offsets(spec: Spec, losses: list[ShardLoss]) -> Iterator[str]:
    if any(_given(spec, "exposure")) and all(
        each.link == "identity" and each.name != "custom" for each in losses
    ):
        advice = f"use one such as poisson, or give an {option('offset')}"
        yield f"{option('exposure')} needs a {option('loss')} with a log link; {advice}"
    for key in ("offset", "exposure"):
        if len(set(_given(spec, key))) > 1:
            yield f"only some nodes have an {option(key)}; give it to all"
    if len(set(_given(spec, "strata"))) > 1:
        yield f"only some nodes have {option('strata')}; give them to all"


def _of_folds(spec: Spec, losses: list[ShardLoss]) -> Iterator[str]:
    if (settings := spec.cross_validation) is None:
        return
    if settings.folds == "sites" and spec.intercept == "per-site":
        advice = f"set {option('cross_validation.folds')} to a number"
        yield f"a site that is left out has no intercept of its own; {advice}"
    if settings.stratify and not all(each.target.strata(Schema(), True) for each in losses):
        yield f"{option('cross_validation.stratify')} needs classes or events"


def _of_inference(spec: Spec, losses: list[ShardLoss]) -> Iterator[str]:
    if spec.inference is None:
        return
    owners = [spec, *spec.nodes]
    if any(getattr(each, "weight", 1) for owner in owners for each in getattr(owner, "penalties")):  # noqa: B009
        yield (
            f"{_INFERENCE} is for unpenalised fits: a penalty shrinks and selects the estimates, "
            f"so the usual intervals would be wrong; fit with no {option('penalties')}"
        )
    if spec.constraints or any(node.constraints for node in spec.nodes):
        yield f"{_INFERENCE} is for fits without constraints, which make the intervals wrong"
    for loss in losses:
        if not loss.likelihood:
            yield f"{_INFERENCE} needs a likelihood, which the loss '{loss.name}' is not"
        if (type(loss), vars(loss)) != (type(losses[0]), vars(losses[0])):
            yield f"{_INFERENCE} needs the same loss at all nodes"
    if spec.solver.share != "covariance":
        advice = (
            f"leave it out, or set {option('solver.share')} to covariance if the sites allow that"
        )
        yield f"{_INFERENCE} needs the Hessian; {advice}"


def _of_additions(spec: Spec, losses: list[ShardLoss]) -> Iterator[str]:
    for key in ("tests", "compare_sites"):
        if getattr(spec, key) and spec.inference is None:
            advice = f"fit with no {option('penalties')}, and set {_INFERENCE} to model"
            yield f"{option(key)} needs a table with standard errors; {advice}"
    of_cox = {"times": spec.times, "baseline": spec.baseline == "shared"}
    for key, is_given in of_cox.items():
        if is_given and not all(loss.target.own_baseline for loss in losses):
            yield f"{option(key)} goes with the cox {option('loss')}"


def _of_coupling(spec: Spec, losses: list[ShardLoss]) -> Iterator[str]:
    if spec.coupling is None:
        return
    for key in ("offset", "exposure", "reference"):
        if any(_given(spec, key)):
            yield f"{option(key)} needs a shared model, so not 'coupling'"
