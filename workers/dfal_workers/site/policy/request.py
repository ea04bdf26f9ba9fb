"""What a job asks of one host's tables: in words for the owner, and as hashes for the ledger."""

import hashlib
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data import Options, Source
from dfal_workers.model.losses.base import ShardLoss
from dfal_workers.protocol.declared import form_of
from dfal_workers.protocol.plan import StatedBox, StatedCone, StatedPenalty
from dfal_workers.protocol.reading import JobRequest
from dfal_workers.records import Record

_SHOWN = 200
"""Of a list of names or numbers."""
_ASKS_FOR = {
    "describe": "counts, means and quartiles of columns",
    "survival": "survival curves",
    "validate": "the scores and calibration of a model that it brings",
}
_GAPS = {
    "drop": "rows with a missing value are dropped",
    "mean": "missing values are filled with the mean",
}


class TableUse(Record):
    """One node's."""

    source: Source
    loss: ShardLoss
    columns: Sequence[str]
    """All that the site has read for it: the features, then those with a role.

    With expressions, these are the table's own columns that they and the model use.
    """

    @property
    def table(self) -> str:
        return self.source.table or ""


class Request(Record):
    job: JobRequest
    uses: list[TableUse]
    steering: list[str]

    @cached_property
    def digests(self) -> list[str]:
        """One for each use. A job's nodes may share hosts differently in its next attempt."""
        job = _digest(form_of(JobRequest).flatten(self.job), self.steering)
        return [
            _digest(
                job,
                use.table,
                form_of(Options).flatten(use.source.options),
                use.source.pool_means,
                form_of(ShardLoss).flatten(use.loss),
                list(use.columns),
            )
            for use in self.uses
        ]

    @property
    def digest(self) -> str:
        return _digest(sorted(set(self.digests)))

    def lines(self) -> list[str]:
        """All text from the job is quoted, so it can neither steer a terminal nor forge a line."""
        job = self.job
        lines = [
            f"User: {'no name' if job.submitter is None else quoted(job.submitter)}",
            f"Purpose: {'none stated' if job.purpose is None else quoted(job.purpose)}",
            f"Job: {quoted(job.id)}, with {job.plan.nodes:,} node(s) in all",
        ]
        if job.plan.kind != "fit":
            lines.append(f"Asks for: {_ASKS_FOR[job.plan.kind]}")
        for use in self.uses:
            lines.append(f"Table {quoted(use.table)}, as node {quoted(use.source.node)}:")
            own = _description_lines(use) if job.plan.kind == "describe" else _model_lines(use)
            lines += (f"  {line}" for line in own)
        lines += map(_penalty_line, job.plan.penalties)
        lines += map(_constraint_line, job.plan.constraints)
        lines += _method_lines(job)
        if self.steering:
            lines.append(f"It steers the fit by: {', '.join(self.steering)}")
        return lines


def steering_of(job: JobRequest, sources: Sequence[Source]) -> list[str]:
    """The ways in which the job can steer the fit: those it declares, and those the host sees."""
    plan = job.plan
    ways = {
        "constraints": plan.constraints or plan.coupled,
        "an offset": plan.offset or any(one.options.offset is not None for one in sources),
        "penalties of single nodes": any(penalty.of_one_node for penalty in plan.penalties),
        "a model that it brings": plan.kind == "validate",
        "nodes that bring their own rows": plan.own_rows or any(map(brings_rows, sources)),
    }
    return [way for way, is_used in ways.items() if is_used]


def brings_rows(source: Source) -> bool:
    return not source.reads_host and not source.is_empty


def quoted(text: object) -> str:
    """`repr` escapes line breaks, control characters and those that reorder text."""
    return repr(str(text))


def _digest(*plain: object) -> str:
    return hashlib.sha256(ascii(plain).encode()).hexdigest()


def _listed(words: Iterable[str]) -> str:
    every = list(words)
    more = f" and {len(every) - _SHOWN:,} more" if len(every) > _SHOWN else ""
    return ", ".join(every[:_SHOWN]) + more


