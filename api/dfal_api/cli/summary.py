"""A result in words and tables: first the model, last how the solver got there."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from dfal_api.cli.text import listing, number, printable, size, table

if TYPE_CHECKING:
    from dfal.result import Inference, Result

_ROWS_SHOWN = 40
_ENDINGS = {
    "converged": "Converged",
    "max_rounds": "NOT converged: reached max_rounds",
    "time_limit": "NOT converged: reached time_limit",
    "cancelled": "NOT converged: cancelled",
    "infeasible": "Infeasible: the constraints cannot all be met. Stopped",
    "diverged": "NOT converged: diverged",
    "stalled": "NOT converged: stalled",
    "no_optimum": "NOT converged: no model is best. Stopped",
}
_METRICS = {"r2": "R2", "rmse": "RMSE", "auc": "AUC", "brier": "Brier"}
_ERRORS = {"model": "model-based", "robust": "robust (HC0)", "by_site": "clustered by site"}


def print_summary(result: Result) -> None:
    warnings = "\n".join(f"Warning: {printable(text)}" for text in result.warnings)
    sections = _heading(result), _sites(result), _model(result), _path(result), warnings
    print("\n\n".join(filter(None, (*sections, _outcome(result)))))


def _heading(result: Result) -> str:
    if result.encoding is None:
        return ""
    schema: dict[str, Any] = result.encoding["schema"]
    classes = list(map(str, schema["classes"] or ()))
    levels = dict(schema["levels"])
    references = [f"{name}={levels[name][k]}" for name, k in schema.get("references", {}).items()]
    if result.inference is not None and result.class_intercepts:
        references.insert(0, f"class {classes[0]}")
    facts = {
        "target": schema["target"],
        "positive class": classes[1] if result.encoding["binary"] else None,
        "classes": listing(classes) if result.class_intercepts else None,
        **{key: schema.get(key) for key in ("event", "offset", "exposure")},
        "loss": result.encoding["loss"],
        "penalty weight": result.weight and number(result.weight, 4),
        "compared with": listing(references),
        "status": None if result.status == "converged" else f"NOT converged: {result.status}",
    }
    return table([(key, value) for key, value in facts.items() if value], "<<")


def _sites(result: Result) -> str:
    """Each one's rows, and how well the model fits them."""
    if not result.site_rows:
        return ""
    scores, names = result.validation, list(result.metrics or ())
    held_out = list(scores.metrics or ()) if scores else []

    def row(
        site: str, count: int, own: dict[str, float] | None, held: dict[str, float] | None
    ) -> list[str]:
        values = [*map((own or {}).get, names), *map((held or {}).get, held_out)]
        return [site, f"{count:,}", *(number(value, 4) for value in values)]

    fitted, validated = result.site_metrics or {}, (scores.site_metrics if scores else None) or {}
    rows = [
        row(
            "all",
            sum(result.site_rows.values()),
            result.metrics,
            scores.metrics if scores else None,
        )
    ]
    rows += [
        row(site, count, fitted.get(site), validated.get(site))
        for site, count in result.site_rows.items()
    ]
    header = ["site", "rows", *(_METRICS.get(name, name) for name in names)]
    header += [f"held-out {_METRICS.get(name, name)}" for name in held_out]
    return _first_rows(header, rows, "sites")


def _model(result: Result) -> str:
    from dfal.prediction import named_coefficients

    if result.status in ("infeasible", "diverged"):
        return ""
    if result.inference is not None:
        return _estimates(result, result.inference)
    if result.node_coefficients is not None:
        blocks = [
            (node, " ".join(number(v, 4) for v in values[:10]) + " ..." * (len(values) > 10))
            for node, values in result.node_coefficients.items()
        ]
        return _first_rows(("node", "variables"), blocks, "nodes", "<")
    models = (result.class_coefficients or {"": result.coefficients}).values()
    values, shown = [value for model in models for value in model], named_coefficients(result)
    if len(values) > _ROWS_SHOWN // 2:
        shown = [pair for pair in shown if pair[1] != 0]
    if len(shown) > _ROWS_SHOWN:
        shown.sort(key=lambda pair: ("(intercept)" not in pair[0], -abs(pair[1])))
    rows = [(name, number(value)) for name, value in shown]
    heading = f"{sum(map(bool, values)):,} of {len(values):,} coefficients are nonzero."
    return f"{heading}\n{_first_rows(('feature', 'coefficient'), rows, 'coefficients')}"


