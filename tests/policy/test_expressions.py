"""What a policy asks of `where`, `derive` and `formula`."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import dfal
from dfal_workers.data import Options, Source
from dfal_workers.protocol.reading import Encode, SumPolynomials
from dfal_workers.site.policy.expressions import shaping_of
from dfal_workers.site.policy.folds import FixedFolds, folds_of_table
from tests.policy.clinic import Clinic, assert_no_marker, job, patients
from tests.policy.test_approval import requests_of
from tests.sites.hospitals import Hospitals, study
from tests.sites.wiretap import Wiretap


def formula(text, **data):
    return job(formula=f"outcome ~ {text}", target=None, features=None, **data)


def test_fixed_terms_need_no_approval(clinic):
    clinic.rule(expressions="never")
    spec = formula(
        "ward * factor(sex) + poly(age, 2) + scale(log(pressure)) + root", derive="root=sqrt(age)"
    )
    assert_no_marker(clinic.solve(spec).model_dump_json())


@pytest.mark.parametrize(
    "spec",
    [
        job(where="age > 55"),
        formula("old", derive="old=age > 55"),
        formula("I(age * dose)"),
        formula("log(age, 2)"),
        formula("poly(age, 5)"),
        formula("poly(age, 3):poly(dose, 2)"),
        formula("cut(age, c(0, 60, Inf))"),
        formula("rcs(age, c(50, 60, 70))"),
        formula("age + offset(dose / 2)"),
        job(formula="I(outcome + 1) ~ age", target=None, features=None),
    ],
)
def test_shaped_ones_are_allowed_approved_or_refused(clinic, run, spec):
    (request,) = requests_of(clinic, spec)
    shown = run("policy", "pending", clinic.folder)[1]
    data = spec["nodes"][0]["data"]
    assert "expressions: approve" in shown and repr(data.get("where") or data["formula"]) in shown
    run("policy", "approve", request, clinic.folder)
    assert requests_of(clinic, spec) == []
    clinic.rule(expressions="never")
    assert "rule 'expressions'" in clinic.refusal(spec)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("poly(age, 4) + age * AGE", 0),
        ("a * b * poly(c, 2)", 0),
        (".^4", 0),
        (".^5", 1),
        ("a/b/c/d/e", 1),
    ],
)
def test_a_high_degree_counts_as_shaping(text, count):
    source = Source("north", table="visits", options=Options(formula=f"y ~ {text}"))
    assert len(shaping_of([source])) == count


def test_before_approval_no_answer_depends_on_the_rows(clinic, run):
    """Or a refusal would tell whether the row with that number is ill."""
    for ill in ("yes", "no"):
        spec = job(where=f'!(number == 1003 & ill == "{ill}")')
        (request,) = requests_of(clinic, spec)
        run("policy", "approve", request, clinic.folder)
        if ill == clinic.table["ill"][3]:
            with pytest.raises(dfal.InputError, match="'where' leaves out too few rows"):
                requests_of(clinic, spec)
    assert requests_of(clinic, job(where="age > 56"))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (job(where="number == 1003"), "'where' keeps too few rows"),
        (job(where="number != 1003"), "'where' leaves out too few rows"),
        (formula("sex", where="sex == 0 | number == 1003"), "column 'sex' sets too few rows"),
        (formula("sex", where="sex == 0 & number != 1002"), "leaves out, column 'sex' sets too"),
        (formula("one", derive="one=number == 1003"), "column 'one' sets too few rows apart"),
        (formula("factor(number)"), "rule 'max_levels'"),
        (formula("age:I(number > 2000)"), "rule 'min_count'"),
        (formula("half * sex"), "term 'half:sex' has a cell of too few rows"),
        (formula("factor(half) * factor(sex)"), "has a cell of too few rows"),
        (formula("poly(three, 2)"), "has a cell of too few rows"),
        (formula("three + sqrt(three)"), "has a cell of too few rows"),
        (formula("factor(sex) * rare"), r"'factor\(sex\):rare' sets too few rows apart"),
        (formula("poly(age, 8) * poly(dose, 8)"), "rule 'max_features_per_row'"),
        (formula("nme"), "position 11: there is no column 'nme' that jobs may use"),
        (job(where='name == "x"'), "no column 'name' that jobs may use"),
    ],
)
def test_the_counts_hold_even_where_expressions_are_allowed(tmp_path, spec, message):
    row = np.arange(150)
    more = {
        # The one row with both at 0 has no column of its own.
        "half": 1 * ((row % 2 == 0) | (row % 4 == 1)) * (row != 0),
        "three": np.where(row == 5, 2, row % 2),
        "rare": np.where((row % 10 == 1) | (row == 4), row, 0),
    }
    clinic = Clinic(tmp_path, patients().hstack(pl.DataFrame(more)), expressions="allow")
    with pytest.raises(dfal.InputError, match=message) as caught:
        clinic.solve(spec)
    assert_no_marker(str(caught.value))
    assert "did you mean 'name'" not in str(caught.value)


def test_an_encoded_column_is_counted_too(clinic):
    clinic.rule(expressions="allow")
    second = clinic.table["age"].sort()[-2]
    refusal = clinic.refusal(formula(f"rcs(age, c({second}, 200, 300))"))
    assert "))2' sets too few rows apart" in refusal


def test_a_row_keeps_its_fold_whatever_where_drops(clinic, monkeypatch):
    clinic.rule(expressions="allow", folds=2)
    seen = []
    of_rows = FixedFolds.of_rows
    monkeypatch.setattr(
        FixedFolds, "of_rows", lambda *given: seen.append(of_rows(*given)) or seen[-1]
    )
    clinic.solve(
        job(keys={"cross_validation": {"folds": 2}, "path": {"count": 2}}, where="age > 55")
    )
    assert (seen[-1] == folds_of_table(150, 2)[clinic.table["age"].to_numpy() > 55]).all()


def test_a_few_rows_without_a_condition_are_not_counted_aloud(clinic):
    clinic.rule(expressions="allow")
    flows = [
        clinic.solve(job(where=where)).site_flow["north"]
        for where in ("lab > 0", "ifelse(number == 1003, NA, age > 55)")
    ]
    assert [flow.condition_missing for flow in flows] == [14, None]


def test_a_group_masks_the_constants_and_holds_the_service_to_the_formula(tmp_path):
    hospitals = Hospitals(tmp_path)
    text = "outcome ~ poly(age, 2) + scale(dose) * ward"
    spec = study(weight=0, data={"formula": text, "features": None})
    tap = Wiretap(hospitals)
    assert tap.solve(spec).coefficients == pytest.approx(hospitals.pooled(spec).coefficients, 1e-5)
    answers = [value for _, asked, value in tap.heard if isinstance(asked, SumPolynomials)]
    assert len(answers) == 9 and not any(each.outline.sums.any() for each in answers)

    def another_formula(site, asked, *more):
        if isinstance(asked, Encode):
            options = replace(asked.schema.options, formula="outcome ~ rcs(age, c(1, 2, 3))")
            asked = replace(asked, schema=replace(asked.schema, options=options))
        return asked, *more

    def another_column(site, asked, *more):
        if isinstance(asked, SumPolynomials):
            asked = SumPolynomials({"ward": asked.recurrences["age"]})
        return asked, *more

    for tamper in (another_formula, another_column):
        with pytest.raises(dfal.InputError, match=r"refused .*(formula|recurrences)"):
            Wiretap(hospitals, tamper).solve(spec)
