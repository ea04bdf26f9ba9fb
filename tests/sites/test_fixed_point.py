"""Masked sums are exact, against Python's fractions."""

from fractions import Fraction

import numpy as np
import pytest

from dfal_workers import fixed_point
from dfal_workers.fixed_point import carried, to_digits, to_numbers


def masked_total(parts, seed=0):
    random = np.random.default_rng(seed)
    masks = random.integers(2**32, size=(len(parts), fixed_point.DIGITS, len(parts[0])))
    sent = [carried(to_digits(part) + masks[k] - masks[k - 1]) for k, part in enumerate(parts)]
    total = sent[0]
    for digits in sent[1:]:
        total = fixed_point.added(total, digits)
    return to_numbers(total)


@pytest.mark.parametrize("seed", range(3))
def test_a_total_is_the_exact_one_rounded(seed):
    random = np.random.default_rng(seed)
    parts = random.normal(size=(5, 300)) * 10.0 ** random.uniform(-38, 36, (5, 300))
    parts[1, :100] = -parts[0, :100]
    exact = [float(sum(map(Fraction, column))) for column in parts.T]
    assert masked_total(parts, seed) == pytest.approx(exact, rel=4e-16, abs=0)


def test_zero_stays_zero_and_nothing_else_becomes_it():
    total = masked_total(np.array([[0.0, 1.5, 1e-300, -1e-300], [-0.0, -1.5, 0, 0], [0, 0, 0, 0]]))
    assert total.tolist() == [0, 0, 2.0**-192, -(2.0**-192)]


@pytest.mark.parametrize("spoilt", [np.inf, -np.inf, np.nan, 1e60])
def test_a_part_out_of_range_hides_the_others(spoilt):
    parts = np.array([[spoilt, 1.0], [2.0, 2.0], [3.0, 3.0]])
    assert masked_total(parts).tolist() == [np.inf, 6.0]
    assert (to_digits(parts[0]) != to_digits(parts[0]))[:, 0].sum() > 10
