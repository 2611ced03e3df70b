"""Least-squares fit of a convex piecewise-linear function.

Magnani and Boyd, "Convex piecewise-linear fitting" (2009): give each point to the plane that is
highest there, fit each plane to its points, and repeat.
"""

import numpy as np

from msplan.arrays import Floats
from msplan.tolerances import SIGNIFICANT

_MOST_PLANES, _POINTS_A_COEFFICIENT = 10, 3
_STARTS, _SWEEPS = 6, 8
_RIDGE = 1e-2  # In points at one standard deviation. It settles only what the points leave open.


def fit_planes(
    points: Floats, values: Floats, weights: Floats, guesses: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The slopes and intercepts of planes whose maximum is near `values` at `points`.

    `guesses` has a slope for each point. A plane keeps to those in any direction in which its
    points do not vary.
    """
    count, size = points.shape
    centre, spread = points.mean(axis=0), points.std(axis=0)
    spread = np.where(spread > SIGNIFICANT, spread, 1.0)
    design = np.column_stack([(points - centre) / spread, np.ones(count)])
    priors = np.column_stack([guesses * spread, values])
    ridge = np.diag(np.append(np.full(size, _RIDGE), 0.0)) * weights.mean()
    pieces = int(np.clip(count // (_POINTS_A_COEFFICIENT * (size + 1)), 1, _MOST_PLANES))
    best, least = priors[:0], np.inf
    for _ in range(_STARTS):
        seeds = design[rng.choice(count, pieces, replace=False)]
        owners = ((design[:, None] - seeds) ** 2).sum(axis=2).argmin(axis=1)
        for _ in range(_SWEEPS):
            shares = (owners == np.unique(owners)[:, None]) * weights
            prior = shares @ priors / shares.sum(axis=1, keepdims=True)
            weighted = shares[:, None] * design.T
            right = weighted @ values + prior @ ridge
            planes = np.linalg.solve(weighted @ design + ridge, right[..., None])[..., 0]
            heights = design @ planes.T
            if (error := weights @ (heights.max(axis=1) - values) ** 2) < least:
                best, least = planes, error
            owners = heights.argmax(axis=1)
    slopes = best[:, :size] / spread
    return slopes, best[:, size] - slopes @ centre