def _estimates(result: Result, inference: Inference) -> str:
    from dfal.prediction import loss_of, ratios

    ratio, left = loss_of(result).ratio, inference.degrees_of_freedom
    rows = [["term", "estimate", "std. error", "z" if left is None else "t", "p"]]
    rows[0] += [*filter(None, [ratio]), "95% interval"]
    for name, term in inference.terms.items():
        *point, lower, upper = ratios(term) if ratio else (term.lower, term.upper)
        interval = "-" if lower is None else f"{number(lower, 4)} to {number(upper, 4)}"
        tests = (
            number(term.statistic, 3),
            "<1e-300" if term.p_value == 0 else number(term.p_value, 2),
        )
        figures = number(term.estimate), number(term.standard_error, 4), *tests
        rows.append([name, *figures, *(number(value, 4) for value in point), interval])
    facts = {
        "log likelihood": inference.log_likelihood,
        "AIC": inference.aic,
        "deviance": inference.deviance,
        "null deviance": inference.null_deviance,
        "dispersion": inference.dispersion if loss_of(result).dispersed else None,
    }
    fit = ", ".join(f"{key} {number(value)}" for key, value in facts.items() if value is not None)
    body = table(rows, "<".ljust(len(rows[0]), ">"))
    return f"{body}\nThe errors are {_ERRORS[inference.type]}; {fit}."


def _outcome(result: Result) -> str:
    proof = "none available" if result.gap is None else f"{number(result.gap, 2)} (proven bound)"
    facts = [
        ("objective", number(result.objective, 10)),
        ("gap to the optimum", proof),
        ("consensus violation", number(result.consensus_violation, 2)),
        ("traffic", f"{result.messages:,} messages, {size(result.bytes)}"),
    ]
    if result.constraint_violation is not None:
        facts.insert(3, ("constraint violation", number(result.constraint_violation, 2)))
    if result.updates is not None:
        facts.append(("node updates", f"{result.updates:,}"))
    if result.choices:
        chosen = (
            f"{key} {number(v, 3) if isinstance(v, float) else v}"
            for key, v in result.choices.items()
        )
        facts.append(("chosen", ", ".join(chosen)))
    ending = f"{_ENDINGS[result.status]} after {result.rounds:,} rounds of {result.method}"
    return f"{ending}, in {result.seconds:.2f} s.\n{table(facts, '<<')}"


def _path(result: Result) -> str:
    if not result.path:
        return ""
    scores = result.validation
    marks = {result.weight: ["the model above"]}
    if scores is not None:
        marks.setdefault(scores.best_weight, []).insert(0, "best")
        marks.setdefault(scores.one_se_weight, []).insert(0, "one standard error")
    rows = [["weight", "nonzero", "objective" if scores is None else "held-out loss", ""]]
    stride = max(1, len(result.path) // 10)
    for position, point in enumerate(result.path):
        notes = marks.get(point.weight, []) + [point.status] * (point.status != "converged")
        if notes or position % stride == 0:
            score = number(point.objective)
            if scores is not None and position < len(scores.mean):
                error = number(scores.standard_error[position], 2)
                score = f"{number(scores.mean[position], 5)} +/- {error}"
            models = (point.class_coefficients or {"": point.coefficients}).values()
            nonzero = sum(value != 0 for model in models for value in model)
            rows.append([number(point.weight, 4), str(nonzero), score, ", ".join(notes)])
    folds = "" if scores is None else f", {scores.folds} folds"
    return f"Path of {len(result.path)} weights{folds}:\n{table(rows, '>>><')}"


def _first_rows(
    header: Sequence[str], rows: Sequence[Sequence[str]], kind: str, align: str = ">"
) -> str:
    more = len(rows) - _ROWS_SHOWN
    rest = f"\nand {more:,} more {kind}; --json gives them all" if more > 0 else ""
    return table([header, *rows[:_ROWS_SHOWN]], "<".ljust(len(header), align)) + rest
