"""min q(x) + G(x) to the last digits, for a convex quadratic q and a `SparseGroup` G.

Below, H is q's Hessian, and `slope` is ∇q(x), which every move of x keeps up to date.

Coordinate descent finds the face: the entries that are at no kink or bound, so that G is smooth in
them. Newton's method on that face, an active-set method, then does what would take coordinate
descent thousands of sweeps on correlated columns.
"""

import math

import numpy as np

from dfal_workers.arrays import Array, Indices
from dfal_workers.compiling import formula, kernel
from dfal_workers.model import cholesky
from dfal_workers.model.sparse_group import SparseGroup, group_norms, minimise_entry, shrink_group

_ENTRIES_PER_SWEEP = 48
"""Factoring a face costs about as much as one sweep for each so many of its entries."""
_MOST_FACES = 60
"""Bounds the work where rounding keeps x from settling. No face raises the objective."""
_MOST_HALVINGS = 30
"""A step that must shrink a billionfold is left to coordinate descent."""


def minimise_quadratic(
    hessian: Array, slope: Array, penalty: SparseGroup, x: Array, accuracy: float
) -> None:
    """Move x in place, and the quadratic's `slope` at x with it. The diagonal must be positive.

    It ends when no entry's move, times the root of its curvature, is above `accuracy`.
    """
    metric = hessian.diagonal().copy()
    group_of = None  # Numba then leaves the groups' branches out, and compiles much less.
    if len(penalty.members):
        group_of = np.full(len(x), -1)
        _widen_metric(hessian, penalty, metric, group_of)
    for _ in range(_MOST_FACES):
        if _sweep(hessian, metric, group_of, penalty, x, slope, accuracy):
            return
        if not _descend_face(hessian, group_of, penalty, x, slope):
            return


@kernel
def _widen_metric(hessian: Array, penalty: SparseGroup, metric: Array, group_of: Indices) -> None:
    """For the entries of the groups, set the diagonal m of the coordinate steps, and the group.

    m_j = Σ_k |H_jk|·√(H_jj/H_kk) over the group's entries k. By Gershgorin's theorem, diag(m) is
    then at least the group's block of H.
    """
    for g in range(len(penalty.group_weights)):
        group = penalty.members[penalty.starts[g] : penalty.starts[g + 1]]
        for j in group:
            metric[j] = 0.0
            group_of[j] = g
            for k in group:
                metric[j] += abs(hessian[j, k]) * math.sqrt(hessian[j, j] / hessian[k, k])


@formula
def _move(hessian: Array, j: int, to: float, x: Array, slope: Array) -> float:
    """Set x_j, update the slope, and return the distance moved."""
    change = to - x[j]
    x[j] = to
    if change != 0:
        for k in range(len(slope)):
            slope[k] += change * hessian[j, k]
    return float(abs(change))


