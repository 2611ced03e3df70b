"""Linear programs on HiGHS, with a kept basis and only the lazy rows in use."""

from dataclasses import replace
from typing import Any, ClassVar

import highspy
import numpy as np

from msplan.arrays import Floats
from msplan.lowering.program import Program
from msplan.solvers.highs.runs import LOOSE, TIGHT, load, opened, run
from msplan.solvers.interface import Batch, CutPool, Solutions, Status
from msplan.solvers.verification import Verifier, column_bounds, entry_places, realised
from msplan.solvers.working_set import WorkingSet
from msplan.tolerances import FEASIBILITY

CHUNK_ENTRIES = 200_000  # Numbers held at once for checking.
DEAREST = 1e7  # Rounding on a larger cost would near the dual tolerance.


class Highs:
    """HiGHS's dual simplex. Its QP solver is left out as unreliable."""

    tolerance = FEASIBILITY
    options: ClassVar[dict[str, Any]] = TIGHT

    def __init__(self, program: Program, lazy: CutPool) -> None:
        self.program = program
        self.lazy = lazy
        self._verifier = Verifier(program, lazy, self.tolerance)
        self._highs = opened(self.options)
        self._magnified = self._magnification()
        load(self._highs, replace(program, cost=self._magnified * program.cost))
        varying = program.varying
        moving = [np.arange(program.incoming), varying.at("lower"), varying.at("upper")]
        self._columns = np.unique(np.concatenate(moving)).astype(np.int32)
        self._rows = np.union1d(varying.at("row_lower"), varying.at("row_upper")).astype(np.int32)
        self._costs = varying.at("cost").astype(np.int32)
        self._entries = np.transpose(entry_places(program.matrix, varying.at("matrix"))).tolist()
        self._working_set = WorkingSet(lazy)
        self._passed = 0  # How many of the held rows HiGHS has.

    def _magnification(self) -> float:
        return 1.0

    def solve(self, batch: Batch) -> Solutions:
        width = self.program.columns + self.program.rows + self.lazy.count
        step = 1 + CHUNK_ENTRIES // (1 + width)
        if len(batch.which) <= step:
            return self._solve_chunk(batch)
        solutions = Solutions.failed(self.program, batch)
        for start in range(0, len(batch.which), step):
            rows = slice(start, start + step)
            solutions.put(rows, self._solve_chunk(batch.part(rows)))
        return solutions

    def _solve_chunk(self, batch: Batch) -> Solutions:
        program, highs, count = self.program, self._highs, len(batch.which)
        outcomes = batch.table[batch.which]
        lower, upper = column_bounds(program, outcomes, batch.incoming)
        row_lower, row_upper = (
            np.broadcast_to(realised(program, part, outcomes), (count, program.rows))
            for part in ("row_lower", "row_upper")
        )
        status = np.empty(count, np.int64)
        primal = np.full((count, program.columns), np.nan)
        duals = np.zeros((count, program.rows))
        lazy_duals = np.zeros((count, self.lazy.count))

        self._take_new_rows()
        for i, outcome in enumerate(outcomes):
            self._write(outcome, lower[i], upper[i], row_lower[i], row_upper[i])
            status[i], solution = self._solve_with_pool(primal[i])
            if status[i] != Status.OPTIMAL:
                continue
            row_duals = np.array(solution.row_dual) / self._magnified
            duals[i], held_duals = row_duals[: program.rows], row_duals[program.rows :]
            lazy_duals[i, self._working_set.rows] = held_duals
            self._drop_idle_rows(held_duals)

        solutions = self._verifier.verify(batch, primal, duals, lazy_duals)
        solutions.status = np.where(status == Status.OPTIMAL, solutions.status, status)
        if (solutions.status == Status.FAILED).any():
            highs.clearSolver()
        return solutions

    def _write(
        self, outcome: Floats, lower: Floats, upper: Floats, row_lower: Floats, row_upper: Floats
    ) -> None:
        highs, columns, rows, span = (
            self._highs,
            self._columns,
            self._rows,
            self.program.varying.span,
        )
        if len(columns):
            highs.changeColsBounds(len(columns), columns, lower[columns], upper[columns])
        if len(rows):
            highs.changeRowsBounds(len(rows), rows, row_lower[rows], row_upper[rows])
        if len(self._costs):
            highs.changeColsCost(
                len(self._costs), self._costs, self._magnified * outcome[span("cost")]
            )
        for (row, column), value in zip(self._entries, outcome[span("matrix")], strict=True):
            highs.changeCoeff(row, column, value)

    def _solve_with_pool(self, point: Floats) -> tuple[Status, Any]:
        """Solves into `point`, bringing in rows of the pool until it breaks none."""
        while self._pass_held_rows():
            status = self._run()
            if status == Status.OPTIMAL:
                solution = self._highs.getSolution()
                point[:] = solution.col_value
                if not self._working_set.take_broken(point):
                    return status, solution
            elif status == Status.INFEASIBLE or not self._working_set.take_all():
                return status, None
        return Status.FAILED, None

    def _run(self) -> Status:
        return run(self._highs)

    def _take_new_rows(self) -> None:
        """The newest rows are likely to bind."""
        self._working_set.take_newest()

    def _pass_held_rows(self) -> bool:
        rows = self._working_set.rows[self._passed :]
        if not len(rows):
            return True
        coefficients, count = self.lazy.coefficients[rows], len(rows)
        row_of, place = np.nonzero(coefficients)
        result = self._highs.addRows(
            count,
            self.lazy.intercepts[rows],
            np.full(count, np.inf),
            len(place),
            np.searchsorted(row_of, np.arange(count)),
            self.lazy.columns[place],
            coefficients[row_of, place],
        )
        if result == highspy.HighsStatus.kError:
            return False
        self._passed += count
        return True

    def _drop_idle_rows(self, held_duals: Floats) -> None:
        """Each row slows every solve, so keep those that bound last."""
        before = self._working_set.rows
        self._working_set.drop_idle(held_duals)
        if self._working_set.rows is not before:
            idle = np.flatnonzero(~np.isin(before, self._working_set.rows))
            self._highs.deleteRows(len(idle), idle + self.program.rows)
            self._passed -= len(idle)


