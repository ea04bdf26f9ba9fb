"""A Cox model's baseline hazard, for absolute risks."""

import numpy as np

from dfal.result import Result
from dfal.result.baseline import time_text
from dfal_api.presenting.exhibits.base import Exhibit
from dfal_workers.data import Schema


def exhibits(result: Result) -> list[Exhibit]:
    baseline = result.baseline
    if baseline is None or result.encoding is None or result.mean_predictor is None:
        return []
    schema = Schema.from_json(result.encoding["schema"])
    rows = []
    for curve in baseline.curves:
        labels = [curve.site or "all", *schema.strata[curve.stratum : curve.stratum + 1]]
        for time in baseline.times:
            log_hazard = baseline.log_cumulative_hazard(curve.site, curve.stratum, time)
            rows.append([*labels, time_text(time), _survival(log_hazard + result.mean_predictor)])
    header = ["site", *(["stratum"] if schema.strata else []), "time", "survival"]
    has_offset = schema.options.offset or schema.options.exposure
    note = f"Of a row with every feature at its mean{', and no offset' if has_offset else ''}."
    table = [header, *rows]
    return [Exhibit(title="Baseline survival", table=table, labels=len(header) - 2, note=note)]


def _survival(log_hazard: float) -> str:
    with np.errstate(over="ignore"):
        return "-" if np.isnan(log_hazard) else f"{np.exp(-np.exp(log_hazard)):.3f}"
