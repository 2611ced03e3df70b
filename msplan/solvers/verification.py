"""Verifies a solver's points and multipliers against the program's own data."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from msplan import deadline
from msplan.arrays import Bools, Floats, Ints
from msplan.lowering.program import Part, Program
from msplan.solvers.interface import Batch, CutPool, Solutions, Status
from msplan.tolerances import FEASIBILITY, INTEGRALITY, ROUNDING

DENSE_ENTRIES = 20_000  # Up to here a dense product beats scipy's overhead.


class Verifier:
    """Turns raw solutions of a linear or convex quadratic program into `Solutions`.

    All arrays have a row for each solve of the batch; a row of NaN comes back as failed. Verify a
    whole batch at once: the cost is mostly numpy's overhead for each call.
    """

    def __init__(self, program: Program, lazy: CutPool, tolerance: float = FEASIBILITY) -> None:
        self.program = program
        self.lazy = lazy
        self.tolerance = tolerance
        self._matrix = _VaryingMatrix(program, "matrix")
        self._factor = _VaryingMatrix(program, "factor") if program.is_quadratic else None

    @np.errstate(invalid="ignore", over="ignore")
    def verify(
        self,
        batch: Batch,
        primal: Floats,
        duals: Floats,
        lazy_duals: Floats | None = None,
        lazy_rows: Ints | None = None,
    ) -> Solutions:
        """Optimal where the point is feasible and the multipliers prove it; failed elsewhere.

        A multiplier is the objective's rate of change in its row's bound. `lazy_duals` belong to
        the pool's rows `lazy_rows` (default: all). Those of column bounds are derived here.
        """
        at = self._evaluate(batch, primal)
        # A multiplier that leans on a missing bound is dropped; the reduced costs then show it.
        duals = np.where(np.isinf(np.where(duals > 0, at.row_lower, at.row_upper)), 0.0, duals)
        active_bound = np.where(duals > 0, at.row_lower, np.where(duals < 0, at.row_upper, 0.0))
        gap = (duals * (at.activity - active_bound)).sum(axis=1)
        noise = (np.abs(duals) * at.activity_size).sum(axis=1)
        dual_activity, dual_activity_size = self._matrix.transposed_times(at.outcomes, duals)
        reduced, size = at.gradient - dual_activity, at.gradient_size + dual_activity_size

        if lazy_duals is not None and lazy_duals.size:
            rows = slice(None) if lazy_rows is None else lazy_rows
            coefficients, columns = self.lazy.coefficients[rows], self.lazy.columns
            lazy_duals = np.maximum(lazy_duals, 0.0)
            gap += (lazy_duals * at.lazy_slack[:, rows]).sum(axis=1)
            noise += lazy_duals @ np.abs(self.lazy.intercepts[rows])
            reduced[:, columns] -= lazy_duals @ coefficients
            size[:, columns] += lazy_duals @ np.abs(coefficients)

        rounding = self.tolerance * size + ROUNDING * dual_activity_size.max(
            axis=1, initial=0, keepdims=True
        )
        room = np.where(reduced > 0, at.point - at.lower, at.upper - at.point)
        # Noise in a reduced cost must not be multiplied by a bound that is far off or missing.
        near = np.where(np.isinf(room), 0.0, np.minimum(room, 1 + np.abs(at.point)))
        is_faint = np.abs(reduced) <= rounding + self.tolerance / 10
        room = np.where(is_faint, within_reach(room, at.point), room)
        gap += (np.abs(reduced) * np.where(np.abs(reduced) <= rounding, near, room)).sum(axis=1)

        allowed = self.tolerance * (1 + at.objective_size) + 10 * ROUNDING * noise
        proven = at.feasible & (np.abs(gap) <= allowed) & np.isfinite(gap)
        slope = reduced[:, : self.program.incoming]
        return _solutions(batch, proven, at.objective, at.objective - gap, slope, at.point, duals)

    @np.errstate(invalid="ignore", over="ignore")
    def verify_integer(self, batch: Batch, primal: Floats, bound: Floats) -> Solutions:
        """As `verify`, for a search whose proven `bound` includes the program's constant."""
        program = self.program
        at = self._evaluate(batch, primal)
        integer = program.integer & (np.arange(program.columns) >= program.incoming)
        point = np.where(integer, np.round(at.point) + 0.0, at.point)
        proven = at.feasible & (np.abs(point - at.point) <= INTEGRALITY).all(axis=1)
        noise = 10 * self.tolerance * (1 + at.objective_size)
        allowed = batch.gap * np.maximum(np.abs(at.objective), np.abs(bound)) if batch.gap else 0.0
        proven &= bound - at.objective <= noise
        may_be_short = batch.nodes is not None or not deadline.remaining()
        proven &= at.objective - bound <= (np.inf if may_be_short else noise + allowed)
        slope = np.full((len(point), program.incoming), np.nan)
        duals = np.full((len(point), program.rows), np.nan)
        bound = np.minimum(bound, at.objective)
        return _solutions(batch, proven, at.objective, bound, slope, point, duals)

    def _evaluate(self, batch: Batch, primal: Floats) -> "_Evaluation":
        program, lazy = self.program, self.lazy
        outcomes = batch.table[batch.which]
        lower, upper = column_bounds(program, outcomes, batch.incoming)
        row_lower = realised(program, "row_lower", outcomes)
        row_upper = realised(program, "row_upper", outcomes)
        point = np.minimum(np.maximum(primal, lower), upper)

        activity, activity_size = self._matrix.times(outcomes, point)
        excess = np.maximum(row_lower - activity, activity - row_upper)
        feasible = np.asarray((excess <= self.tolerance * (1 + activity_size)).all(axis=1))
        feasible &= (lower - point <= self.tolerance * (1 + np.abs(point))).all(axis=1)
        lazy_slack = np.empty((len(point), 0))
        if lazy.count:
            lazy_slack = point[:, lazy.columns] @ lazy.coefficients.T - lazy.intercepts
            solves, rows = np.nonzero(lazy_slack < -self.tolerance)
            terms = np.abs(point[solves[:, None], lazy.columns] * lazy.coefficients[rows])
            broken = lazy_slack[solves, rows] < -self.tolerance * (1 + terms.sum(axis=1))
            feasible[solves[broken]] = False

        gradient = realised(program, "cost", outcomes)
        gradient_size, terms = np.abs(gradient), gradient * point
        objective = terms.sum(axis=1) + realised(program, "constant", outcomes)[..., 0]
        objective_size = np.abs(terms).sum(axis=1)
        if self._factor is not None:
            weight, offset = (realised(program, part, outcomes) for part in ("weight", "offset"))
            residual, residual_size = self._factor.times(outcomes, point)
            residual += offset
            squares = weight * residual**2 / 2
            objective += squares.sum(axis=1)
            objective_size += np.abs(squares).sum(axis=1)
            gradient = gradient + self._factor.transposed_times(outcomes, weight * residual)[0]
            spread = weight * (residual_size + np.abs(offset))
            gradient_size = gradient_size + self._factor.transposed_times(outcomes, spread)[1]
        return _Evaluation(
            outcomes, point, lower, upper, row_lower, row_upper, activity, activity_size,
            lazy_slack, feasible, objective, objective_size, gradient, gradient_size,
        )  # fmt: skip


