"""Ordinary data that is easy to misread gets the right values, or advice that works."""

import io

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import dfal
from dfal_workers.errors import InputError


def as_csv(rows):
    return "".join(",".join("" if c is None else str(c) for c in row) + "\n" for row in rows)


def as_xlsx(rows):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(stream)
    return stream.getvalue()


def as_parquet(rows):
    cells = [[None if cell is None else str(cell) for cell in row] for row in rows[1:]]
    stream = io.BytesIO()
    pl.DataFrame(cells, schema=list(rows[0]), orient="row").write_parquet(stream)
    return stream.getvalue()


def as_frame(rows):
    return {"X": pd.DataFrame(rows[1:], columns=rows[0])}


every_form = pytest.mark.parametrize("form", [as_csv, as_xlsx, as_parquet, as_frame])


def outcome(*values):
    return as_csv([("x", "y"), *enumerate(values * 4)])


def fitted(folder, text, **options):
    (folder / "train.csv").write_text(text)
    data = {"path": str(folder / "train.csv"), "target": "y", **options}
    ridge = {"type": "ridge", "weight": 1e-7}
    return dfal.solve({"data": data, "loss": {"type": "squared"}, "penalties": [ridge]})


@every_form
@pytest.mark.parametrize("codes", [("250.1", "250.10"), ("01", "1"), ("10", "1e1")])
def test_codes_that_are_one_number_stay_apart(read, form, codes):
    first, second = codes
    both = form([("code", "y"), (first, 1), (second, 5)])
    network = read(both, form([("code", "y"), (second, 6)]), categorical="code")
    assert network.schema.features == [f"code={first}", f"code={second}"]
    assert network.X == [[1, 0], [0, 1], [0, 1]]
    assert "kept apart" in network.warnings


def test_codes_that_only_differ_between_sites_are_one_level_with_a_warning(read):
    network = read("code,y\n01,1\n2,2\n", "code,y\n1,3\n2.0,4\n", categorical="code")
    assert network.X == [[1, 0], [0, 1], [1, 0], [0, 1]]
    assert "they count as one" in network.warnings


def test_sites_named_by_such_codes_stay_apart(read):
    network = read("site,x,y\n1.1,0,1\n1.10,0,2\n1.1,0,3\n", split={"by": "site"})
    assert (network.names, network.y) == (["1.1", "1.10"], [1, 3, 2])


def test_classes_that_are_one_number_are_refused(read):
    with pytest.raises(InputError, match="same number written in different ways"):
        read(outcome("1.1", "1.10"), loss="logistic")


def test_predictions_tell_codes_apart(tmp_path):
    result = fitted(tmp_path, "code,y\n250.1,1\n250.10,5\n401,9\n", categorical="code")
    assert result.encoding["schema"]["format"] == 2
    scored = dfal.predict(result.model_dump(mode="json"), b"code\n250.10\n401.0\n250.1\n")
    assert scored.predictions == pytest.approx([5, 9, 1], abs=0.01)


def test_a_stored_schema_of_format_1_predicts_as_it_did():
    schema = {"format": 1, "numeric": [], "levels": [["code", ["01", 250.1, "n/a"]]]}
    schema |= dict.fromkeys(["order", "fills", "classes", "target", "columns"])
    schema |= {"missing_values": [], "on_missing": "error", "match_case": False}
    stored = dict.fromkeys(["rounds", "outer_iterations", "messages", "bytes", "seconds"], 0)
    stored |= dict.fromkeys(["objective", "gap", "consensus_violation", "intercept"], 0)
    stored |= {"status": "converged", "method": "dfal", "features": ["a", "b", "c"]}
    stored |= {"coefficients": [1, 2, 3], "encoding": {"schema": schema, "loss": "squared"}}
    scored = dfal.predict(stored, b"code\n1\n01\n250.1\n250.10\nN/A\n")
    assert scored.predictions == [1, 1, 2, 2, 3]


@every_form
@pytest.mark.parametrize("mark", ["n/a", "N/A", "#N/A", "#DIV/0!", "#VALUE!", ".", "None", "-"])
def test_the_usual_marks_are_missing_among_numbers(read, form, mark):
    content = form([("x", "y"), (1, 2), (mark, 3), (5, mark), (3, 7)])
    network = read(content, on_missing="drop")
    assert (network.X, network.y) == ([[1], [3]], [2, 7])
    assert read(content, on_missing="mean").X == [[1], [2], [3]]
    with pytest.raises(InputError, match="column 'x' is missing"):
        read(content)


def test_a_mark_is_no_third_class_but_may_be_a_level(read):
    content = "arm,y\nnone,1\nn/a,0\nnone,.\nnone,#N/A\n"
    network = read(content, loss="logistic", categorical="arm", on_missing="drop")
    assert (network.schema.features, network.y) == (["arm=n/a", "arm=none"], [1, -1])
    assert read(outcome("none", "some"), loss="logistic").schema.classes == ["none", "some"]


