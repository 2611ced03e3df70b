"""Mixed-integer linear programs on HiGHS's branch and bound, in units that suit its tolerances.

Those are absolute, and it does not scale a search. On rows of ten million it has called a point
optimal that was not, and no check can see that.
"""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.lowering.program import Program
from msplan.lowering.variants import at_state
from msplan.solvers.highs.runs import LOOSE, TIGHT, load, opened, run
from msplan.solvers.interface import Batch, CutPool, Solutions, Status
from msplan.solvers.verification import Verifier
from msplan.tolerances import FEASIBILITY, OPTIMAL_GAP

ROW_SIZE = 16.0  # Larger rows are scaled down to about this.


class HighsMip:
    """A search is too dear to repeat, so each gets the whole pool."""

    tolerance = FEASIBILITY
    options: ClassVar[dict[str, Any]] = TIGHT

    def __init__(self, program: Program, lazy: CutPool) -> None:
        self.program = program
        self.lazy = lazy
        self._verifier = Verifier(program, lazy, self.tolerance)
        self._highs, self._relaxed = opened(self.options), opened(LOOSE)

    def solve(self, batch: Batch) -> Solutions:
        count, lazy = len(batch.which), self.lazy
        status, bound = np.empty(count, np.int64), np.zeros(count)
        primal = np.full((count, self.program.columns), np.nan)
        row, place = np.nonzero(lazy.coefficients)
        entries = lazy.coefficients[row, place], (row, lazy.columns[place])
        pool = sparse.csr_array(entries, shape=(lazy.count, self.program.columns))
        whole = self.program.with_rows(pool, lazy.intercepts, np.full(lazy.count, np.inf))
        whole = replace(whole, integer=whole.integer & (np.arange(whole.columns) >= whole.incoming))
        self._highs.setOptionValue("mip_rel_gap", max(batch.gap, OPTIMAL_GAP))
        for i, which in enumerate(batch.which):
            one = at_state(whole, batch.incoming[i % len(batch.incoming)], batch.table[which])
            scaled, units, cost_unit = _scaled(one, self._magnitudes(one))
            load(self._highs, scaled, one.constant / cost_unit)
            status[i] = run(self._highs, is_search=True)
            if status[i] == Status.OPTIMAL:
                primal[i] = units * self._highs.getSolution().col_value
                bound[i] = cost_unit * self._highs.getInfo().mip_dual_bound
        solutions = self._verifier.verify_integer(batch, primal, bound)
        solutions.status = np.where(status == Status.OPTIMAL, solutions.status, status)
        return solutions

    def _magnitudes(self, program: Program) -> Floats:
        """Of each column: in the relaxation's solution, or else the least that its bounds allow."""
        load(self._relaxed, replace(program, integer=np.zeros(program.columns, bool)))
        is_solved = run(self._relaxed) == Status.OPTIMAL
        point = self._relaxed.getSolution().col_value if is_solved else np.zeros(program.columns)
        return np.abs(np.clip(point, program.lower, program.upper))


class LooseHighsMip(HighsMip):
    """A second opinion, at HiGHS's own tolerances."""

    tolerance = 10 * FEASIBILITY
    options: ClassVar[dict[str, Any]] = LOOSE


def _scaled(program: Program, magnitudes: Floats) -> tuple[Program, Floats, float]:
    """The program in other units, with those of its columns and of its cost.

    A row's unit follows its largest term, and a column's is the least that any of its rows gives
    it. Rows with nothing in them at the relaxation's solution take theirs from their columns.
    """
    matrix, count = program.matrix, program.rows
    rows, columns = np.repeat(np.arange(count), np.diff(matrix.indptr)), matrix.indices
    entries = np.abs(matrix.data)
    side = np.minimum(np.abs(program.row_lower), np.abs(program.row_upper))
    sizes = _largest(entries * magnitudes[columns], rows, np.where(side < np.inf, side, 0.0))
    widest = np.maximum(np.abs(program.lower), np.abs(program.upper))
    for _ in range(2):
        known = sizes[rows] > 1e-9
        steepest = _largest(entries[known] / sizes[rows[known]], columns[known], 0 * magnitudes)
        with np.errstate(divide="ignore"):
            reach = np.minimum(1 / steepest, widest)
        reach = np.where(program.integer | np.isinf(reach), magnitudes, reach)
        sizes = np.where(sizes > 1e-9, sizes, _largest(entries * reach[columns], rows, sizes))
    units, row_units = np.where(program.integer, 1.0, _unit(reach)), _unit(sizes)
    cost_unit = float(_unit(np.abs(program.cost * magnitudes).max(initial=0.0)))
    data = matrix.data * units[columns] / row_units[rows]
    scaled = replace(
        program,
        cost=program.cost * units / cost_unit,
        matrix=sparse.csr_array((data, columns, matrix.indptr), matrix.shape),
        row_lower=program.row_lower / row_units,
        row_upper=program.row_upper / row_units,
        lower=program.lower / units,
        upper=program.upper / units,
    )
    return scaled, units, cost_unit


def _largest(values: Floats, owners: Ints, least: Floats) -> Floats:
    largest = least.copy()
    np.maximum.at(largest, owners, values)
    return largest


def _unit(size: Floats) -> Floats:
    """A power of two, so that scaling loses no digit."""
    return 2.0 ** np.floor(np.log2(np.maximum(size / ROW_SIZE, 1.0)))
