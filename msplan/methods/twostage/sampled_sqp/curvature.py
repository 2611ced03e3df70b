"""The matrix that stands for the paper's alpha, learnt from the recourse's subgradients."""

import numpy as np

from msplan.arrays import Floats
from msplan.methods.twostage.common.master import product
from msplan.methods.twostage.common.quasi_newton import damped_bfgs, square_root

DENSE_SIZE = 150
LEAST_CHANGE, MOST_CHANGE = 0.1, 100.0  # Of the curvature along a step, in one update.
CONDITION = 1e10
FADING = 0.3


class RecourseCurvature:
    """A `matrix` in the user's units. For a large state, or when stated, it is just a diagonal."""

    def __init__(self, matrix: Floats) -> None:
        self.matrix = matrix

    @classmethod
    def of(cls, diagonal: Floats) -> "RecourseCurvature":
        return cls(np.diag(diagonal) if len(diagonal) <= DENSE_SIZE else diagonal)

    def learn(self, step: Floats, change: Floats, least: float) -> None:
        """A damped BFGS update: the subgradient changed by `change` over `step`."""
        old, seen = float(step @ product(self.matrix, step)), float(step @ change)
        if not old > 0:
            return
        new = min(max(seen, least * old), MOST_CHANGE * old)
        if self.matrix.ndim == 1:
            self.matrix = self.matrix * max(new / old, 0.5)
            return
        if new < old:
            # Stiffness met far away would otherwise linger in every direction but this one.
            self.matrix = self.matrix * max(new / old, FADING)
        self.matrix = damped_bfgs(self.matrix, step, change, new)

    def root(self, scale: Floats, factor: float = 1.0, ceiling: float = np.inf) -> Floats:
        """`R` with `R'R = factor * matrix`, whose scaled eigenvalues are held under `ceiling`."""
        if self.matrix.ndim == 1:
            return np.sqrt(np.minimum(factor * self.matrix, ceiling / scale**2))
        scaled = factor * self.matrix * np.outer(scale, scale)
        return square_root(scaled, CONDITION, ceiling) / scale
