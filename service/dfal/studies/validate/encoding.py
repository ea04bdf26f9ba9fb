"""The model's own encoding, once the survey shows that the new rows fit it."""

from dataclasses import replace

from dfal_workers.data import Options, Schema, Survey, agree
from dfal_workers.data.cells.labels import label_key, label_text
from dfal_workers.data.cells.levels import Level, LevelIndex, Levels
from dfal_workers.data.design.strata import column_levels
from dfal_workers.data.names import Names, some
from dfal_workers.data.source import Label
from dfal_workers.data.survey import Classes
from dfal_workers.data.targets.base import Target
from dfal_workers.errors import InputError, option

_DROP = (
    f"leave its rows out with {option('where')}, "
    f"or list it under {option('missing_values')} and set {option('on_missing')} to drop"
)


def encoding_for(survey: Survey, stored: Schema, target: Target) -> Schema:
    """Raises `InputError`. Its warnings are about the new rows."""
    _check_columns(survey, stored)
    if target.per_class:
        _check_levels(
            survey, _options(survey).target_title, survey.outcomes, stored.classes or [], _DROP
        )
    elif target.labelled and survey.classes.values:
        survey = _with_both_classes(survey, stored.classes or [])
    # The means that fill gaps are the model's, so a column may lack all its values here.
    agreed = agree(replace(survey, totals=None))
    return replace(
        stored,
        options=agreed.options,
        fills=None if survey.totals is None else stored.fills,
        event=agreed.event,
        stratum_values=agreed.stratum_values,
        warnings=agreed.warnings,
    )


def _check_columns(survey: Survey, stored: Schema) -> None:
    for layout in survey.layouts:
        for name in stored.numeric:
            if layout.categorical.find(name) is not None:
                raise InputError(
                    f"{layout.title}: column '{name}' holds text or categories, but the model "
                    f"takes numbers; list any marks for a gap under {option('missing_values')}, "
                    f"or the column under {option('numeric')}"
                )
    for (name, known), key in zip(
        stored.levels.items(), Names(tuple(stored.levels)).keys, strict=False
    ):
        _check_levels(survey, f"column '{name}'", survey.levels.get(key, {}), known, _DROP)


def check_strata(survey: Survey, stored: Schema) -> None:
    """Only a stored baseline needs to know them."""
    found = survey.strata.levels if survey.strata else ()
    columns = zip(stored.options.strata, found, column_levels(stored.stratum_values), strict=False)
    for name, levels, known in columns:
        _check_levels(survey, f"column '{name}'", levels, known, _DROP)


def _with_both_classes(survey: Survey, classes: list[Label]) -> Survey:
    """A fit needs rows of both, but a validation does not."""
    found = {(key, str(key)): level for key, level in survey.classes.values.items()}
    advice = f"list the values that count as positive under {option('positive')}"
    _check_levels(survey, _options(survey).target_title, found, classes, advice)
    known = {label_key(label, _options(survey).match_case): Level(0, label) for label in classes}
    return replace(survey, classes=survey.classes.merge(Classes(known)))


def _check_levels(
    survey: Survey, column: str, found: Levels, known: list[Label], advice: str
) -> None:
    index = LevelIndex(known, _options(survey).match_case)
    if unknown := [level for (key, form), level in found.items() if index.find(key, form) < 0]:
        first = min(unknown, key=lambda level: level.position)
        raise InputError(
            f"node '{survey.site_names[first.position]}': {column} has the value "
            f"'{label_text(first.spelling)}', but the model knows only "
            f"{some(map(label_text, known), 20)}; {advice}"
        )


def _options(survey: Survey) -> Options:
    return Options() if survey.options is None else survey.options[1]
