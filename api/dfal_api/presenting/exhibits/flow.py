"""How many rows each step left, as a paper's flow chart needs."""

from dfal.result import AnyResult
from dfal_api.presenting.exhibits.base import Exhibit


def exhibits(result: AnyResult) -> list[Exhibit]:
    """None, if every row that was read is used."""
    flows = result.site_flow or {}
    if all(flow.read == flow.fitted for flow in flows.values()):
        return []
    counts = {site: (flow.read, flow.after_where, flow.fitted) for site, flow in flows.items()}
    totals = tuple(map(sum, zip(*counts.values(), strict=True)))
    lines = [("all", totals)] * (len(counts) > 1) + list(counts.items())
    rows = [[site, *(f"{count:,}" for count in steps)] for site, steps in lines]
    header = ["site", "read", "in the cohort", "used"]
    return [Exhibit(title="Rows at each step", table=[header, *rows])]
