"""The shape of the proximal term, which learns the curvature that the convex models leave out."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.methods.twostage.common.quasi_newton import damped_bfgs, square_root

MOST_VARIABLES = 300  # Beyond this a dense matrix costs the subproblems more than it saves.
MOST_STRETCH = 1e10


@dataclass(frozen=True)
class Metric:
    """A step's squared length is `|root @ step|^2`. With no root it is the Euclidean one."""

    root: Floats | None = None

    def squared(self, step: Floats) -> float:
        image = step if self.root is None else self.root @ step
        return float(image @ image)

    def factor(self, count: int) -> sparse.csr_array:
        return sparse.csr_array(sparse.eye_array(count) if self.root is None else self.root)

    def updated(self, step: Floats, change: Floats) -> "Metric":
        """The BFGS update, for a slope that changed by `change` along `step`."""
        curvature, known = float(step @ change), self.squared(step)
        if len(step) > MOST_VARIABLES or not 0.02 * known < curvature < MOST_STRETCH * known:
            return self
        matrix = np.eye(len(step)) if self.root is None else self.root.T @ self.root
        return Metric(square_root(damped_bfgs(matrix, step, change, curvature), MOST_STRETCH))
