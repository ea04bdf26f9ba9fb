"""One node's rows, from opening them to handing them over as a shard."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfal_workers.arrays import Array, Mask
from dfal_workers.data.agreement import TOO_MANY_CLASSES
from dfal_workers.data.formats import read_table
from dfal_workers.data.gaps import column_totals
from dfal_workers.data.labels import Labels, label_key, label_text
from dfal_workers.data.rows import Rows, read_rows, unused_indices
from dfal_workers.data.schema import Schema
from dfal_workers.data.shard import Shard
from dfal_workers.data.source import Options, Source
from dfal_workers.data.survey import Classes, Layout, Level, Levels, Span, Survey, Totals
from dfal_workers.errors import InputError


class Site:
    """A node's rows before the network has agreed on the features."""

    def __init__(self, source: Source, rows: Rows | None) -> None:
        self.node = source.node
        self.form = rows.form if rows else "no data"
        self._title = source.title
        self._source = replace(source, content=None, X=None, y=None, w=None)
        self._rows = rows
        self._handed_over = False

    def survey(self) -> Survey:
        assert not self._handed_over, "the rows are gone once shard() has been called"
        rows, source = self._rows, self._source
        if rows is None:
            return Survey()
        inputs, options = rows.inputs, source.options
        warnings = tuple((source.position, f"{self._title}: {text}") for text in rows.warnings)
        survey = Survey(
            rows=len(rows.weights),
            dropped=rows.dropped,
            weight=float(rows.weights.sum()),
            levels={
                key: self._levels(labels, source.pool_means)
                for key, labels in zip(inputs.category_names.keys, inputs.categories, strict=True)
            },
            totals=Totals(inputs.names.keys, *column_totals(inputs.X))
            if source.pool_means
            else None,
            excluded={name: inputs.open_ended or name in rows.excluded for name in options.exclude},
            options=(source.position, _for_prediction(options)),
            max_features=source.max_features,
            warnings=warnings,
            warning_count=len(warnings),
        )
        if isinstance(rows.y, Labels):
            survey = self._with_classes(survey, rows.y, rows.weights > 0)
        if inputs.open_ended:
            indices = inputs.names.listed
            assert isinstance(indices, range)
            span = Span(indices.start, indices.stop - 1, self._title, unused_indices(options))
            return replace(survey, span=span)
        if not survey.rows and not len(rows.input_order):
            return survey
        names = (inputs.names, inputs.category_names, rows.input_order)
        digest = inputs.names.digest + inputs.category_names.digest
        return replace(survey, layouts=(Layout(source.position, self._title, *names, digest),))

    def class_counts(self) -> dict[str, int]:
        """Rows by target value, for a report to the site's own user. Empty for a regression."""
        if self._rows is None or not isinstance(self._rows.y, Labels):
            return {}
        y = self._rows.y
        if self._source.options.positive is not None:
            positive = int(self._is_positive(y, None).sum())
            return {"negative": len(y.codes) - positive, "positive": positive}
        return {label_text(one.spelling): one.count for one in self._levels(y, True).values()}

    def shard(self, schema: Schema) -> Shard:
        """The rows in the agreed form. The site lets go of them, so call this once."""
        assert not self._handed_over, "shard() may be called only once"
        rows, self._rows, self._handed_over = self._rows, None, True
        if rows is None or not len(rows.weights):
            return Shard(np.empty((0, len(schema.features))), np.empty(0), np.empty(0))
        try:
            X = schema.encode(rows.inputs)
        except InputError as error:
            raise InputError(f"{self._title}: {error}") from None
        y: Array | Labels = rows.y
        if isinstance(y, Labels):
            y = np.where(self._is_positive(y, schema), 1.0, -1.0)
        return Shard(X, y, rows.weights)

    def _levels(self, labels: Labels, counted: bool) -> Levels:
        found = zip(labels.keys, labels.spellings, labels.counts().tolist(), strict=True)
        return {
            key: Level(self._source.position, spelling, count if counted else 0)
            for key, spelling, count in found
            if count
        }

    def _is_positive(self, y: Labels, schema: Schema | None) -> Mask:
        options = self._source.options
        listed: Sequence[bool | float | str] | None = options.positive
        if listed is None:
            assert schema is not None and schema.classes is not None
            listed = schema.classes[1:]
        positive = {label_key(value, options.match_case) for value in listed}
        return np.array([key in positive for key in y.keys], dtype=np.bool_)[y.codes]

    def _with_classes(self, survey: Survey, y: Labels, weighted: Mask) -> Survey:
        if self._source.options.positive is None:
            if np.count_nonzero(y.counts()) > 2:
                raise InputError(f"{self._title}: {TOO_MANY_CLASSES}")
            return replace(survey, binary=True, classes=self._classes(y.take(weighted)))
        chosen = self._is_positive(y, None)
        positive, negative = (self._classes(y.take(side & weighted)) for side in (chosen, ~chosen))
        return replace(survey, binary=True, positive=positive, negative=negative)

    def _classes(self, y: Labels) -> Classes:
        many = np.count_nonzero(y.counts()) > 2
        return Classes({} if many else self._levels(y, False), bool(many), len(y.codes) > 0)


def _for_prediction(options: Options) -> Options:
    return Options(
        target=options.target,
        columns=options.columns,
        missing_values=options.missing_values,
        on_missing=options.on_missing,
        match_case=options.match_case,
    )


def open_sites(sources: Sequence[Source], data_root: str | None = None) -> list[Site]:
    """Open one host's nodes. A table that is split among them is read once."""
    sites = []
    opened: Source | None = None
    for source in sources:
        if source.is_empty:
            sites.append(Site(source, None))
            continue
        with source.named_in_errors():
            if opened is None or not source.shares_table_with(opened):
                opened, whole = source, read_rows(read_table(source, data_root), source)
            sites.append(Site(source, _own_part(whole, source)))
    return sites


def _own_part(whole: Rows, source: Source) -> Rows:
    if source.part is not None:
        index, count = source.part
        size, longer = divmod(len(whole.weights), count)
        start = index * size + min(index, longer)
        part = whole.take(slice(start, start + size + (index < longer)))
    elif whole.groups is not None:
        key = label_key(source.node, source.options.match_case)
        if key not in whole.groups.keys:
            raise InputError(f"no row belongs to node '{source.node}' any more")
        part = whole.take(whole.groups.codes == whole.groups.keys.index(key))
    else:
        return whole
    # What concerns the whole table is reported once, by its first part.
    return part if source.position == 0 else replace(part, dropped=0, warnings=[])


def part_names(source: Source, data_root: str | None = None) -> list[str]:
    """The distinct values of the `split.by` column, in ascending order."""
    assert source.options.split_by is not None
    with source.named_in_errors():
        table = read_table(source, data_root)
        column = table.names.require(source.options.split_by, "split.by")
        names = [label_text(label) for label in table.labels(column, source.options).spellings]
        if not names:
            raise InputError(f"column '{source.options.split_by}' has no values to split by")
        return names
