"""One node's rows, from opening them to handing them over as a shard."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.data.cells.levels import Levels, row_positions, site_levels
from dfal_workers.data.design.gaps import column_totals, first_in_each_row, surely_finite
from dfal_workers.data.design.model_matrix import polynomial_degrees
from dfal_workers.data.design.polynomials import Recurrence
from dfal_workers.data.design.rows import Rows, unused_indices
from dfal_workers.data.design.schema import Schema
from dfal_workers.data.design.shard import Shard
from dfal_workers.data.design.strata import FoundStrata
from dfal_workers.data.profile.columns import profile_of, profile_of_gaps
from dfal_workers.data.profile.discretion import Discretion
from dfal_workers.data.source import Options, Source
from dfal_workers.data.survey import Layout, Span, Survey, Totals
from dfal_workers.data.tables.table import Matrix, as_vector, take_columns
from dfal_workers.data.targets import target_named
from dfal_workers.errors import InputError, MessageError


class Site:
    """A node's rows before the network has agreed on the features."""

    def __init__(
        self,
        source: Source,
        rows: Rows | None,
        discretion: Discretion | None = None,
        check_encoded: Callable[[Schema, Matrix], None] | None = None,
    ) -> None:
        """A policy may refuse the rows' features by `check_encoded`."""
        self._check_encoded = check_encoded
        self.node = source.node
        self.form = rows.form if rows else "no data"
        self._title = source.title
        # An empty stand-in for an upload keeps the source's title.
        self._source = replace(source, content=source.content and b"", X=None, y=None, w=None)
        self._target = target_named(source.target_kind)
        self._rows = rows
        self._discretion = discretion
        self._handed_over = False

    def survey(self) -> Survey:
        assert not self._handed_over, "the rows are gone once shard() has been called"
        rows = self._rows
        source = self._source
        if rows is None:
            return Survey()
        inputs = rows.inputs
        options = source.options
        warnings = tuple((source.position, f"{self._title}: {text}") for text in rows.warnings)
        levels = {
            key: site_levels(labels, source.position, counted=True)
            for key, labels in zip(inputs.category_names.keys, inputs.categories, strict=True)
        }
        profile = profile_of(rows, source, levels, self._discretion)
        totals = None
        if source.pool_means:
            totals = Totals(inputs.names.keys, *column_totals(inputs.X))
            gaps = profile_of_gaps(rows, source.position, totals.missing, self._discretion)
            profile = profile.merge(gaps)
        survey = Survey(
            rows=len(rows.weights),
            site_rows={source.position: len(rows.weights)},
            site_names={source.position: source.node},
            folds=site_levels(rows.folds, source.position, False) if rows.folds else {},
            dropped=rows.dropped,
            weight=float(rows.weights.sum()),
            levels=levels if source.pool_means else _uncounted(levels),
            totals=totals,
            target_kinds=frozenset([source.target_kind]),
            profile=profile,
            excluded={name: inputs.open_ended or name in rows.excluded for name in options.exclude},
            options=(source.position, _for_prediction(options)),
            max_features=source.max_features,
            warnings=warnings,
            warning_count=len(warnings),
            strata=FoundStrata.at_site(rows.strata, source.position) if rows.strata else None,
        )
        if rows.flow is not None:
            counts = rows.flow.counts(self._discretion.min_count if self._discretion else 0)
            survey = replace(survey, site_flow={source.position: counts})
        if rows.encoding_doubt is not None:
            doubt = f"{self._title}, {rows.encoding_doubt}"
            survey = replace(survey, encoding_doubt=(source.position, doubt))
        survey = self._target.report(survey, rows, source, self._discretion)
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

    def polynomial_sums(self, recurrences: Mapping[str, Recurrence]) -> Array:
        """For each column, what its next polynomial needs. Missing values do not count."""
        sums = np.zeros((len(recurrences), 2))
        if self._rows is None:
            return sums
        inputs = self._rows.inputs
        recipe = self._source.options.recipe
        terms = recipe.formula.terms(self._rows.input_order) if recipe and recipe.formula else []
        degrees = {inputs.names.find(name): k for name, k in polynomial_degrees(terms).items()}
        for place, (name, recurrence) in enumerate(recurrences.items()):
            column = inputs.names.find(name)
            if column is None or len(recurrence.centres) > degrees.get(column, -1):
                raise MessageError("must be those of the formula's polynomials", "recurrences")
            x = as_vector(take_columns(inputs.X, [column]))
            with np.errstate(all="ignore"):
                sums[place] = recurrence.next_sums(x[~np.isnan(x)], degrees[column])
        return sums

    def shard(self, schema: Schema) -> Shard:
        """The rows in the agreed form. The site lets go of them, so call this once."""
        assert not self._handed_over, "shard() may be called only once"
        rows = self._rows
        self._rows = None
        self._handed_over = True
        if rows is None or not len(rows.weights):
            return Shard(np.empty((0, len(schema.features))), np.empty(0), np.empty(0))
        if schema.options.formula != self._source.options.formula:
            raise MessageError("must be the one that the rows were read for", "schema.formula")
        try:
            X = schema.encode(rows.inputs)
            if schema.options.formula is not None:
                _refuse_overflow(schema, X)
        except InputError as error:
            raise InputError(f"{self._title}: {error.template}") from None
        if self._check_encoded is not None:
            self._check_encoded(schema, X)
        y, follow_up = self._target.encode_with_follow_up(rows, self._source, schema)
        match_case = self._source.options.match_case
        folds = row_positions(rows.folds, schema.folds, match_case) if rows.folds else None
        return Shard(X, y, rows.weights, rows.offsets, folds, follow_up=follow_up)


def _refuse_overflow(schema: Schema, X: Matrix) -> None:
    if not surely_finite(X):
        column = first_in_each_row(X, lambda values: ~np.isfinite(values)).max()
        if column >= 0:
            raise InputError(f"column '{schema.features[column]}' is not a finite number in a row")


def _uncounted(columns: dict[str, Levels]) -> dict[str, Levels]:
    return {
        key: {value: replace(level, count=0) for value, level in levels.items()}
        for key, levels in columns.items()
    }


def _for_prediction(options: Options) -> Options:
    kept = ["target", "offset", "exposure", "event", "entry", "strata"]
    kept += ["columns", "missing_values", "on_missing", "match_case", "numeric"]
    kept += ["derive", "formula"]
    return Options(**{name: getattr(options, name) for name in kept})
