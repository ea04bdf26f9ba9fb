"""A result in words, for the terminal, the web page and the report."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dfal.menus import penalty_title
from dfal_workers.commands.text import listing, number, size
from dfal_workers.model.losses import LOSSES

if TYPE_CHECKING:
    from dfal.result import Inference, Result

Facts = list[tuple[str, str]]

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
METRICS = {"r2": "R2", "rmse": "RMSE", "auc": "AUC", "brier": "Brier"}
_ERRORS = {"model": "model-based", "robust": "robust (HC0)", "by_site": "clustered by site"}


def model_facts(result: Result) -> Facts:
    if result.encoding is None:
        return []
    schema: dict[str, Any] = result.encoding["schema"]
    classes = list(map(str, schema["classes"] or ()))
    stated = result.stated
    levels = dict(schema["levels"])
    references = [f"{name}={levels[name][k]}" for name, k in schema.get("references", {}).items()]
    if result.inference is not None and result.class_intercepts:
        references.insert(0, f"class {classes[0]}")
    positive = listing(stated.positive) if stated else ""
    parameters = stated.loss_parameters.items() if stated else ()
    event = schema.get("event")
    facts = {
        "target": schema["target"],
        "formula": schema.get("formula"),
        "derived": "; ".join(f"{name} = {text.strip()}" for name, text in schema.get("derive", ())),
        "cohort": _cohort(result),
        "positive class": (positive or classes[1]) if result.encoding["binary"] else None,
        "classes": listing(classes) if result.class_intercepts else None,
        "event": f"{event} is {positive}" if event and positive else event,
        "events": _events(result) if event else None,
        "entry": schema.get("entry"),
        "row weights": listing(stated.weights) if stated else None,
        **{key: schema.get(key) for key in ("offset", "exposure")},
        "loss": ", ".join([result.encoding["loss"], *(f"{k} {v:g}" for k, v in parameters)]),
        "baseline hazard": _baseline(result) if event else None,
        "penalty": _penalty(result),
        "penalty weight": _weight(result),
        "constraints": stated and stated.constraints and str(stated.constraints),
        "compared with": listing(references),
    }
    return [(key, value) for key, value in facts.items() if value]


def _events(result: Result) -> str | None:
    """Older results have only each site's count."""
    by_site = (result.site_classes or {}).values()
    events = result.events or sum(site.get("event", 0) for site in by_site)
    return f"{events:,}" if events else None


def _baseline(result: Result) -> str | None:
    from dfal_workers.data import Schema

    strata = Schema.from_json((result.encoding or {})["schema"]).options.strata
    levels = f"each level of {listing(list(strata))}" if strata else ""
    if result.stated and result.stated.shared_baseline:
        return "shared by all sites" + (f", with one for {levels}" if levels else "")
    return f"one for {levels} at each site" if levels else "one for each site"


def _cohort(result: Result) -> str | None:
    flows = (result.site_flow or {}).values()
    read = sum(flow.read for flow in flows)
    kept = sum(flow.after_where for flow in flows)
    conditions = result.stated.where if result.stated else []
    if kept == read and not conditions:
        return None
    written = f" {' or, at other sites, '.join(conditions)}" if conditions else ""
    return f"{kept:,} of {read:,} rows meet the condition{written}"


def _penalty(result: Result) -> str | None:
    if (stated := result.stated) is None:
        return None
    parts = [penalty_title([kind for kind, weight in stated.penalties if weight != 0]).lower()]
    if stated.node_penalties:
        parts.append(f"{penalty_title(stated.node_penalties).lower()} at single sites")
    text = "; ".join(filter(None, parts))
    return f"{text}, on standardized columns" if text and stated.standardize else text or "none"


def _weight(result: Result) -> str:
    weights = [weight for _, weight in result.stated.penalties] if result.stated else []
    text = " and ".join(number(weight, 4) for weight in weights or [result.weight] if weight)
    if (scores := result.validation) is None:
        return f"{text}, the last of the path" if result.weight else text
    best = result.weight == scores.best_weight
    choice = "the best" if best else "the one-standard-error weight"
    if result.stated and result.stated.folds_by_site:
        return f"{text}, {choice} when each of the {scores.folds} sites is left out in turn"
    by = f" by {result.stated.folds_by}" if result.stated and result.stated.folds_by else ""
    return f"{text}, {choice} in {scores.folds}-fold cross-validation{by}"


