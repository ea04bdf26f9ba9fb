"""The model's own encoding, once the survey shows that the new rows fit it."""

from dataclasses import replace

from dfal_workers.data import Schema, Survey, agree
from dfal_workers.data.cells.labels import label_key, label_text
from dfal_workers.data.cells.levels import Level, LevelIndex, Levels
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
        _check_classes(survey, survey.outcomes, stored.classes or [], _DROP)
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
    names = Names(tuple(stored.levels))
    for name, key in zip(names, names.keys, strict=True):
        known = stored.levels[name]
        if (level := _first_unknown(survey, survey.levels.get(key, {}), known)) is not None:
            raise InputError(
                f"node '{survey.site_names[level.position]}': column '{name}' has the level "
                f"'{label_text(level.spelling)}', but the model knows only "
                f"{some(map(label_text, known), 20)}; {_DROP}"
            )


def _with_both_classes(survey: Survey, classes: list[Label]) -> Survey:
    """A fit needs rows of both, but a validation does not."""
    found = {(key, str(key)): level for key, level in survey.classes.values.items()}
    advice = f"list the values that count as positive under {option('positive')}"
    _check_classes(survey, found, classes, advice)
    known = {label_key(label, _matches_case(survey)): Level(0, label) for label in classes}
    return replace(survey, classes=survey.classes.merge(Classes(known)))


def _check_classes(survey: Survey, found: Levels, classes: list[Label], advice: str) -> None:
    if survey.options is not None and (level := _first_unknown(survey, found, classes)):
        raise InputError(
            f"node '{survey.site_names[level.position]}': {survey.options[1].target_title} has the "
            f"class '{label_text(level.spelling)}', but the model knows only "
            f"{some(map(label_text, classes), 20)}; {advice}"
        )


def _first_unknown(survey: Survey, found: Levels, known: list[Label]) -> Level | None:
    index = LevelIndex(known, _matches_case(survey))
    unknown = [level for (key, form), level in found.items() if index.find(key, form) < 0]
    return min(unknown, key=lambda level: level.position, default=None)


def _matches_case(survey: Survey) -> bool:
    return survey.options is not None and survey.options[1].match_case
