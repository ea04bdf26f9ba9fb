"""What `dfal fit` and the web page take a column to be, until they are told."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dfal.backends.local import LocalBackend
from dfal.driver.control import RunControl
from dfal.driver.opening.sites import Sites
from dfal.driver.opening.sources import node_sources
from dfal.driver.session import Session
from dfal.spec import Spec, parse_spec
from dfal.spec.data import Data
from dfal.spec.problem import NodeSpec
from dfal_workers.data import Options, part_names
from dfal_workers.data.design.feature_columns import most_stored_levels
from dfal_workers.data.expressions.nodes import column_name
from dfal_workers.data.names import fold
from dfal_workers.data.preview import Preview, preview_columns
from dfal_workers.data.profile.codings import CodingError
from dfal_workers.errors import InputError, option
from dfal_workers.replies import merged

_MOST_LEVELS = 30
"""Text with more values is more likely a name or a date than a category."""


def is_category(column: Preview, height: int) -> bool:
    """Identifiers and dates are text too, but hardly ever repeat."""
    if column.stored_category:
        return column.distinct <= most_stored_levels(height)
    return not column.numeric and column.distinct <= min(_MOST_LEVELS, max(2, height // 2))


def open_columns(options: Options, taken: Sequence[str | None] = ()) -> Callable[[str], bool]:
    """Tells whether a column is a feature, of which the options do not say how it is read."""
    named = [*options.roles.values(), *options.exclude, *options.categorical, *options.numeric]
    decided = {fold(name) for name in [*named, *taken] if name}
    chosen = {fold(name) for name in chosen_columns(options) or ()}
    every = chosen_columns(options) is None
    return lambda name: fold(name) not in decided and (every or fold(name) in chosen)


def chosen_columns(options: Options) -> Sequence[str] | None:
    """None if the features are all the columns that have no other role."""
    formula = options.recipe and options.recipe.formula
    if formula and not formula.has_dot:
        return [column_name(node) for node in formula.operands]
    return options.features


def are_proportions(targets: Sequence[Preview]) -> bool:
    """From each site's target column. A site with few trials may hold only 0 and 1."""
    return all(one.proportions for one in targets) and any(one.fractions for one in targets)


def as_classifier(given: Mapping[str, Any]) -> Spec:
    """The `data` and `nodes` of a spec that has no loss yet, with the logistic one."""
    rows = {key: given[key] for key in ("data", "nodes") if key in given}
    return parse_spec(rows | {"loss": {"type": "logistic"}})


def guess_loss(classifier: Spec, targets: Sequence[Preview], control: RunControl) -> str:
    """From the columns' roles, or else from a look at each site's target column."""
    if loss := loss_of_roles(classifier.data or Data()):
        return loss
    if any(target.distinct > _MOST_LEVELS for target in targets):
        return "squared"
    if targets and not any(target.numeric for target in targets):
        return "multinomial" if any(target.distinct > 2 for target in targets) else "logistic"
    return "logistic" if _has_two_values(classifier, control) else "squared"


def loss_of_roles(data: Data) -> str | None:
    if data.event:
        return "cox"
    if data.exposure:
        return "poisson"
    return "logistic" if data.positive else None


def _has_two_values(classifier: Spec, control: RunControl) -> bool:
    """Among the rows that are kept: two in all, or two at each site in a coding of its own."""
    session = Session(classifier, control)
    sites = Sites(classifier, LocalBackend(dry_run=True), control, session.job, session.counters)
    try:
        survey = merged(map(sites.survey_alone, sites.tables()))
    except InputError as error:
        return isinstance(error, CodingError)
    values = len(survey.classes.values)
    return values == 2 or (values > 2 and survey.codings.differ)


def guess_from_uploads(classifier: Spec, is_text: bool, control: RunControl) -> str:
    """For a form that is still being filled in. It never opens a path or a table.

    With no upload and no inline rows, all that is known of the target is whether it `is_text`.
    """
    shared = classifier.data or Data()
    if shared.target is None:
        raise InputError(f"say which column to predict with {option('data.target')}")
    own = [(node, node.data) for node in classifier.nodes if node.data and _is_brought(node.data)]
    if shared.on_missing != "drop":
        # The features then have no say in which rows count, and may still have faults.
        own = [(node, _without_features(data, shared.target)) for node, data in own]
        shared = _without_features(shared, shared.target)
    nodes = [NodeSpec(name=node.name, data=data) for node, data in own]
    if nodes or _is_brought(shared):
        spec = as_classifier({"data": shared, "nodes": nodes})
        return guess_loss(spec, _target_columns(spec, control), control)
    return loss_of_roles(shared) or ("logistic" if is_text else "squared")


def _is_brought(data: Data) -> bool:
    return data.dataset is not None or data.X is not None


def _without_features(data: Data, target: str) -> Data:
    numeric = [name for name in data.numeric or () if fold(str(name)) == fold(target)]
    unused = {"features": [], "exclude": None, "categorical": None, "numeric": numeric or None}
    return data.model_copy(update=unused | {"on_missing": "drop"})


def _target_columns(spec: Spec, control: RunControl) -> list[Preview]:
    """One for each file, however it is split."""
    unsplit = (spec.data or Data()).model_copy(update={"split": None})
    whole = spec.model_copy(update={"data": unsplit})
    return [
        column
        for source in node_sources(whole, control.files, control.limits, part_names)
        for column in preview_columns(source)[1]
        if fold(column.name) == fold(source.options.target or "")
    ]
