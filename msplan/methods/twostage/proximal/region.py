"""The set X: bounds and linear rows, and any curved equalities, which points are put back on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.errors import InfeasibleError, SolverError
from msplan.lowering.program import Program
from msplan.methods.twostage.common.polyhedra import nearest_feasible
from msplan.tolerances import FEASIBILITY

NEWTON_STEPS = 30
ON_SURFACE = 1e-10  # As a scaled distance.


@dataclass(frozen=True)
class Region:
    """`curved(point)` gives the residuals of the nonlinear equalities, and their slopes."""

    linear: Program
    curved: Callable[[Floats], tuple[Floats, Floats]] | None = None

    @property
    def lower(self) -> Floats:
        return self.linear.lower

    @property
    def upper(self) -> Floats:
        return self.linear.upper

    def around(self, point: Floats) -> Program:
        """With each curved equality's tangent plane."""
        if self.curved is None:
            return self.linear
        slopes = np.nan_to_num(self.curved(point)[1], posinf=0.0, neginf=0.0)
        return self.linear.with_rows(slopes, slopes @ point, slopes @ point)

    def holds(self, point: Floats) -> bool:
        """Whether the rows do, each to within a small share of its terms."""
        linear = self.linear
        rows, sizes = linear.matrix @ point, abs(linear.matrix) @ np.abs(point)
        misses = np.maximum(linear.row_lower - rows, rows - linear.row_upper)
        if self.curved is not None:
            residuals, slopes = self.curved(point)
            misses, sizes = (
                np.append(misses, abs(residuals)),
                np.append(sizes, abs(slopes) @ abs(point)),
            )
        return bool((misses <= FEASIBILITY * (1 + sizes)).all())

    def nearest(self, point: Floats, scale: Floats, solver: str) -> Floats:
        """In the linear part, with each variable measured in its scale."""
        return _nearest(self.linear, point, scale, solver)

    def restored(self, point: Floats, scale: Floats, solver: str) -> Floats | None:
        """A point of the linear part, moved onto the curved equalities by Newton's method."""
        if self.curved is None:
            return point
        for _ in range(NEWTON_STEPS):
            residuals, slopes = self.curved(point)
            if not (np.isfinite(residuals).all() and np.isfinite(slopes).all()):
                break
            if (abs(residuals) <= abs(slopes) @ (ON_SURFACE * scale + 1e-14 * abs(point))).all():
                return point
            sides = slopes @ point - residuals
            # The solver's tolerance is then a share of this step, however short that is.
            size = np.max(abs(residuals) / np.maximum(abs(slopes) @ scale, 1e-300))
            try:
                planes = self.linear.with_rows(slopes, sides, sides)
                point = _nearest(planes, point, scale * np.clip(size, 1e-4, 1), solver)
            except (InfeasibleError, SolverError):
                break
        return None


def rescaled(program: Program, origin: Floats, unit: Floats) -> Program:
    """The bounds and rows over `(point - origin) / unit`, with rows of length 1."""
    lower, upper = (program.lower - origin) / unit, (program.upper - origin) / unit
    if not program.rows:
        return replace(program, lower=lower, upper=upper)
    rows, used = sparse.csr_array(program.matrix * unit), program.matrix @ origin
    sizes = np.sqrt(rows.power(2).sum(axis=1))
    sizes[sizes == 0] = 1.0
    return replace(
        program,
        matrix=sparse.csr_array(rows * (1 / sizes)[:, None]),
        row_lower=(program.row_lower - used) / sizes,
        row_upper=(program.row_upper - used) / sizes,
        lower=lower,
        upper=upper,
    )


def _nearest(program: Program, point: Floats, scale: Floats, solver: str) -> Floats:
    step = nearest_feasible(rescaled(program, point, scale), np.zeros(len(point)), solver)
    return np.clip(point + step * scale, program.lower, program.upper)