def test_new_rows_may_hold_those_marks(tmp_path):
    result = fitted(tmp_path, "x,y\n1,2\n2,4\n3,6\n", on_missing="mean")
    scored = dfal.predict(result, b"x\n#N/A\n.\n5\n")
    assert scored.predictions == pytest.approx([4, 4, 10], abs=0.01)


@pytest.mark.parametrize("codings", [((0, 1), (1, 2)), ((0, 1), (-1, 1)), ((0, 1), ("n", "y"))])
def test_sites_that_code_the_outcome_differently_are_named(read, codings):
    first, second = (outcome(*coding) for coding in codings)
    with pytest.raises(InputError, match="'y' differently: one way at 'n0', 'n2', another at 'n1'"):
        read(first, second, first, loss="logistic")


def test_positive_settles_different_codings_only_where_it_can(read):
    files = outcome(0, 1), outcome("no", "yes")
    with pytest.raises(InputError, match="under 'positive'"):
        read(*files, loss="logistic")
    assert read(*files, loss="logistic", positive=[1, "yes"]).y == [-1, 1] * 8
    files = outcome(0, 1), outcome(1, 2)
    with pytest.raises(InputError, match="recode") as refusal:
        read(*files, loss="logistic")
    assert "'positive'" not in str(refusal.value)
    assert "the lesser of two" in read(*files, loss="logistic", positive=[1, 2]).warnings
    assert "fitted as a quantity" in read(*files).warnings


@every_form
def test_the_advice_for_three_text_classes_works(read, form):
    content = form([("x", "y"), (1, "low"), (2, "mid"), (3, "high")])
    for loss in ("squared", "logistic"):
        with pytest.raises(InputError, match=r"more than two classes.*under 'positive'"):
            read(content, loss=loss)
    assert read(content, loss="logistic", positive="high").y == [-1, -1, 1]


@pytest.mark.parametrize(("encoding", "town"), [("cp1251", "Москва"), ("gbk", "北京市")])
def test_a_legacy_code_page_is_named_and_one_setting_serves_all_sites(read, encoding, town):
    text = f"town,y\n{town},1\n"
    files = text.encode(encoding), text.encode()
    for options in ({}, {"categorical": "town"}):
        with pytest.raises(InputError, match="set 'encoding'"):
            read(*files, **options)
    assert read(*files, categorical="town", encoding=encoding).schema.features == [f"town={town}"]


def test_a_code_page_that_passes_for_western_is_named_when_names_do_not_match(read):
    text = "wiek,płeć,y\n1,2,3\n"
    files = text.encode("cp1250"), text.encode()
    for options in ({}, {"features": "płeć"}):
        with pytest.raises(InputError, match="set 'encoding'"):
            read(*files, **options)
    assert read(*files, encoding="cp1250").X == [[1, 2], [1, 2]]


BODY = [("id", "x", "y"), ("a", 1, 2), ("b", 2, 1), ("c", 4, 5), ("d", 1, 3)]


@every_form
@pytest.mark.parametrize("label", ["Total", "Grand total:", "Summe", None])
def test_a_row_of_totals_is_named_and_never_filled(read, form, label):
    content = form([*BODY, (label, None, 11)])
    with pytest.raises(InputError, match=r"(line 6|row 5) looks like totals"):
        read(content, exclude="id")
    network = read(content, exclude="id", on_missing="mean")
    assert network.y == [2, 1, 5, 3] and "looks like totals" in network.warnings
    assert "looks like totals" in read(form([*BODY, (label, 8, 11)]), exclude="id").warnings


@pytest.mark.parametrize("footer", ["Total,,11", "Total,8", "e,Total,11", "Mean,,2.75"])
def test_the_advice_for_a_footer_works(read, footer):
    content = as_csv(BODY) + footer
    with pytest.raises(InputError, match=r"looks like totals.*'skip_lines'"):
        read(content, exclude="id")
    assert read(content, exclude="id", skip_lines=6).y == [2, 1, 5, 3]


def test_totals_are_named_where_they_make_a_third_class(read):
    with pytest.raises(InputError, match="line 10 looks like totals"):
        read(outcome(0, 1) + "28,4\n", loss="logistic")


def test_ordinary_rows_are_not_taken_for_totals(read):
    ratings = "rating,y\ngood,1\naverage,2\ngood,4\naverage,2\n"
    assert read(ratings, categorical="rating").warnings == ""
    X = np.random.default_rng(0).normal(size=(50, 3))
    X -= X.mean(axis=0)
    assert read({"X": X[:, :2], "y": X[:, 2]}).warnings == ""
