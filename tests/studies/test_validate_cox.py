"""A Cox model's concordance, slope and risks, against statsmodels and brute force."""

import numpy as np
import polars as pl
import pytest
from pytest import approx
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import dfal
from dfal_workers.errors import InputError
from tests.studies.validating import cohort, fitted, validated

HOME = {"a": cohort(0), "b": cohort(1)}
NEW = {"b": cohort(2), "a": cohort(3, 100)}
POOLED = pl.concat(table.with_columns(site=pl.lit(name)) for name, table in NEW.items())
FORMULA = "Surv(days, died) ~ age + dose"


@pytest.fixture(scope="module")
def stratified():
    return fitted("cox", {"formula": f"{FORMULA} + strata(ward)"}, HOME, times=[10, 30, 1e4])


def test_the_slope_and_concordance_are_within_sites_and_strata(stratified):
    entering = pl.when(pl.col("crp") > 2).then(pl.col("days") // 2 + 0.5).otherwise(0)
    tables = {
        k: own.with_columns(start=entering).rename({"died": "dead"}) for k, own in NEW.items()
    }
    result = validated(stratified, tables, {"event": "dead", "entry": "start"})
    rows = POOLED.with_columns(start=entering, cell=pl.col("site") + pl.col("ward"))
    days, died, start, cell = (rows[k].to_numpy() for k in ("days", "died", "start", "cell"))
    predictor = rows.select("age", "dose").to_numpy() @ stratified["coefficients"]
    fit = PHReg(days, predictor[:, None], died, start, cell.astype(str), ties="efron").fit()
    assert result.metrics["calibration_slope"] == approx(fit.params[0])
    assert result.intervals["calibration_slope"].standard_error == approx(fit.bse[0])
    time = days[:, None]
    outlasts = (days > time) | ((days == time) & (died == 0))
    pairs = (died[:, None] == 1) & outlasts & (start < time) & (cell[:, None] == cell)
    assert result.metrics["concordance"] == approx((predictor[:, None] > predictor)[pairs].mean())
    assert result.metrics.keys() == {"concordance", "calibration_slope"}


def test_risks_are_compared_with_kaplan_meier_by_group(stratified):
    result = validated(stratified, NEW, times=[30, 10])
    survival = [dfal.predict(stratified, NEW[k], site=k, times=[10, 30]).survival for k in NEW]
    risks = {time: 1 - np.concatenate([own[time] for own in survival]) for time in ("10", "30")}
    groups = np.split(risks["30"].argsort(), 10)
    assert list(result.risks) == ["10", "30"]
    for time, found in result.risks.items():
        assert found.observed_over_expected == approx(found.observed / risks[time].mean())
        for group, rows in zip([found, *found.groups], [np.arange(250), *groups], strict=True):
            curve = SurvfuncRight(POOLED["days"].to_numpy()[rows], POOLED["died"].to_numpy()[rows])
            passed = np.searchsorted(curve.surv_times, float(time), side="right")
            alive = np.append(1, curve.surv_prob)[passed]
            assert [group.rows, group.predicted] == approx([len(rows), risks[time][rows].mean()])
            assert group.observed in (approx(1 - alive), None)
            if group is found:
                factor = np.exp(1.959964 * curve.surv_prob_se[passed - 1] / alive)
                assert [found.lower, found.upper] == approx(
                    [1 - alive * factor, 1 - alive / factor]
                )
    assert sum(group.observed is not None for group in result.risks["30"].groups) > 7
    assert result.sums < 60


def test_a_time_beyond_the_follow_up_has_no_risk(stratified):
    result = validated(stratified, NEW, times=[30, 1e4])
    assert result.risks["10000"].predicted is None
    assert result.risks["30"] == validated(stratified, NEW, times=[30]).risks["30"]
    assert any("no predicted risk at '10000'" in warning for warning in result.warnings)


def test_only_a_shared_baseline_serves_a_new_site(stratified):
    with pytest.raises(InputError, match=r"none for node 'z'; .* with a shared baseline hazard"):
        validated(stratified, {"z": NEW["a"]}, times=[30])
    shared = fitted("cox", {"formula": FORMULA}, HOME, times=[30], baseline="shared")
    survival = dfal.predict(shared, NEW["a"], times=[30]).survival["30"]
    result = validated(shared, {"z": NEW["a"]}, times=[30])
    assert result.risks["30"].predicted == approx(1 - np.mean(survival))


def test_risks_need_a_stored_time_and_stratum(stratified):
    with pytest.raises(InputError, match="no baseline at the time 20; set 'times' to some of 10, "):
        validated(stratified, NEW, times=[20])
    tables = {"a": NEW["a"].with_columns(pl.col("ward").replace("c", "z"))}
    assert validated(stratified, tables).metrics == approx(
        validated(stratified, {"a": NEW["a"]}).metrics
    )
    with pytest.raises(InputError, match="node 'a': column 'ward' has the value 'z'"):
        validated(stratified, tables, times=[30])


def test_rows_without_events_have_no_slope(stratified):
    result = validated(stratified, {"a": NEW["a"].with_columns(died=0)}, times=[10])
    assert result.metrics == {"calibration_slope": None}
    assert result.risks["10"].observed == 0
    assert result.risks["10"].upper is None