def within_reach(room: Floats, point: Floats) -> Floats:
    """For reduced costs under the solvers' absolute tolerances. They may be real, as a cost in
    millions a cubic metre is, so their columns may move as far as the point's largest entry."""
    return np.minimum(room, 1 + np.abs(point).max(axis=-1, initial=0.0, keepdims=True))


def realised(program: Program, part: Part, outcomes: Floats) -> Floats:
    """A vector of the program: a row for each outcome if it varies, else just the vector."""
    typical = np.atleast_1d(getattr(program, part))
    if part not in program.varying.positions:
        return typical
    values = np.repeat(typical[None].astype(float, copy=False), len(outcomes), axis=0)
    values[:, program.varying.at(part)] = outcomes[:, program.varying.span(part)]
    return values


def column_bounds(program: Program, outcomes: Floats, incoming: Floats) -> tuple[Floats, Floats]:
    """Lower and upper bounds, a row for each outcome, with the incoming state fixed."""
    bounds = np.empty((2, len(outcomes), program.columns))
    bounds[0] = realised(program, "lower", outcomes)
    bounds[1] = realised(program, "upper", outcomes)
    bounds[:, :, : program.incoming] = incoming
    return bounds[0], bounds[1]


@dataclass(slots=True)
class _Evaluation:
    """The program at some points. A `size` is the same sum with each term's absolute value."""

    outcomes: Floats
    point: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    activity: Floats
    activity_size: Floats
    lazy_slack: Floats
    feasible: Bools
    objective: Floats
    objective_size: Floats
    gradient: Floats
    gradient_size: Floats


class _VaryingMatrix:
    """Products, and their sizes, with a matrix of which each outcome replaces some entries."""

    def __init__(self, program: Program, part: Part) -> None:
        matrix: sparse.csr_array = getattr(program, part)
        at, self._span = program.varying.at(part), program.varying.span(part)
        self._rows, self._columns = entry_places(matrix, at)
        fixed = matrix.copy()
        fixed.data[at] = 0.0
        self._fixed = fixed.toarray() if np.prod(matrix.shape) <= DENSE_ENTRIES else fixed
        self._sizes = abs(self._fixed)
        self._fixed_transposed, self._sizes_transposed = self._fixed.T, self._sizes.T

    def times(self, outcomes: Floats, points: Floats) -> tuple[Floats, Floats]:
        product, size = self._fixed @ points.T, self._sizes @ np.abs(points).T
        return self._with_varying(product, size, outcomes, points, self._columns, self._rows)

    def transposed_times(self, outcomes: Floats, duals: Floats) -> tuple[Floats, Floats]:
        product, size = self._fixed_transposed @ duals.T, self._sizes_transposed @ np.abs(duals).T
        return self._with_varying(product, size, outcomes, duals, self._rows, self._columns)

    def _with_varying(
        self, product: Floats, size: Floats, outcomes: Floats, by: Floats, source: Ints, to: Ints
    ) -> tuple[Floats, Floats]:
        if len(to):
            terms = (outcomes[:, self._span] * by[:, source]).T
            np.add.at(product, to, terms)
            np.add.at(size, to, np.abs(terms))
        return product.T, size.T


def entry_places(matrix: sparse.csr_array, positions: Ints) -> tuple[Ints, Ints]:
    """The rows and columns of some positions in a CSR matrix's `data`."""
    return np.searchsorted(matrix.indptr, positions, side="right") - 1, matrix.indices[positions]


def _solutions(
    batch: Batch,
    proven: Bools,
    objective: Floats,
    bound: Floats,
    slope: Floats,
    point: Floats,
    duals: Floats,
) -> Solutions:
    status = np.where(proven & np.isfinite(objective), Status.OPTIMAL.value, Status.FAILED.value)
    if not batch.wants_solution:
        point = duals = np.empty((len(status), 0))
    return Solutions(status, objective, bound, slope, point, duals)
