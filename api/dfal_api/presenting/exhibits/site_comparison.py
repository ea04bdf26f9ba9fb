"""Each site's own fit, beside the pooled one."""

from dfal.prediction import loss_of, named_intercepts
from dfal.result import Estimate, Result
from dfal.result.terms import SiteEstimate, TermComparison
from dfal_api.presenting.exhibits.base import Exhibit
from dfal_api.presenting.exhibits.forest import ForestLine, forest_plot
from dfal_api.presenting.exhibits.term_tests import p_text
from dfal_workers.commands.text import number

_MOST_PLOTS = 12
_MOST_SITES = 60
"""In one plot."""
_NORMAL_QUANTILE = 1.959963984540054
"""Of 0.975."""


def exhibits(result: Result) -> list[Exhibit]:
    """Intercepts are in the table, but get no plot: they depend on where the columns are 0."""
    comparison = result.site_comparison
    if not comparison or result.inference is None:
        return []
    ratio = loss_of(result).ratio
    intercepts = dict(named_intercepts(result))
    drawable = [
        name
        for name, term in comparison.items()
        if name not in intercepts and term.estimate is not None
    ]
    most_different = set(
        sorted(drawable, key=lambda name: -(comparison[name].q or 0))[:_MOST_PLOTS]
    )
    note = "Q tests that all sites share one coefficient. tau2 is its variance between sites."
    if len(drawable) > _MOST_PLOTS:
        note += f" Only the {_MOST_PLOTS} terms with the largest Q are shown site by site."
    pooled = result.inference.terms
    return [
        Exhibit(title="Differences between sites", table=_heterogeneity(comparison), note=note),
        *(
            _forest(name, comparison[name], pooled[name], ratio)
            for name in drawable
            if name in most_different
        ),
    ]


def _heterogeneity(comparison: dict[str, TermComparison]) -> list[list[str]]:
    header = ["term", "sites", "random effects", "std. error", "tau2", "Q", "p", "I2"]
    rows = [
        [
            name,
            f"{sum(site.left_out is None for site in term.sites.values())} of {len(term.sites)}",
            number(term.estimate, 4),
            number(term.standard_error, 4),
            number(term.tau2, 3),
            number(term.q, 3),
            p_text(term.q_p_value),
            "-" if term.i2 is None else f"{term.i2:.0%}",
        ]
        for name, term in comparison.items()
    ]
    return [header, *rows]


def _forest(name: str, term: TermComparison, pooled: Estimate, ratio: str | None) -> Exhibit:
    counted = {site: own for site, own in term.sites.items() if own.left_out is None}
    precise = sorted(counted, key=lambda site: counted[site].standard_error or 0)[:_MOST_SITES]
    sites = [
        _of_site(site, own, term.tau2 or 0.0) for site, own in counted.items() if site in precise
    ]
    summaries = [
        ForestLine(label, each.estimate, each.lower, each.upper)
        for label, each in (("random effects", term), ("pooled fit", pooled))
        if each.estimate is not None and each.lower is not None and each.upper is not None
    ]
    table = [["site", ratio or "estimate", "95% interval"]]
    for line in (*sites, *summaries):
        estimate, lower, upper = (number(value, 4) for value in line.shown(bool(ratio)))
        table.append([line.label, estimate, f"{lower} to {upper}"])
    notes = [
        f"Site {site} is left out: {own.left_out}."
        for site, own in term.sites.items()
        if own.left_out
    ][:_MOST_SITES]
    if len(counted) > _MOST_SITES:
        notes.append(f"Only the {_MOST_SITES} most precise of {len(counted):,} sites are shown.")
    return Exhibit(
        title=f"Each site's estimate of {name}",
        table=table,
        note=" ".join(notes),
        figure=forest_plot(sites, summaries, ratio),
    )


def _of_site(site: str, own: SiteEstimate, tau2: float) -> ForestLine:
    assert own.estimate is not None
    assert own.standard_error is not None
    width = _NORMAL_QUANTILE * own.standard_error
    weight = 1 / (own.standard_error**2 + tau2)
    return ForestLine(site, own.estimate, own.estimate - width, own.estimate + width, weight)
