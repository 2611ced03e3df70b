"""Kelley's cutting planes on each function of one variable, over the LP and QP solvers."""

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.lowering.epigraphs import epigraphs
from msplan.lowering.program import Program
from msplan.solvers.convex.tangent_pool import TangentPool
from msplan.solvers.convex.true_terms import TrueTerms
from msplan.solvers.fallback import KERNEL_WORKLOAD
from msplan.solvers.interface import Batch, CutPool, Solutions, Status
from msplan.solvers.stage_solver import StageSolver
from msplan.tolerances import SIGNIFICANT

MOST_ROUNDS = 100
_CURVES_AT_ONCE = 128  # Times solves. Later solves of a batch gain from earlier ones' tangents.
_POOL_NUMBERS = 100_000  # Beyond this, searching the pool costs more than finding tangents again.


class TangentSolver:
    """Solves a convex program's outer approximation, until no tangent of the grids is broken.

    The approximation is a relaxation, so its cuts and its proofs of infeasibility hold for the
    program. A solution counts only if the program's own functions agree with it. Where a logarithm
    or a negative power can get no positive argument, a batch that wants the solution is infeasible.
    Any other gets a cut, with an infinite objective.
    """

    def __init__(self, program: Program, lazy: CutPool) -> None:
        self.program = program
        self._form = form = epigraphs(program)
        self._true_terms = TrueTerms(program, form)
        self._table: Floats | None = None
        self._use(TangentPool(form, lazy))

    def _use(self, pool: TangentPool) -> None:
        self._pool, program = pool, self._form.program
        unlisted = np.empty((0, program.varying.width))
        # Even a few solves take many rounds, so they are always worth the compiled solver.
        self._linear = StageSolver(program, unlisted, pool.rows, workload=KERNEL_WORKLOAD)

    def solve(self, batch: Batch) -> Solutions:
        if batch.table is not self._table:
            self._table, self._linear_table = batch.table, self._form.tabulate(batch.table)
        count, step = len(batch.which), 1 + _CURVES_AT_ONCE // len(self._form.exponents)
        if count <= step:
            return self._solve_part(batch)
        solutions = Solutions.failed(self.program, batch)
        for start in range(0, count, step):
            part = slice(start, start + step)
            solutions.put(part, self._solve_part(batch.part(part)))
        return solutions

    def _solve_part(self, batch: Batch) -> Solutions:
        most = _POOL_NUMBERS // len(self._pool.rows.columns)
        if len(self._pool.keys) > most:
            self._use(self._pool.thinned(most // 8))
        self._pool.take_cuts()
        found = self._converged(Batch(batch.incoming, self._linear_table, batch.which, True))
        found.objective, agrees = self._true_terms.compare(batch, found)
        if not agrees.all() and len(doubted := np.flatnonzero(~agrees & (found.status == 0))):
            self._settle_boundary(batch.part(doubted), found, doubted)
        return self._true_terms.trim(batch, found)

    def _converged(self, batch: Batch) -> Solutions:
        """The optimum under all tangents of the grids."""
        found = latest = self._solved(batch)
        unsettled = np.arange(len(batch.which))
        for _ in range(MOST_ROUNDS):
            if np.count_nonzero(latest.status):
                unsettled = unsettled[latest.status == Status.OPTIMAL]
            if not len(unsettled := unsettled[self._pool.refine(found.primal[unsettled])]):
                return found
            if len(unsettled) == len(batch.which):
                found = latest = self._solved(batch)
            else:
                found.put(unsettled, latest := self._solved(batch.part(unsettled)))
        found.status[unsettled] = Status.FAILED
        return found

    def _solved(self, batch: Batch) -> Solutions:
        found = self._linear.solve(batch.incoming, batch.which, table=batch.table)
        if np.count_nonzero(found.status):
            unbounded = found.status == Status.UNBOUNDED
            if unbounded.any() and self._pool.widen():
                return self._solved(batch)
            found.status[unbounded] = Status.FAILED  # The program itself may well be bounded.
        return found

    def _settle_boundary(self, batch: Batch, found: Solutions, doubted: Ints) -> None:
        """At zero a root or a logarithm has no tangent, and the steepest one gives the cut.

        The decisions are found again with such a root held at 0, which that tangent overstates,
        and with the arguments of logarithms and negative powers held above 0.
        """
        form = self._form
        is_root = form.exponents[form.steep] > 0
        at_zero = self._pool.at_first_point(found.primal[doubted])[:, form.steep]
        table = self._linear_table[batch.which]
        bounds = np.where(is_root, np.where(at_zero, 0.0, -np.inf), SIGNIFICANT)
        table[:, table.shape[1] - len(form.steep) :] = bounds
        inner = self._converged(Batch(batch.incoming, table, np.arange(len(table)), True))
        objective, agrees = self._true_terms.compare(batch, inner)
        is_outside = (inner.status == Status.INFEASIBLE) & (not is_root.all())
        found.primal[doubted] = inner.primal
        found.objective[doubted] = np.where(is_outside, np.inf, objective)
        found.status[doubted[~agrees | (inner.status != Status.OPTIMAL)]] = Status.FAILED
        found.status[doubted[is_outside]] = (
            Status.INFEASIBLE if batch.wants_solution else Status.OPTIMAL
        )
