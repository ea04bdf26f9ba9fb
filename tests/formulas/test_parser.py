"""Any text gives a tree or an `InputError`. `DFAL_FUZZ=N` runs N times as many cases."""

import os
import random
from contextlib import suppress

import numpy as np
import pytest

from dfal import InputError
from dfal_workers.data import Options, Source, agree, open_sites
from dfal_workers.data.design.model_frame import model_frame
from dfal_workers.data.expressions.formula import Formula
from dfal_workers.data.expressions.parser import parse_expression
from dfal_workers.data.formats.opening import read_table
from dfal_workers.data.names import Names
from tests.formulas.cohort import patients, random_expression

TIMES = int(os.environ.get("DFAL_FUZZ", "1"))
PIECES = [*"()+-*/^:~.,!&|<>=`\"'\\%01 ", "%in%", "==", "age", "stage", "y", "NA", "Inf", "1e999"]
PIECES += ["c(", "I(", "log(", "poly(", "cut(", "rcs(", "factor(", "offset(", "Surv(", "\ufdd0"]
FORMULAS = [
    "y ~ (age + stage + arm)^2 - age:arm + offset(log(crp))",
    'log(days) ~ poly(age, 2, raw = TRUE) * factor(grade) + I(stage == "II") - 1',
    "~ cut(age, c(0, 50, Inf), right = FALSE) / crp + rcs(crp, c(1, 3, 5)) + 0",
    'y ~ . - lab + ifelse(stage %in% c("I", NA), arm, "x") + pmin(age, 60):is.na(lab)',
]


def derived(text, rows):
    table = read_table(Source("", X=rows), None)
    frame, options = model_frame(table, Options(derive=(("new", text),)))
    return frame.numbers([len(table.names)], options)[:, 0]


def test_a_tree_prints_as_text_that_gives_the_same_tree():
    chance = random.Random(0)
    for _ in range(150 * TIMES):
        tree = parse_expression(random_expression(chance, 3), "it")
        assert parse_expression(str(tree), "it") == tree


def test_damaged_text_is_read_or_refused_and_never_crashes():
    chance = random.Random(1)
    content = patients(count=30).to_csv(index=False).encode()
    for _ in range(250 * TIMES):
        key = chance.choice(["formula", "formula", "where"])
        text = chance.choice(FORMULAS) if key == "formula" else random_expression(chance, 2)
        for _ in range(chance.randint(1, 2)):
            at = chance.randrange(len(text) + 1)
            text = text[:at] + chance.choice(["", *PIECES]) + text[at + chance.randrange(4) :]
        options = Options(target="y", on_missing="drop", exclude=("site",), **{key: text})
        with suppress(InputError):
            (site,) = open_sites([Source("a", content=content, options=options)])
            site.shard(agree(site.survey()))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2 + 2^3^2 - 2^-1", 507.5),
        ("10 - 4 - 3 + 8 / 4 / 2", 4),
        ("!1 == 2 & TRUE | FALSE", 1),
        ("NA & FALSE", 0),
        ("NA | TRUE", 1),
        ("NA & TRUE", np.nan),
        ("!(NA > 1)", np.nan),
        ("log(-1) > 0", np.nan),
        ("is.na(0 / 0)", 1),
        ("NA %in% c(1, 2)", 0),
        ("NA %in% c(1, NA)", 1),
        ("2 * 3 %in% 1:3", 2),
        ("NA^0 + 1^NA", 2),
        ("pmax(1, NA)", np.nan),
        ("pmin(3, 1, 2) + log(8, base = 2)", 4),
        ("ifelse(NA, 1, 2)", np.nan),
        ("ifelse(FALSE, log(0), 2)", 2),
        ("ifelse(TRUE, 'a', NA) != \"b\"", 1),
        ('cut(2, c(0, 2, Inf)) == "(0,2]"', 1),
        ("is.na(cut(0, c(0, 2))) + is.na(cut(0, c(0, 2), include.lowest = TRUE))", 1),
    ],
)
def test_values_are_those_of_r(text, value):
    assert derived(text, patients(count=3)) == pytest.approx([value] * 3, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("a * b * c - a:b:c", "a b c a:b a:c b:c"),
        ("b:a + a + A", "a b:a"),
        ("(a + b + c)^2 - b", "a c a:b a:c b:c"),
        ("(a + b) / c", "a b a:b:c"),
        (". - b + log(b)", "a c log(b)"),
        ("a - a + b + a", "b a"),
    ],
)
def test_terms_are_those_of_r(text, terms):
    found = Formula(f"y ~ {text}").terms(Names(("a", "b", "c", "y", *["log(b)"] * ("log" in text))))
    assert [":".join(variable.name for variable in term) for term in found] == terms.split()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ a +", "position 8: expected a column or a value, but found the end"),
        ("y ~ lg(a)", "position 5: there is no function 'lg'; did you mean 'log'"),
        ('y ~ I(__import__("os").getpid())', "no function '__import__'"),
        ("y ~ I(a && b)", "did you mean &"),
        ("y ~ a > 1", r"as in I\(a > 1\)"),
        ("y ~ a * strata(b)", r"strata\(\) can only be added by itself"),
        ("Surv(a, b, c, d) ~ e", "too many arguments"),
        ("Surv(a) ~ e", "needs the argument 'event'"),
        ("y ~ rcs(a, 4)", "at least 3 different knots"),
        ("y ~ poly(a, 11)", "from 1 to 10"),
        ("y ~ I(scale(a)^2)", "only as a term"),
        ("y ~ a:offset(b)", "a term of its own"),
        ("y ~ " + "a + " * 2500 + "a", "longer than the limit"),
        ("y ~ " + "(" * 60 + "a" + ")" * 60, "deeper than the limit"),
        ("y ~ (.)^9", "limit of 10000 columns"),
    ],
    ids=lambda text: text[:24],
)
def test_mistakes_and_limits(text, message):
    with pytest.raises(InputError, match=message):
        Formula(text).terms(Names(tuple(f"x{j}" for j in range(50))))
