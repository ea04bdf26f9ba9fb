"""Whether a set of constraints can be met at all. They are all in the spec, so no rows count."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfal_workers.arrays import Array
from dfal_workers.model.cones import row_scales
from dfal_workers.model.penalty_sum import PenaltySum
from dfal_workers.model.terms import Cone, Term


def can_be_met(size: int, terms: Sequence[Term]) -> bool:
    """False only with a proof."""
    core = PenaltySum(size, terms).core
    if (core.lower > core.upper).any():
        return False
    cones = [term for term in terms if isinstance(term, Cone)]
    if not cones:
        return True
    import clarabel
    from scipy import sparse

    used = np.unique(np.concatenate([cone.index for cone in cones]))
    identity = sparse.eye_array(len(used), format="csr")
    blocks, offsets, kinds = [], [], []
    for sign, bound in ((1, core.lower[used]), (-1, core.upper[used])):
        finite = np.flatnonzero(np.isfinite(bound))
        blocks.append(sign * identity[finite])
        offsets.append(sign * bound[finite])
        kinds.append(clarabel.NonnegativeConeT(len(finite)))
    for cone in cones:
        rows = np.column_stack((cone.matrix, cone.offset))
        rows *= row_scales(cone.cone, np.linalg.norm(cone.matrix, axis=1))[:, None]
        for part, kind in _in_clarabel_form(cone.cone, rows):
            blocks.append(sparse.csr_array(part[:, :-1]) @ identity[used.searchsorted(cone.index)])
            offsets.append(part[:, -1])
            kinds.append(kind)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    no_cost = sparse.csc_matrix((len(used), len(used))), np.zeros(len(used))
    system = sparse.csc_matrix(-sparse.vstack(blocks)), -np.concatenate(offsets)
    solution = clarabel.DefaultSolver(*no_cost, *system, kinds, settings).solve()
    return bool(solution.status != clarabel.SolverStatus.PrimalInfeasible)


def _in_clarabel_form(cone: str, rows: Array) -> list[tuple[Array, Any]]:
    import clarabel

    if cone == "zero":
        return [(rows, clarabel.ZeroConeT(len(rows)))]
    if cone == "nonnegative" or len(rows) == 1:
        return [(rows, clarabel.NonnegativeConeT(len(rows)))]
    if cone == "second_order":
        return [(rows, clarabel.SecondOrderConeT(len(rows)))]
    side = math.isqrt(len(rows))
    entries, (i, j) = rows.reshape(side, side, -1), np.tril_indices(side)
    triangle = entries[i, j] * np.where(i == j, 1.0, math.sqrt(2))[:, None]
    skew = (entries[i, j] - entries[j, i])[i != j]
    return [(triangle, clarabel.PSDTriangleConeT(side)), (skew, clarabel.ZeroConeT(len(skew)))]
