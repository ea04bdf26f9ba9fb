"""Proofreading, which a form asks for while an expression is being typed."""

import pytest

COLUMNS = ["age", "arm", "days", "died", "kg"]


def proofread(server, columns=COLUMNS, **texts):
    answer = server.http.post("/v1/expressions", json={"columns": columns} | texts)
    return answer.raise_for_status().json()


@pytest.mark.parametrize(
    ("formula", "roles", "columns"),
    [
        ("died ~ log(age) * arm", {"target": "died"}, ["age", "arm"]),
        ("Surv(days, died) ~ . - kg", {"target": "days", "event": "died"}, ["age", "arm", "big"]),
        ("~ poly(kg, 2) + big + offset(log(days))", {"offset": "offset(log(days))"}, ["kg", "big"]),
    ],
)
def test_a_formula_is_taken_apart(server, formula, roles, columns):
    found = proofread(server, formula=formula, derive=["big = kg > 90"])
    assert found == {"errors": {}, "formula": {"roles": roles, "strata": [], "columns": columns}}


def test_each_key_gets_its_own_mistake(server):
    found = proofread(server, where="age >", formula="died ~ agee")
    assert "position 6" in found["errors"]["where"]
    assert "position 8: there is no column 'agee'; did you mean 'age'" in found["errors"]["formula"]
    assert found["formula"] is None
    assert list(proofread(server, derive=["a = kg +"], where="a > 1")["errors"]) == ["derive"]


def test_any_name_passes_if_the_columns_are_unknown(server):
    assert proofread(server, [], where="x > 1", formula="y ~ log(x) + z")["errors"] == {}


def test_an_unknown_key_is_refused(server):
    assert server.http.post("/v1/expressions", json={"formulas": "y ~ x"}).status_code == 422
