import csv
import io

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit

import dfal
from dfal.prediction import coefficients_csv, predictions_csv

ROWS = [["u", 1, "no"], ["v", 2, "yes"], ["u", 6, "yes"], ["v", None, "no"], ["v", 3, "yes"]]


def fit(data, loss="squared"):
    ridge = [{"type": "ridge", "weight": 0.1}]
    return dfal.solve({"data": data, "loss": {"type": loss}, "penalties": ridge})


@pytest.fixture(scope="module")
def model():
    data = {"columns": ["kind", "=1+1", "ill"], "target": "ill", "categorical": "kind"}
    return fit({"X": ROWS, "on_missing": "mean", **data}, "logistic")


@pytest.mark.parametrize(
    "rows",
    [
        b"extra;=1+1;KIND\nx;-9,5; U\nx;;v\n",
        b"u,-9.5,no\nv,?,no\n",
        b"u,-9.5\nv,?\n",
        [["u", -9.5], ["v", None]],
        [{"=1+1": -9.5, "kind": "u"}, {"kind": "v"}],
        {"=1+1": [-9.5, None], "kind": ["u", "v"]},
        pd.DataFrame({"=1+1": [-9.5, None], "kind": ["u", "v"]}),
    ],
    ids=["file", "no header", "no header or target", "rows", "records", "columns", "data frame"],
)
def test_columns_match_by_name_with_the_training_fills_and_levels(model, rows):
    prediction = dfal.predict(model, rows)
    expected = expit(np.array([[-9.5, 1, 0], [3, 0, 1]]) @ model.coefficients + model.intercept)
    np.testing.assert_allclose(prediction.probabilities, expected)
    assert prediction.predictions == prediction.classes == ["no", "yes"]


def test_an_unseen_level_is_reported(model):
    prediction = dfal.predict(model, [["secret", 0]])
    np.testing.assert_allclose(prediction.probabilities, [expit(model.intercept)])
    assert "never saw" in prediction.warnings[0] and "secret" not in prediction.warnings[0]


def test_rows_without_a_prediction_keep_their_place(model):
    prediction = dfal.predict(model, [["v", None], ["v", 9]], on_missing="drop")
    assert prediction.predictions == [None, "yes"]
    assert predictions_csv(prediction).splitlines()[1] == ","


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ({"kind": ["u"]}, {}, "no column '=1"),
        ([[1.0]], {}, "1 values, but the model takes 2"),
        ([["u", None]], {"on_missing": "error"}, "row 1, column '=1.1' is missing"),
        ([["u", 1]], {"seperator": ";"}, "unknown option"),
    ],
)
def test_faults(model, rows, options, message):
    with pytest.raises(dfal.InputError, match=message):
        dfal.predict(model, rows, **options)


def test_a_saved_result_predicts_the_same(model, tmp_path):
    (tmp_path / "model.json").write_text(model.model_dump_json(), encoding="utf-16")
    assert dfal.predict(tmp_path / "model.json", [["u", 2]]) == dfal.predict(model, [["u", 2]])
    with pytest.raises(dfal.InputError, match="damaged"):
        dfal.predict(model.model_dump() | {"coefficients": [1]}, [["u", 2]])


def test_sparse_rows_may_use_other_indices():
    result = fit({"X": sparse.eye_array(3), "y": [1, 5, 9]})
    x, intercept = result.coefficients, result.intercept
    assert dfal.predict(result, b"0 1:2\n").predictions == [2 * x[0] + intercept]
    assert dfal.predict(result, b"0 3:1 7:4\n").predictions == [x[2] + intercept]
    assert dfal.predict(result, sparse.eye_array(3)).predictions == [v + intercept for v in x]


def test_a_name_that_looks_like_a_formula_stays_text(model):
    rows = list(csv.reader(io.StringIO(coefficients_csv(model))))
    assert [row[0] for row in rows] == ["feature", "(intercept)", "'=1+1", "kind=u", "kind=v"]
    assert [float(row[1]) for row in rows[1:]] == [model.intercept, *model.coefficients]
