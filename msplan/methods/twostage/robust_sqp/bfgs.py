"""The QP's matrix `H`."""

import numpy as np

from msplan.arrays import Floats
from msplan.methods.twostage.common.quasi_newton import bfgs, square_root

WORST_CONDITION = 1e12


class Bfgs:
    """The Lagrangian's Hessian by Powell's damped update, which keeps it positive definite."""

    def __init__(self, matrix: Floats, is_fresh: bool = True) -> None:
        self.matrix, self.is_fresh = matrix, is_fresh

    def update(self, step: Floats, change: Floats, scale: Floats, *, was_cut: bool) -> None:
        pull, rise = self.matrix @ step, float(step @ change)
        if not (step @ pull > 0 and np.isfinite(rise)) or np.abs(step / scale).max() < 1e-13:
            return
        if rise > 0 and (self.is_fresh or (rise < step @ pull and not was_cut)):
            # The update alone is slow to unlearn a curvature that is too high all round.
            resize = max(rise / float(step @ pull), 1e-2 if self.is_fresh else 0.5)
            self.matrix, pull = self.matrix * resize, pull * resize
        elif was_cut:
            # Directions of too little curvature made the step too long: lift them all.
            lift = max(rise, float(step @ pull)) / np.sum((step / scale) ** 2) / scale**2
            self.matrix, pull = self.matrix + np.diag(lift), pull + lift * step
        bend, self.is_fresh = step @ pull, False
        if rise <= 0:
            change = 0.2 * pull  # Powell's mixture would blow up the other directions.
        elif rise < 0.2 * bend:
            change = pull + 0.8 * bend / (bend - rise) * (change - pull)
        self.matrix = bfgs(self.matrix, step, change)

    def factor(self, scale: Floats) -> Floats:
        """`F` with `F'F` the matrix in units of `scale`."""
        return square_root(self.matrix * scale * scale[:, None], WORST_CONDITION)