class ColdHighs(Highs):
    """A second opinion: no warm start, the whole pool and HiGHS's own tolerances."""

    tolerance = 10 * FEASIBILITY
    options: ClassVar[dict[str, Any]] = LOOSE

    def _take_new_rows(self) -> None:
        self._working_set.take_all()

    def _drop_idle_rows(self, held_duals: Floats) -> None:
        pass

    def _write(
        self, outcome: Floats, lower: Floats, upper: Floats, row_lower: Floats, row_upper: Floats
    ) -> None:
        super()._write(outcome, lower, upper, row_lower, row_upper)
        # Sums of large numbers carry more rounding than HiGHS's absolute tolerance allows.
        fixed = np.append(lower[lower == upper], row_lower[row_lower == row_upper])
        rounding = min(1e-14 * np.abs(fixed).max(initial=0.0), 1e-3)
        self._highs.setOptionValue("primal_feasibility_tolerance", max(1e-7, rounding))

    def _run(self) -> Status:
        self._highs.clearSolver()
        status = super()._run()
        if status == Status.INFEASIBLE:
            # Presolve can mistake an unbounded or barely feasible program for an infeasible one.
            self._highs.clearSolver()
            self._highs.setOptionValue("presolve", "off")
            second = super()._run()
            self._highs.setOptionValue("presolve", "choose")
            return status if second == Status.FAILED else second
        return status


class MagnifiedHighs(ColdHighs):
    """For costs under HiGHS's dual tolerance, as rare scenarios' are: all are scaled up."""

    def _magnification(self) -> float:
        dearest = np.abs(self.program.cost).max(initial=0.0) or 1.0
        return float(2.0 ** np.clip(np.floor(np.log2(DEAREST / dearest)), 0, 100))


class InteriorHighs(ColdHighs):
    """The last resort for a linear program: interior point with crossover."""

    options: ClassVar[dict[str, Any]] = ColdHighs.options | {"solver": "ipm"}
