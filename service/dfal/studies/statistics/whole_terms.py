"""Which entries of the model belong together, as a factor's levels or a spline's columns do."""

import numpy as np

from dfal.driver.problem.shape import Shape
from dfal_workers.arrays import Indices


def whole_terms(shape: Shape) -> dict[str, Indices]:
    """A formula's terms, or else the columns. With classes, a term has entries for each.

    Some of the entries may be ones that no row can see.
    """
    # The features of a formula are all coded. Without one, the numeric columns come first.
    start = len(shape.features) - sum(map(len, shape.coded.values()))
    features = {name: np.array([j]) for j, name in enumerate(shape.features[:start])}
    for name, columns in shape.coded.items():
        if columns:
            features[name] = np.arange(start, start + len(columns))
        start += len(columns)
    return {name: shape.entries(own).ravel() for name, own in features.items()}
