"""A description laid out for a terminal: first the model, last how the solver got there."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from dfal_workers.commands.text import number, printable, table

if TYPE_CHECKING:
    from dfal_api.presenting.description import DescribedTerm, Description
    from dfal_api.presenting.exhibits.base import Exhibit
    from dfal_api.presenting.studies import StudySummary

_ROWS_SHOWN = 40
"""About a screenful."""


def summary_text(summary: Description | StudySummary) -> str:
    if summary.kind == "fit":
        opening = [_heading(summary), _sites(summary), _model(summary), _path(summary)]
        ending = f"{summary.ending}\n{table(summary.solver_facts, '<<')}"
    else:
        opening = [printable(summary.title)]
        ending = summary.ending
    warnings = "\n".join(f"Warning: {printable(text)}" for text in summary.warnings)
    sections = [*opening, *map(_exhibit, summary.exhibits), warnings, ending]
    return "\n\n".join(filter(None, sections))


def _exhibit(exhibit: Exhibit) -> str:
    align = ("<" * exhibit.labels).ljust(len(exhibit.table[0]), ">")
    lines = [f"{printable(exhibit.title)}:", table(exhibit.table, align), printable(exhibit.note)]
    return "\n".join(filter(None, lines))


def _heading(summary: Description) -> str:
    facts = list(summary.facts)
    if facts and summary.status != "converged":
        facts.append(("status", f"NOT converged: {summary.status}"))
    return table(facts, "<<") if facts else ""


def _sites(summary: Description) -> str:
    lines = [list(line) for line in summary.scores]
    # The classes follow the site's name and its rows.
    for line, (_, *classes) in zip(lines, summary.site_classes, strict=False):
        line[2:2] = classes
    return _first_rows(lines, "sites") if len(lines) > 1 else ""


def _model(summary: Description) -> str:
    if summary.variables:
        return _first_rows(summary.variables, "nodes", "<")
    if summary.nonzero is not None:
        return f"{summary.sparsity}\n{_coefficients(summary, *summary.nonzero)}"
    return _estimates(summary) if summary.terms else ""


def _coefficients(summary: Description, nonzero: int, count: int) -> str:
    """Where there are many, the zeros are left out, and then all but the largest."""

    def rank(term: DescribedTerm) -> tuple[bool, float]:
        # The sites' own intercepts could fill the table, so only a shared one always leads.
        leads = term.intercept and not summary.sites
        return not leads, -abs(term.estimate or 0.0)

    terms = summary.terms
    listed = sum(1 for term in terms if term.estimate != 0 and not term.intercept)
    if count > _ROWS_SHOWN // 2:
        terms = [term for term in terms if term.estimate != 0]
    if len(terms) > _ROWS_SHOWN:
        terms = sorted(terms, key=rank)
    rows = [("feature", "coefficient"), *((term.name, number(term.estimate)) for term in terms)]
    return _first_rows(rows, "coefficients", unlisted=max(nonzero - listed, 0))


def _estimates(summary: Description) -> str:
    ratio = [summary.ratio] if summary.ratio else []
    rows = [["term", "estimate", "std. error", summary.statistic, "p", *ratio, "95% interval"]]
    for term in summary.terms:
        interval = f"{number(term.lower, 4)} to {number(term.upper, 4)}"
        rows.append(
            [
                term.name,
                number(term.estimate),
                number(term.standard_error, 4),
                number(term.statistic, 3),
                "<1e-300" if term.p_value == 0 else number(term.p_value, 2),
                *([number(term.ratio, 4)] if ratio else []),
                "-" if term.lower is None else interval,
            ]
        )
    return f"{table(rows, '<'.ljust(len(rows[0]), '>'))}\n{summary.terms_note}"


def _path(summary: Description) -> str:
    if (path := summary.path) is None:
        return ""
    folds = f", {summary.validation.folds} folds" if summary.validation else ""
    return f"Path of {len(path.weights)} weights{folds}:\n{table(path.landmarks, '>>><')}"


def _first_rows(
    lines: Sequence[Sequence[str]], kind: str, align: str = ">", unlisted: int = 0
) -> str:
    header, *rows = lines
    more = len(rows) + unlisted - _ROWS_SHOWN
    rest = f"\nand {more:,} more {kind}; --json gives them all" if more > 0 else ""
    return table([header, *rows[:_ROWS_SHOWN]], "<".ljust(len(header), align)) + rest
