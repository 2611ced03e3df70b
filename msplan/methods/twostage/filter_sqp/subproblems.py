"""The sparse QPs of an iteration, posed in units in which all scenarios look alike."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats, Ints
from msplan.lowering.program import Program
from msplan.methods.twostage.filter_sqp.curvature import BlockSr1
from msplan.methods.twostage.filter_sqp.form import FormPoint
from msplan.methods.twostage.filter_sqp.lookahead import further
from msplan.model.tape import widened
from msplan.solvers.interface import Status
from msplan.solvers.stage_solver import solve_once

WORTH_A_LOOK = 0.02  # The share of a step's curvature that is owed to the part left out.


@dataclass(frozen=True)
class FilterStep:
    """The solution `d` of a QP with this `gradient`. `curvature` is `d'Bd`; `length` is `|d|`."""

    gradient: Floats
    direction: Floats
    duals: Floats
    curvature: float
    length: float
    rows_used: int
    binding_rows: Ints
    free_columns: Ints


class FilterSubproblems:
    """Steps from `at`. `B` is the curvature's positive part, plus `damping` on its diagonal."""

    def __init__(self, at: FormPoint, curvature: BlockSr1, damping: float, solver: str) -> None:
        self.at, self.form, self.solver = at, at.form, solver
        positive, self.negative = curvature.factors(at.scale)
        diagonal = sparse.diags_array(np.sqrt(damping * self.form.column_weights))
        self.factor = sparse.vstack([positive, diagonal], "csr")
        self.matrix = sparse.csr_array(at.jacobian * at.scale * (1 / at.reach)[:, None])

    def descent(self, gradient: Floats, rows: Floats, epsilon: float) -> FilterStep | None:
        """The QP on the epsilon-active rows, whose values are `rows`. None if it has no solution.

        A step that would cross a row left out is found again, with a larger epsilon.
        """
        lower, upper = self._room(rows)
        distance = np.minimum(-lower, upper)
        while step := self._solve(gradient, lower, upper, distance <= epsilon):
            moved = self.matrix @ (step.direction / self.at.scale)
            if not ((distance > epsilon) & ((moved < lower) | (moved > upper))).any():
                break
            epsilon = 2 * step.length
        return step

    def extended(self, step: FilterStep, radius: float, epsilon: float) -> FilterStep | None:
        """`step` again, with the curvature's negative part linearised where it should lead."""
        move, free, negative = step.direction / self.at.scale, step.free_columns, self.negative
        if np.sum((negative @ move) ** 2) <= WORTH_A_LOOK * step.curvature or not len(free):
            return None
        rows, descent = self.matrix[step.binding_rows][:, free], (negative @ move) @ negative
        more = further(self.factor[:, free], negative[:, free], rows, descent[free], radius)
        if not np.abs(more).max() > WORTH_A_LOOK * step.length:
            return None
        move[free] += more
        gradient = step.gradient - (negative @ move) @ negative / self.at.scale
        return self.descent(gradient, self.at.rows, max(epsilon, np.abs(move).max()))

    def sideways(self) -> FilterStep | None:
        """Down the cost, with no linearised row worse than it is. This always has a solution."""
        lower, upper = self._room(self.at.rows)
        every = np.ones(len(lower), bool)
        return self._solve(self.at.gradient, np.minimum(lower, 0), np.maximum(upper, 0), every)

    def restoring(self, prices: Floats) -> FilterStep | None:
        """The step that most lowers the linearised violation, `prices @ excess`."""
        lower, upper = self._room(self.at.rows)
        every = np.ones(len(lower), bool)
        return self._solve(np.zeros(len(self.at.point)), lower, upper, every, prices)

    def _room(self, rows: Floats) -> tuple[Floats, Floats]:
        form, reach = self.form, self.at.reach
        return (form.row_lower - rows) / reach, (form.row_upper - rows) / reach

    def _solve(
        self, gradient: Floats, lower: Floats, upper: Floats, included: Bools,
        prices: Floats | None = None,
    ) -> FilterStep | None:  # fmt: skip
        at, rows, count = self.at, np.flatnonzero(included), len(gradient)
        cost, matrix = gradient * at.scale, self.matrix[rows]
        least, most = ((side - at.point) / at.scale for side in (at.form.lower, at.form.upper))
        if prices is not None:
            below, above = (np.flatnonzero(np.isfinite(side)) for side in (lower, upper))
            identity = sparse.eye_array(len(rows), format="csc")
            matrix = sparse.hstack([matrix, identity[:, below], -identity[:, above]], "csr")
            cost = np.append(cost, (prices * at.reach)[np.append(below, above)])
            least = np.append(least, np.zeros(len(cost) - count))
            most = np.append(most, np.full(len(cost) - count, np.inf))
        unit = max(np.abs(cost).mean(), 1e-3 * np.sum(self.factor.data**2) / count)
        factor = widened(self.factor, len(cost)) / np.sqrt(unit)
        bounds = {"row_lower": lower[rows], "row_upper": upper[rows], "lower": least, "upper": most}
        solution = solve_once(Program.of(cost / unit, matrix, factor=factor, **bounds), self.solver)
        if solution.status[0] != Status.OPTIMAL:
            return None

        move, row_duals = solution.primal[0], solution.duals[0]
        activity, reduced = matrix @ move, cost / unit + (factor @ move) @ factor
        reduced -= row_duals @ matrix
        binding = np.minimum(activity - lower[rows], upper[rows] - activity) <= np.abs(row_duals)
        free = np.minimum(move - least, most - move) > np.abs(reduced)
        duals = np.zeros(len(lower))
        duals[rows] = row_duals * unit / at.reach[rows]
        return FilterStep(
            gradient=gradient,
            direction=move[:count] * at.scale,
            duals=duals,
            curvature=unit * float(np.sum((factor @ move) ** 2)),
            length=float(np.abs(move[:count]).max()),
            rows_used=len(rows),
            binding_rows=rows[binding],
            free_columns=np.flatnonzero(free[:count]),
        )
