"""Numbers as integers modulo 2³⁸⁴, in which masks cancel exactly.

A number x stands as x·2¹⁹², rounded away from zero, in two's complement. An array of them is a
matrix with a row for each 32-bit digit, the lowest first, and a column for each number.
"""

import secrets
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from dfal_workers.arrays import Array

Digits: TypeAlias = NDArray[np.uint32]
LooseDigits: TypeAlias = NDArray[np.int64]
"""Before the carries: a digit may be negative, or too large."""

DIGITS = 12
_DIGIT_BITS = 32
_BASE = 2.0**_DIGIT_BITS
_FRACTION_BITS = 192
_PLACES = _BASE ** np.arange(DIGITS + 1)[:, None]
_LARGEST_PART = 2.0**128
_LARGEST_TOTAL = 2.0**140
"""Room for 4,096 parts. Random digits fall below it once in 2⁵¹."""
SMALLEST_SIZE = 1e-15
"""Of a column, a target or a sum of weights. A last digit of its square is still 10¹² steps."""


def to_digits(values: Array) -> LooseDigits:
    """A value that is out of range gets random digits, so that its total says nothing else."""
    in_range = np.abs(values) < _LARGEST_PART
    whole = np.ceil(np.ldexp(np.abs(np.where(in_range, values, 0.0)), _FRACTION_BITS))
    quotients = np.floor(whole / _PLACES)
    digits: LooseDigits = (quotients[:-1] - _BASE * quotients[1:]).astype(np.int64)
    digits[:, values < 0] *= -1
    spoilt = int(np.count_nonzero(~in_range))
    digits[:, ~in_range] = from_bytes(secrets.token_bytes(bytes_for(spoilt)))
    return digits


def to_numbers(digits: Digits) -> Array:
    """Infinity where a part was out of range."""
    signs = np.where(digits[-1] >> (_DIGIT_BITS - 1), -1, 1)
    whole = (carried(signs * digits.astype(np.int64)) * _PLACES[:-1]).sum(axis=0)
    sizes = np.ldexp(whole, -_FRACTION_BITS)
    return np.where(sizes < _LARGEST_TOTAL, signs * sizes, np.inf)


def carried(digits: LooseDigits) -> Digits:
    """The same integers with each digit in its range. The argument is overwritten."""
    for place in range(DIGITS - 1):
        digits[place + 1] += digits[place] >> _DIGIT_BITS
    return digits.astype(np.uint32)


def added(first: Digits, second: Digits) -> Digits:
    """Empty if they are not as many."""
    if first.shape != second.shape or first.shape[:-1] != (DIGITS,):
        return np.zeros((DIGITS, 0), np.uint32)
    return carried(first.astype(np.int64) + second)


def bytes_for(count: int) -> int:
    return count * DIGITS * _DIGIT_BITS // 8


def from_bytes(content: bytes) -> Digits:
    return np.frombuffer(content, "<u4").reshape(DIGITS, -1)
