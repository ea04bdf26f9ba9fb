"""New rows are read as the model's own were, and a model that cannot be used is refused."""

import copy
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from pytest import approx

import dfal
from dfal.inputs import Files, ProblemLimits
from dfal.spec import parse_spec
from dfal.studies.run import preflight
from dfal_workers.errors import InputError
from tests.studies.validating import cohort, fitted, nodes_of, validated

ROWS = cohort(1)
FEW = ["score", "age", "dose", "ward"]


@pytest.fixture(scope="module")
def logistic():
    data = {"target": "ill", "features": ["age", "ward"], "categorical": "ward"}
    return fitted("logistic", data, inference="model")


def assert_scores_as_predict_does(model, rows, y=ROWS["score"], **data):
    errors = np.array(dfal.predict(model, rows).predictions) - np.array(y)
    result = validated(model, {"b": rows}, data)
    assert result.metrics["rmse"] == approx(np.sqrt(np.mean(errors**2)))


@pytest.mark.parametrize(
    "formula", ["score ~ . - crp", "score ~ ward:dose + . - crp", "score ~ (. - crp)^2 - 1"]
)
def test_a_dot_means_the_models_own_columns(formula):
    model = fitted("squared", {"formula": formula}, {"home": cohort(0).select(*FEW, "crp")})
    assert_scores_as_predict_does(model, ROWS.drop("crp"))


def test_only_derived_columns_that_are_used_must_be_computable():
    derive = {"old": "age > 60", "unused": "crp * 2", "both": "old * dose"}
    model = fitted("squared", {"formula": "score ~ both + factor(trials)", "derive": derive})
    rows = ROWS.drop("crp")
    assert_scores_as_predict_does(model, rows)
    in_months = rows.with_columns(months=pl.col("age") * 12).drop("age")
    converted = validated(model, {"b": in_months}, {"derive": {"age": "months / 12"}})
    assert converted.metrics == approx(validated(model, {"b": rows}).metrics)


def test_a_renamed_target_keeps_the_formulas_function():
    model = fitted("squared", {"formula": "log(`cost`) ~ age"})
    rows = ROWS.rename({"cost": "in euros"})
    assert_scores_as_predict_does(model, rows, ROWS["cost"].log(), target="in euros")


def test_gaps_are_filled_with_the_models_means():
    data = {"target": "score", "features": FEW[1:], "categorical": "ward", "on_missing": "mean"}
    rows = ROWS.with_columns(dose=None, ward=pl.when(pl.col("age") > 50).then("ward"))
    assert_scores_as_predict_does(fitted("squared", data), rows)


def test_rows_without_names_go_by_position():
    X = ROWS.select("age", "dose").to_numpy()
    data = {"X": X, "y": ROWS["score"].to_numpy()}
    model = dfal.solve({"data": data, "loss": {"type": "squared"}})
    result = dfal.run({"kind": "validate", "model": model.model_dump(), "data": data})
    assert result.metrics["r2"] == approx(model.metrics["r2"])
    assert result.metrics["calibration_slope"] == approx(1, abs=1e-4)


def test_the_positive_class_is_the_models():
    listed = fitted("logistic", {"formula": "stage ~ age", "positive": ["ii", "iii"]})
    first = fitted("logistic", {"formula": "ill ~ age", "reference": {"ill": "yes"}})
    for model, is_positive in ((listed, ROWS["stage"] != "i"), (first, ROWS["ill"] == "no")):
        groups = validated(model, {"b": ROWS}).calibration
        assert sum(each.rows * each.observed for each in groups) == approx(is_positive.sum())


def test_another_coding_of_the_classes_needs_positive(logistic):
    rows = ROWS.with_columns(ill=(pl.col("ill") == "yes").cast(int))
    with pytest.raises(
        InputError, match=r"node 'c': the target 'ill' has the value '0'.*'positive'"
    ):
        validated(logistic, {"b": ROWS, "c": rows})
    recoded = validated(logistic, {"c": rows}, {"positive": 1})
    assert recoded.metrics == validated(logistic, {"c": ROWS}).metrics


