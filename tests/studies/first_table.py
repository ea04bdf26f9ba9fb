"""A first table worked out from the pooled rows, and a comparison with it."""

import numpy as np
import polars as pl
import pytest

from dfal.backends.local import LocalBackend
from dfal.driver.control import RunControl
from dfal.spec import parse_spec
from dfal.studies.run import run_any


def described(spec, backend=None, **control):
    spec = parse_spec({"kind": "describe"} | spec)
    return run_any(spec, backend or LocalBackend(), RunControl(**control))


def assert_describes(summary, rows):
    """NumPy's default quantile is R's type 7."""
    assert summary.rows == len(rows)
    assert summary.columns
    for name, column in summary.columns.items():
        values = rows[name].drop_nulls()
        assert column.missing == len(rows) - len(values), name
        if values.dtype == pl.String:
            counts = {level: count for level, count in column.counts.items() if count != 0}
            assert counts == dict(values.value_counts().rows()), name
            continue
        x = values.to_numpy().astype(float)
        quartiles = [column.q1, column.median, column.q3]
        assert quartiles == pytest.approx(np.quantile(x, [0.25, 0.5, 0.75]), rel=1e-15, abs=0), name
        assert column.mean == pytest.approx(x[0] + (x - x[0]).mean(), rel=1e-12, abs=0), name
        assert column.sd == pytest.approx((x - x[0]).std(ddof=1), rel=1e-12, abs=0), name
