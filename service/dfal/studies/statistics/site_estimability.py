"""The terms that one site's rows cannot estimate, though the pooled rows may."""

import numpy as np

from dfal.driver.problem.definition import Problem
from dfal.studies.statistics.estimability import ESTIMABLE, along_flat_directions
from dfal.studies.statistics.site_fits import TOO_FEW_ROWS, SiteFit, inverse_root
from dfal.studies.statistics.table import Covariance, Terms
from dfal.studies.statistics.whole_terms import whole_terms
from dfal_workers.arrays import Array, Mask

_GROWTH = 1.2
"""Of a variance in the last step. It is about 1 at an optimum, and about e under separation."""

CONSTANT = "the column is constant there"
_COLLINEAR = "the term is collinear with others there"


def separated(gradients: Array, fit: SiteFit) -> Mask:
    """The terms whose variance still grows with each step, as their rows lose all curvature."""
    earlier, _ = inverse_root(fit.earlier_hessian, fit.seen, fit.floor)
    root, uncurved = inverse_root(fit.at.hessian, fit.seen, fit.floor)
    later = np.hstack((root, uncurved / np.sqrt(fit.floor)))
    before, after = (((gradients @ each) ** 2).sum(axis=1) for each in (earlier, later))
    return np.asarray(after > _GROWTH * before)


def inestimable(problem: Problem, pooled: Covariance, fit: SiteFit, terms: Terms) -> dict[int, str]:
    """By position, why the node's columns cannot tell a term from the others."""
    layout = problem.layout
    lengths = pooled.lengths[:, None]
    flat = np.linalg.qr(np.hstack((pooled.flat, pooled.root @ fit.flat)) * lengths)[0]
    unknown = terms.unseen | along_flat_directions(terms.gradients, flat / lengths, pooled.lengths)
    if not unknown.any():
        return {}
    alive = np.flatnonzero(layout.alive)
    intercepts = alive[:, None] == alive[alive >= len(problem.features)]
    shifts = np.linalg.svd(np.hstack((flat, intercepts)), full_matrices=False)
    constants = shifts.U[:, shifts.S > ESTIMABLE]

    def add_up_to_a_constant(entries: list[int]) -> bool:
        total = (np.isin(alive, entries) * layout.join(layout.units, 1.0)[alive]) * pooled.lengths
        rest = total - constants @ (total @ constants)
        return bool(np.linalg.norm(rest) <= ESTIMABLE * np.linalg.norm(total))

    width = len(problem.data.shape.features)
    levels_beside = {
        entry: [other for other in own.tolist() if other // width == entry // width]
        for name, own in whole_terms(problem.data.shape).items()
        if name in problem.data.schema.levels
        for entry in own.tolist()
    }

    def reason(entry: int) -> str:
        is_level = entry in levels_beside
        if entry < len(problem.features) and add_up_to_a_constant([entry]):
            return "none or all of its rows have the level" if is_level else CONSTANT
        if is_level and add_up_to_a_constant(levels_beside[entry]):
            return "it lacks the reference level"
        return TOO_FEW_ROWS if fit.at.rows < pooled.root.shape[1] else _COLLINEAR

    return {k: reason(terms.entries[k]) for k in np.flatnonzero(unknown).tolist()}
