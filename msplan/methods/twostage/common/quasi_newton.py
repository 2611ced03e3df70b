"""The algebra of the dense curvature estimates. Each method damps its updates in its own way."""

import numpy as np

from msplan.arrays import Floats


def bfgs(matrix: Floats, step: Floats, change: Floats) -> Floats:
    """The update for a slope that changed by `change` over `step`; none if that overflows."""
    pull = matrix @ step
    with np.errstate(all="ignore"):
        updated = matrix + np.outer(change, change / (step @ change))
        updated -= np.outer(pull, pull / (step @ pull))
    return updated if np.isfinite(updated).all() else matrix


def square_root(matrix: Floats, condition: float, ceiling: float = np.inf) -> Floats:
    """`R` with `R'R` the matrix, its eigenvalues held to this ratio and under `ceiling`."""
    sizes, directions = np.linalg.eigh(matrix)
    sizes = np.minimum(np.maximum(sizes, sizes.max(initial=0.0) / condition), ceiling)
    return np.sqrt(sizes)[:, None] * directions.T