def _names(names: Iterable[object]) -> str:
    return _listed(map(quoted, names))


def _numbers(values: Array) -> str:
    return _listed(f"{value:g}" for value in values.ravel().tolist())


def _description_lines(use: TableUse) -> list[str]:
    options = use.source.options
    return [
        *_cohort_lines(options),
        f"columns read: {_names(use.columns) or 'none'}",
        "the levels of text columns leave the site, unless they are rare",
        *_category_lines(options),
    ]


def _model_lines(use: TableUse) -> list[str]:
    options = use.source.options
    settings = "".join(f", {key} {value}" for key, value in vars(use.loss).items())
    features = use.columns[: len(use.columns) - len(options.roles)]
    lines = [f"model: {use.loss.title}{settings}"]
    lines += [f"{role}: {quoted(column)}" for role, column in options.roles.items()]
    if options.recipe is None:
        lines.append(f"features: {_names(features) or 'none'}")
    else:
        lines += _expression_lines(options)
        lines.append(f"columns read: {_names(use.columns)}")
    lines += _category_lines(options)
    if options.positive is not None:
        lines.append(f"counted as positive: {_names(options.positive)}")
    if options.on_missing in _GAPS:
        lines.append(_GAPS[options.on_missing])
    return lines


def _category_lines(options: Options) -> list[str]:
    line = f"as categories, whose levels leave the site: {_names(options.categorical)}"
    return [line] if options.categorical else []


def _cohort_lines(options: Options) -> list[str]:
    """In full, however long."""
    lines = [f"derives {quoted(name)} as {quoted(text)}" for name, text in options.derive]
    if options.where is not None:
        lines.append(f"only rows where: {quoted(options.where)}")
    return lines


def _expression_lines(options: Options) -> list[str]:
    lines = _cohort_lines(options)
    if options.formula is not None:
        lines.append(f"formula: {quoted(options.formula)}")
    else:
        chosen = "all other columns" if options.features is None else _names(options.features)
        but = f" except {_names(options.exclude)}" if options.exclude else ""
        lines.append(f"features: {chosen}{but}")
    return lines


def _penalty_line(penalty: StatedPenalty) -> str:
    whose = " of a single node" if penalty.of_one_node else ""
    weight = "at many weights" if penalty.weight is None else f"with the weight {penalty.weight:g}"
    return f"Penalty{whose}: {quoted(penalty.name)} {weight}"


def _constraint_line(stated: StatedBox | StatedCone) -> str:
    whose = " of a single node" if stated.of_one_node else ""
    features = "all features" if stated.features is None else _names(stated.features)
    if isinstance(stated, StatedBox):
        rule = f"are at least [{_numbers(stated.lower)}] and at most [{_numbers(stated.upper)}]"
    else:
        rule = f"times [{_numbers(stated.matrix)}], less [{_numbers(stated.offset)}],"
        rule += f" lie in the cone {quoted(stated.cone)}"
    return f"Constraint{whose}: the coefficients of {features} {rule}"


def _method_lines(job: JobRequest) -> list[str]:
    plan = job.plan
    lines = {
        "Coupling: each node has a model of its own, and one constraint joins them": plan.coupled,
        "Intercepts: one for each node, which shows that node's own sums": plan.site_intercepts,
        f"Cross-validation: {job.folds} folds": job.folds is not None,
        "Cross-validation: one node is left out at a time": plan.site_folds,
        "Standard errors: yes": plan.inference is not None,
        "Tests of whole terms: yes": plan.tests,
        "Comparison of sites: this site's own figures leave": plan.compare_sites,
        "Baseline hazard: one for all sites": plan.shared_baseline,
        "Baseline hazard: this site's own leaves": plan.stores_site_baselines,
        "Event times: they leave, as far as 'times' allows": plan.pools_event_times,
        f"Survival at the times: {_numbers(np.array(plan.times))}": bool(plan.times),
        f"Groups: by {quoted(plan.by)}": plan.by is not None,
    }
    return [line for line, applies in lines.items() if applies]
