"""The QP's matrix `H`."""

import numpy as np

from msplan.arrays import Floats
from msplan.methods.twostage.common.quasi_newton import damped_bfgs, square_root

WORST_CONDITION = 1e12
LEAST_CURVATURE = 0.2  # Powell's share of the old curvature along a step.


class Bfgs:
    """The Lagrangian's Hessian by Powell's damped update, which keeps it positive definite."""

    def __init__(self, matrix: Floats, is_fresh: bool = True) -> None:
        self.matrix, self.is_fresh = matrix, is_fresh

    def update(self, step: Floats, change: Floats, scale: Floats, *, was_cut: bool) -> None:
        old, seen = float(step @ self.matrix @ step), float(step @ change)
        if not (old > 0 and np.isfinite(seen)) or np.abs(step / scale).max() < 1e-13:
            return
        if seen > 0 and (self.is_fresh or (seen < old and not was_cut)):
            # The update alone is slow to unlearn a curvature that is too high all round.
            self.matrix = self.matrix * max(seen / old, 1e-2 if self.is_fresh else 0.5)
        elif was_cut:
            # Directions of too little curvature made the step too long: lift them all.
            self.matrix = self.matrix + np.diag(
                max(seen, old) / np.sum((step / scale) ** 2) / scale**2
            )
        if seen <= 0:
            change = np.zeros(len(step))  # Mixing it in would blow up the other directions.
        curvature = max(seen, LEAST_CURVATURE * float(step @ self.matrix @ step))
        self.matrix, self.is_fresh = damped_bfgs(self.matrix, step, change, curvature), False

    def factor(self, scale: Floats) -> Floats:
        """`F` with `F'F` the matrix in units of `scale`."""
        return square_root(self.matrix * scale * scale[:, None], WORST_CONDITION)
