"""The dense BFGS update, which every method but filter-sqp uses to learn curvature."""

import numpy as np

from msplan.arrays import Floats


def damped_bfgs(matrix: Floats, step: Floats, change: Floats, curvature: float) -> Floats:
    """The update for a gradient that changed by `change` over `step`; none if that overflows.

    `change` is first damped, so that `step @ updated @ step` is `curvature`, which is positive.
    """
    hessian_times_step = matrix @ step
    old, seen = float(step @ hessian_times_step), float(step @ change)
    if seen > curvature:
        change = change * (curvature / seen)
    elif seen < curvature < old:  # Powell's mixture.
        share = (old - curvature) / (old - seen)
        change = hessian_times_step + share * (change - hessian_times_step)
    elif seen < curvature:
        change = change + hessian_times_step * ((curvature - seen) / old)
    with np.errstate(all="ignore"):
        updated = matrix + np.outer(change, change / (step @ change))
        updated -= np.outer(hessian_times_step, hessian_times_step / old)
    return updated if np.isfinite(updated).all() else matrix


def square_root(matrix: Floats, condition: float, ceiling: float = np.inf) -> Floats:
    """`R` with `R'R` the matrix, its eigenvalues held to this ratio and under `ceiling`."""
    sizes, directions = np.linalg.eigh(matrix)
    sizes = np.minimum(np.maximum(sizes, sizes.max(initial=0.0) / condition), ceiling)
    return np.sqrt(sizes)[:, None] * directions.T
