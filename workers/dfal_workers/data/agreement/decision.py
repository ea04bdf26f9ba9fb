"""From the merged survey to one schema, or to the reason why the sites do not fit together."""

from collections import Counter
from collections.abc import Iterator

from dfal_workers.data.agreement.doubts import ColumnDoubts
from dfal_workers.data.cells.levels import agreed_levels, merged_across_sites
from dfal_workers.data.design.schema import Schema
from dfal_workers.data.names import Names, some
from dfal_workers.data.profile.class_counts import ClassNames
from dfal_workers.data.source import Options
from dfal_workers.data.survey import Layout, Survey
from dfal_workers.data.targets import target_named
from dfal_workers.data.targets.base import Target
from dfal_workers.errors import InputError, LimitError, option

NO_FEATURE = "no column is left to serve as a feature"
_EMPTY = f"has no value at any node; list it under {option('exclude')}"


def agree(survey: Survey) -> Schema:
    """Raises `InputError`. A survey of nodes that name no data gives a schema with no features."""
    if survey.options is None:
        return Schema()
    try:
        return _schema(survey, survey.options[1])
    except InputError as error:
        if survey.encoding_doubt is None:
            raise
        raise type(error)(f"{error.template}. In {survey.encoding_doubt[1]}") from None


def classes_by_site(survey: Survey, schema: Schema) -> dict[str, dict[str, int]] | None:
    """Each node's rows by class, or as events and censored. None for a regression."""
    sites = sorted(survey.site_classes.items())
    if not sites:
        return None
    counted = survey.site_classes.values()
    names = ClassNames(counted, schema.options, schema.classes or (), schema.event)
    return {survey.site_names[position]: names.kept(counts) for position, counts in sites}


def _schema(survey: Survey, options: Options) -> Schema:
    warnings = [text for _, text in survey.warnings]
    if survey.warning_count > len(warnings):
        warnings.append(f"and {survey.warning_count - len(warnings)} more warnings about the data")
    if not survey.rows:
        if any(flow.read for flow in survey.site_flow.values()) and not survey.dropped:
            warnings.insert(0, f"none meets the condition of {option('where')}")
        raise InputError("; ".join(["there are no rows to fit", *warnings[:3]]))
    if not survey.weight > 0:
        raise InputError("every row has a weight of zero")
    if unknown := sorted(name for name, found in survey.excluded.items() if not found):
        raise InputError(f"no node has a column {some(unknown)}, which {option('exclude')} names")
    layout = _shared_layout(survey)
    levels = {
        name: [level.spelling for level in agreed_levels(survey.levels[key])]
        for name, key in zip(layout.categorical, layout.categorical.keys, strict=True)
    }
    count = len(layout.numeric) + sum(map(len, levels.values()))
    if count > survey.max_features:
        raise LimitError(f"{count} features are more than the limit of {survey.max_features}")
    if not count and options.event is None:  # Survival curves need none.
        raise InputError(NO_FEATURE)
    fills = _means(survey, layout)
    agreed = _leading_target(survey).agree(survey, options)
    warnings += _doubts_about_codes(survey, layout)
    warnings += agreed.warnings
    warnings += ColumnDoubts(survey, layout, options, options.target_title).warnings()
    schema = Schema(
        numeric=list(layout.numeric),
        levels=levels,
        order=list(layout.order) if levels else None,
        fills=fills,
        classes=agreed.classes,
        options=options,
        event=agreed.event,
        folds=[level.spelling for level in agreed_levels(survey.folds)],
        warnings=warnings,
        stratum_values=survey.strata.agreed(options.match_case) if survey.strata else [],
    )
    if levels and options.formula is None:
        refuse_repeated_features(schema)
    return schema


def refuse_repeated_features(schema: Schema) -> None:
    if twice := [name for name, times in Counter(schema.features).items() if times > 1]:
        raise InputError(f"{some(twice)} would name both a column and a level; rename the column")


def _leading_target(survey: Survey) -> Target:
    """If the nodes' losses mix numbers and labels, it is the labels that need agreeing on."""
    targets = map(target_named, sorted(survey.target_kinds))
    return max(targets, key=lambda target: target.labelled)


def _doubts_about_codes(survey: Survey, layout: Layout) -> Iterator[str]:
    for name, key in zip(layout.categorical, layout.categorical.keys, strict=True):
        if merged_across_sites(survey.levels[key]):
            yield (
                f"column '{name}' has codes that are the same number, written in one way at one "
                "node and in another elsewhere; they count as one, so rename one if they differ"
            )


def _shared_layout(survey: Survey) -> Layout:
    if len(survey.layouts) > 1:
        raise InputError(_difference(*survey.layouts))
    span = survey.span
    if span is None:
        return survey.layouts[0]
    indices = range(span.first, span.last + 1)
    numeric = Names(
        tuple(str(i) for i in indices if i not in span.unused) if span.unused else indices
    )
    if not survey.layouts:
        coded = Names(tuple(sorted(survey.levels)))
        order = Names((*numeric, *coded)) if len(coded) else numeric
        return Layout(0, span.title, numeric, coded, order, b"")
    layout = survey.layouts[0]
    if absent := [name for name in numeric if layout.numeric.find(name) is None]:
        raise InputError(f"{layout.title} has no column {some(absent)}, which {span.title} has")
    return layout


def _difference(first: Layout, second: Layout) -> str:
    faults = []
    for has, lacks in ((first, second), (second, first)):
        if absent := [name for name in has.order if lacks.order.find(name) is None]:
            faults.append(f"{lacks.title} has no column {some(absent)}, which {has.title} has")
    if not faults:
        fault = f"{first.title} and {second.title} differ in what is {option('categorical')}"
        one_sided = [name for name in first.categorical if second.categorical.find(name) is None]
        one_sided += [name for name in second.categorical if first.categorical.find(name) is None]
        return f"{fault}; list {some(one_sided)} there for all nodes, or under {option('numeric')}"
    choose = f"choose the columns with {option('features')} or {option('exclude')}"
    return "; ".join([*faults, choose])


def _means(survey: Survey, layout: Layout) -> list[float] | None:
    totals = survey.totals
    if totals is None:
        return None
    places = {key: place for place, key in enumerate(totals.keys)}
    means = []
    for name, key in zip(layout.numeric, layout.numeric.keys, strict=True):
        place = places.get(key)
        if place is None:
            means.append(0.0)
        elif present := survey.rows - totals.missing[place]:
            means.append(float(totals.sums[place] / present))
        else:
            raise InputError(f"column '{name}' {_EMPTY}")
    for name, key in zip(layout.categorical, layout.categorical.keys, strict=True):
        levels = agreed_levels(survey.levels[key])
        if not levels:
            raise InputError(f"column '{name}' {_EMPTY}")
        total = sum(level.count for level in levels)
        means += [level.count / total for level in levels]
    return means