def title(result: Result) -> str:
    if result.encoding is None:
        return "A problem with coupled nodes" if result.node_coefficients else "No model"
    loss = LOSSES.get(result.encoding["loss"])
    target = result.encoding["schema"]["target"]
    kind = f"{loss.title.partition(' (')[0]} model" if loss else "Model"
    return f"{kind} of {target}" if target else kind


def headline(result: Result) -> str:
    if not (sites := result.site_rows):
        return f"{title(result)}."
    where = f"{len(sites):,} sites" if len(sites) > 1 else "1 site"
    return f"{title(result)}, fitted to {sum(sites.values()):,} rows at {where}."


def quality(result: Result) -> str | None:
    """Of the held-out rows, if there were any."""
    held_out = result.validation and result.validation.metrics
    metrics = held_out or result.metrics or {}
    rows = "On held-out rows" if held_out else "On the rows that it was fitted to"
    if "concordance" in metrics:
        share = f"{_percent(metrics['concordance'])} of comparable pairs"
        if result.stated and result.stated.shared_baseline:
            share += " within sites"
        return f"{rows}, it gives the higher risk to the earlier event in {share}."
    if "accuracy" in metrics:
        ranks = "and ranks a positive row above a negative one in {} of pairs"
        more = f", {ranks.format(_percent(metrics['auc']))}" if "auc" in metrics else ""
        return f"{rows}, it gives the right class to {_percent(metrics['accuracy'])}{more}."
    if "rmse" not in metrics:
        return None
    error = f"a typical error of {number(metrics['rmse'], 4)}"
    if "r2" not in metrics:
        return f"{rows}, it has {error}."
    if metrics["r2"] <= 0:
        return f"{rows}, it does no better than the mean, with {error}."
    return f"{rows}, it explains {_percent(metrics['r2'])} of the variance, with {error}."


def _percent(share: float) -> str:
    """Only a perfect model gets 100%."""
    return "over 99%" if 0.995 <= share < 1 else f"{share:.0%}"


def _score(name: str, value: float | None) -> str:
    """Scores without a unit get equally many decimals, so that they line up."""
    return number(value, 4) if value is None or name == "rmse" else f"{value:.3f}"


def scores_by_site(result: Result) -> list[list[str]]:
    """A header, then the rows of all sites and of each, and how well the model fits them."""
    scores = result.validation
    names = list(result.metrics or ())
    held_out = list(scores.metrics or ()) if scores else []
    header = ["site", "rows", *(METRICS.get(name, name) for name in names)]
    header += [f"held-out {METRICS.get(name, name)}" for name in held_out]
    if not result.site_rows:
        return [header]

    def row(
        site: str, count: int, own: dict[str, float] | None, held: dict[str, float] | None
    ) -> list[str]:
        cells = [_score(name, (own or {}).get(name)) for name in names]
        cells += [_score(name, (held or {}).get(name)) for name in held_out]
        return [site, f"{count:,}", *cells]

    fitted = result.site_metrics or {}
    validated = (scores.site_metrics if scores else None) or {}
    total = sum(result.site_rows.values())
    return [
        header,
        row("all", total, result.metrics, scores.metrics if scores else None),
        *(
            row(site, n, fitted.get(site), validated.get(site))
            for site, n in result.site_rows.items()
        ),
    ]


def sparsity(nonzero: int, count: int) -> str:
    return f"{nonzero:,} of {count:,} coefficients are nonzero."


def about_errors(result: Result, inference: Inference) -> str:
    from dfal.prediction import loss_of

    facts = {
        "log likelihood": inference.log_likelihood,
        "AIC": inference.aic,
        "deviance": inference.deviance,
        "null deviance": inference.null_deviance,
        "dispersion": inference.dispersion if loss_of(result).dispersed else None,
    }
    fit = ", ".join(f"{key} {number(value)}" for key, value in facts.items() if value is not None)
    return f"The errors are {_ERRORS[inference.type]}; {fit}."


def about_predictions(result: Result) -> str | None:
    from dfal import prediction

    if sentence := prediction.about_predictions(result):
        return sentence
    schema = (result.encoding or {}).get("schema", {})
    if result.stated and result.stated.positive and (schema.get("classes") or [None])[-1] is True:
        return f"Here true means that the outcome is among {listing(result.stated.positive)}."
    return None


def ending(result: Result) -> str:
    rounds = f"{result.rounds:,} rounds of {result.method}"
    return f"{_ENDINGS[result.status]} after {rounds}, in {result.seconds:.2f} s."


def solver_facts(result: Result) -> Facts:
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
    return facts