def test_an_unknown_level_or_a_missing_column_is_named(logistic):
    rows = ROWS.with_columns(pl.col("ward").replace("c", "z"))
    with pytest.raises(InputError, match="node 'c': column 'ward' has the value 'z'"):
        validated(logistic, {"b": ROWS, "c": rows})
    kept = {"c": len(rows.filter(pl.col("ward") != "z"))}
    for advised in ({"where": "ward != 'z'"}, {"missing_values": "z", "on_missing": "drop"}):
        assert validated(logistic, {"c": rows}, advised).site_rows == kept
    with pytest.raises(InputError, match=r"node 'c'.*'age'"):
        validated(logistic, {"b": ROWS, "c": ROWS.drop("age")})
    model = fitted("squared", {"formula": "score ~ dose"})
    with pytest.raises(InputError, match=r"node 'c'.*column 'dose' holds text"):
        validated(model, {"b": ROWS, "c": ROWS.with_columns(dose="ward")})


def test_each_site_takes_its_own_intercept():
    tables = {"a": cohort(0), "b": ROWS}
    model = fitted("logistic", {"formula": "ill ~ age"}, tables, intercept="per-site")
    result = validated(model, {"b": ROWS, "a": cohort(0)})
    ratios = [own["observed_over_expected"] for own in result.site_metrics.values()]
    assert ratios == approx([1, 1], abs=1e-4)
    with pytest.raises(InputError, match="'a', 'b', and none for node 'c'; name the node"):
        validated(model, {"c": ROWS})


def test_a_model_needs_only_the_keys_that_it_predicts_by(logistic):
    least = {key: logistic[key] for key in ("coefficients", "intercept", "encoding")}
    assert validated(least, {"b": ROWS}).metrics == validated(logistic, {"b": ROWS}).metrics


def test_a_result_of_the_first_release_is_validated():
    file = Path(__file__).parents[1] / "service/format-1/jobs/3d1f6cfc634b62ac.result.json"
    columns = np.random.default_rng(0).normal(size=(6, 30))
    rows = pl.DataFrame(dict(zip("yedcba", columns, strict=True)))
    assert_scores_as_predict_does(json.loads(file.read_text()), rows, rows["y"])


def submit(model, data=(), **keys):
    spec = {"kind": "validate", "model": model, "nodes": nodes_of({"b": ROWS[:40]})}
    preflight(parse_spec(spec | {"data": dict(data)} | keys), Files(), ProblemLimits())


@pytest.mark.parametrize(
    ("change", "data", "keys", "message"),
    [
        ({"coefficients": [1.0]}, {}, {}, "'model': the result is damaged"),
        ({"intercept": float("nan")}, {}, {}, "not finite"),
        ({"kind": "describe"}, {}, {}, "holds no model"),
        ({"encoding": {"loss": []}}, {}, {}, "its loss has no name"),
        ({"format": 9}, {}, {}, "later version"),
        ({}, {"features": ["age"]}, {}, "leave 'features' out"),
        ({}, {"offset": "dose"}, {}, "the model has no offset"),
        ({}, {"on_missing": "mean"}, {}, "no means to fill with"),
        ({}, {}, {"times": [1]}, "'times' goes with"),
    ],
)
def test_what_needs_no_rows_is_refused_at_submission(logistic, change, data, keys, message):
    with pytest.raises(InputError, match=message):
        submit(logistic | change, data, **keys)


def places_in(value, path=()):
    items = value.items() if isinstance(value, dict) else enumerate(value)
    for key, item in items:
        yield *path, key
        if isinstance(item, dict | list):
            yield from places_in(item, (*path, key))


def with_value(model, path, value):
    changed = holder = copy.deepcopy(model)
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] = value
    return changed


JUNK = [None, -1, 10**400, float("inf"), True, "", "x", [], [[]], [None], ["x", "x"], {}, {"x": {}}]


def test_a_damaged_model_is_bad_input_or_still_a_model():
    data = {"formula": "Surv(days, died) ~ scale(age) + ward + strata(ill)", "on_missing": "mean"}
    model = fitted("cox", data | {"derive": {"old": "age > 60"}}, times=[20])
    model = {key: model[key] for key in ("coefficients", "intercept", "encoding", "baseline")}
    refused = 0
    for turn, path in enumerate(places_in(model)):
        for value in JUNK[turn % 3 :: 3]:
            try:
                submit(with_value(model, path, value), times=[20])
            except InputError:
                refused += 1
    assert refused > 200
