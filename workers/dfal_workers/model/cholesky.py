"""Cholesky's factor R of a small matrix, from which entries can be dropped. For kernels."""

import math

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.compiling import formula

_LEAST_PIVOT = 1e-12
"""Relative to the diagonal. Along collinear columns it makes a long step, which ends at a kink."""


@formula
def factorise(matrix: Array) -> None:
    """Replace the upper triangle by R, with RᵀR = matrix."""
    size = len(matrix)
    for i in range(size):
        row = matrix[i, i:]
        least = _LEAST_PIVOT * matrix[i, i]
        # Four rows at a time share each load and store of this one.
        for k in range(0, i - 3, 4):
            p = matrix[k, i:]
            q = matrix[k + 1, i:]
            r = matrix[k + 2, i:]
            s = matrix[k + 3, i:]
            a = p[0]
            b = q[0]
            c = r[0]
            d = s[0]
            for m in range(len(row)):
                row[m] -= a * p[m] + b * q[m] + c * r[m] + d * s[m]
        for k in range(i - i % 4, i):
            p = matrix[k, i:]
            a = p[0]
            for m in range(len(row)):
                row[m] -= a * p[m]
        root = math.sqrt(max(row[0], 0.0) + least)
        for m in range(len(row)):
            row[m] *= 1 / root
        row[0] = root


@formula
def solve(factor: Array, rhs: Array) -> None:
    """Replace rhs by the solution of RᵀR·x = rhs."""
    for i in range(len(rhs)):
        rhs[i] /= factor[i, i]
        value = rhs[i]
        row = factor[i, i + 1 :]
        rest = rhs[i + 1 :]
        for m in range(len(row)):
            rest[m] -= value * row[m]
    for i in range(len(rhs) - 1, -1, -1):
        value = rhs[i]
        row = factor[i, i + 1 :]
        rest = rhs[i + 1 :]
        for m in range(len(row)):
            value -= row[m] * rest[m]
        rhs[i] = value / factor[i, i]


@formula
def drop(factor: Array, entry: int) -> None:
    """Take that row and column out of RᵀR, by Givens rotations into the rows below.

    The infinite pivot that it leaves gives the entry a step of 0.
    """
    spare = factor[entry]
    for i in range(entry):
        factor[i, entry] = 0.0
    for i in range(entry + 1, len(factor)):
        row = factor[i, i:]
        rest = spare[i:]
        if rest[0] == 0:
            continue
        radius = math.hypot(row[0], rest[0])
        cosine = row[0] / radius
        sine = rest[0] / radius
        for m in range(len(row)):
            row[m], rest[m] = cosine * row[m] + sine * rest[m], cosine * rest[m] - sine * row[m]
        rest[0] = 0.0
    spare[entry] = np.inf