@kernel
def _sweep(
    hessian: Array,
    metric: Array,
    group_of: Indices | None,
    penalty: SparseGroup,
    x: Array,
    slope: Array,
    accuracy: float,
) -> bool:
    """A few sweeps of x_b ← prox(x_b − slope_b/m_b), over the single entries and the groups b.

    Says whether x has settled.
    """
    support = 0
    for j in range(len(x)):
        support += x[j] != 0
    for _ in range(1 + support // _ENTRIES_PER_SWEEP):
        largest = 0.0
        for j in range(len(x)):
            if _group(group_of, j) < 0:
                to = minimise_entry(penalty, j, metric[j] * x[j] - slope[j], metric[j])
                largest = max(largest, math.sqrt(metric[j]) * _move(hessian, j, to, x, slope))
        if group_of is not None:
            largest = max(largest, _sweep_groups(hessian, metric, penalty, x, slope))
        if not largest > accuracy:
            return True
    return False


@formula
def _group(group_of: Indices | None, j: int) -> int:
    """Or −1."""
    if group_of is None:
        return -1
    return int(group_of[j])


@formula
def _sweep_groups(
    hessian: Array, metric: Array, penalty: SparseGroup, x: Array, slope: Array
) -> float:
    """Gives the largest move, times the root of its metric."""
    target = np.empty(len(x))
    largest = 0.0
    for g in range(len(penalty.group_weights)):
        group = penalty.members[penalty.starts[g] : penalty.starts[g + 1]]
        for j in group:
            target[j] = minimise_entry(penalty, j, metric[j] * x[j] - slope[j], metric[j])
        shrink_group(penalty, g, metric, target)
        for j in group:
            largest = max(largest, math.sqrt(metric[j]) * _move(hessian, j, target[j], x, slope))
    return largest


def _descend_face(
    hessian: Array, group_of: Indices | None, penalty: SparseGroup, x: Array, slope: Array
) -> bool:
    """Newton's step on the face, −(H + ∇²G)⁻¹·(slope + ∇G). Says whether it was finite."""
    face = np.empty(len(x), np.intp)
    face = face[: _find_face(penalty, group_of, x, face)]
    factor = np.empty((len(face), len(face)))
    _factor_face(hessian, penalty, group_of, face, x, factor)
    return _step_on_face(hessian, penalty, group_of, face, factor, x, slope)


@kernel
def _find_face(penalty: SparseGroup, group_of: Indices | None, x: Array, face: Indices) -> int:
    """Gives the number of its entries."""
    size = 0
    for j in range(len(x)):
        at_kink = x[j] == 0 and (penalty.l1[j] != 0 or _group(group_of, j) >= 0)
        if penalty.lower[j] < x[j] < penalty.upper[j] and not at_kink:
            face[size] = j
            size += 1
    return size


@kernel
def _factor_face(
    hessian: Array,
    penalty: SparseGroup,
    group_of: Indices | None,
    face: Indices,
    x: Array,
    factor: Array,
) -> None:
    """RᵀR = H + diag(ridge) + Σ_g (w_g/‖x_g‖)·(I − x_g·x_gᵀ/‖x_g‖²) on the face."""
    for a in range(len(face)):
        for b in range(a, len(face)):
            factor[a, b] = hessian[face[a], face[b]]
        factor[a, a] += penalty.ridge[face[a]]
    if group_of is not None:
        norms = group_norms(penalty, x)
        for a in range(len(face)):
            j = face[a]
            g = group_of[j]
            for b in range(a, len(face)):
                if g >= 0 and group_of[face[b]] == g:
                    projection = (a == b) - x[j] * x[face[b]] / norms[g] ** 2
                    factor[a, b] += penalty.group_weights[g] / norms[g] * projection
    cholesky.factorise(factor)


@kernel
def _step_on_face(
    hessian: Array,
    penalty: SparseGroup,
    group_of: Indices | None,
    face: Indices,
    factor: Array,
    x: Array,
    slope: Array,
) -> bool:
    """The step ends at the first kink or bound on its way.

    That entry leaves the face, and the others take a new step with the same factor, less its row
    and column.
    """
    l1, ridge, lower, upper = penalty[:4]
    step = np.empty(len(face))
    for _ in range(len(face)):
        for a in range(len(face)):
            j = face[a]
            step[a] = -(slope[j] + ridge[j] * x[j] + l1[j] * _sign(x[j]))
        if group_of is not None:
            _pull_groups_in(penalty, group_of, face, x, step)
        cholesky.solve(factor, step)

        # The ratio test finds the entry that blocks the step, if any.
        length = 1.0
        blocking = len(face)
        blocked_at = 0.0
        for a in range(len(face)):
            if not abs(step[a]) < np.inf:
                return False
            j = face[a]
            kink = upper[j] if step[a] > 0 else lower[j]
            if l1[j] > 0 and x[j] * step[a] < 0:
                kink = min(kink, 0.0) if step[a] > 0 else max(kink, 0.0)
            if step[a] != 0 and (kink - x[j]) / step[a] < length:
                length = (kink - x[j]) / step[a]
                blocking = a
                blocked_at = kink
        if group_of is not None:
            shorter = _backtrack(hessian, penalty, x, slope, face, step, length)
            if shorter != length:
                length = shorter
                blocking = len(face)

        for a in range(len(face)):
            j = face[a]
            to = min(max(x[j] + length * step[a], lower[j]), upper[j])
            _move(hessian, j, blocked_at if a == blocking else to, x, slope)
        if blocking == len(face):
            break
        cholesky.drop(factor, blocking)
    return True


@formula
def _sign(value: float) -> int:
    return int(value > 0) - int(value < 0)


@formula
def _pull_groups_in(
    penalty: SparseGroup, group_of: Indices, face: Indices, x: Array, step: Array
) -> None:
    """Take the groups' slopes w_g·x_g/‖x_g‖ off a step on the face."""
    norms = group_norms(penalty, x)
    for a in range(len(face)):
        g = group_of[face[a]]
        if g >= 0 and norms[g] > 0:
            step[a] -= penalty.group_weights[g] * x[face[a]] / norms[g]


@formula
def _backtrack(
    hessian: Array,
    penalty: SparseGroup,
    x: Array,
    slope: Array,
    face: Indices,
    step: Array,
    length: float,
) -> float:
    """Halve the length ℓ until q + G does not rise, as a group's norm is not quadratic.

    The change is ℓ·linear + ℓ²·quadratic/2 + Σ_g w_g·(‖x_g + ℓ·move_g‖ − ‖x_g‖), less an allowance
    for the rounding of the norms.
    """
    move = np.zeros(len(x))
    for a in range(len(face)):
        move[face[a]] = step[a]
    linear = quadratic = 0.0
    for j in range(len(x)):
        if move[j] != 0:
            linear += move[j] * (slope[j] + penalty.ridge[j] * x[j] + penalty.l1[j] * _sign(x[j]))
            quadratic += penalty.ridge[j] * move[j] ** 2
            for k in range(len(x)):
                quadratic += move[j] * hessian[j, k] * move[k]
    before = group_norms(penalty, x)
    moved = np.empty(len(x))
    for _ in range(_MOST_HALVINGS):
        for j in range(len(x)):
            moved[j] = x[j] + length * move[j]
        change = length * (linear + 0.5 * length * quadratic)
        after = group_norms(penalty, moved)
        for g in range(len(before)):
            change += penalty.group_weights[g] * (after[g] - (1 + 1e-15) * before[g])
        if change <= 0:
            return length
        length /= 2
    return 0.0
