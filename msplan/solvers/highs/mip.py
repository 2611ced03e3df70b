"""Mixed-integer linear programs on HiGHS's branch and bound.

Its tolerances are absolute and it does not scale a search, so it must be given a scaled model: on
rows of ten million it has called a point optimal that was not, and no check can see that.
"""

from typing import Any, ClassVar

import numpy as np

from msplan.lowering.program import Program
from msplan.lowering.variants import at_state
from msplan.solvers.highs.runs import LOOSE, TIGHT, load, opened, search
from msplan.solvers.interface import Batch, CutPool, Solutions, Status
from msplan.solvers.verification import Verifier
from msplan.tolerances import FEASIBILITY, OPTIMAL_GAP


class HighsMip:
    """A search is too dear to repeat, so each gets the whole pool."""

    tolerance = FEASIBILITY
    options: ClassVar[dict[str, Any]] = TIGHT

    def __init__(self, program: Program, lazy: CutPool) -> None:
        self.program = program
        self.lazy = lazy
        self._verifier = Verifier(program, lazy, self.tolerance)
        self._highs = opened(self.options)

    def solve(self, batch: Batch) -> Solutions:
        count, highs = len(batch.which), self._highs
        status, bound = np.empty(count, np.int64), np.zeros(count)
        primal = np.full((count, self.program.columns), np.nan)
        whole = self.lazy.appended_to(self.program)
        highs.setOptionValue("mip_rel_gap", max(batch.gap, OPTIMAL_GAP))
        for i, which in enumerate(batch.which):
            one = at_state(whole, batch.incoming[i % len(batch.incoming)], batch.table[which])
            load(highs, one, one.constant)
            status[i] = search(highs, batch.nodes)
            if status[i] == Status.OPTIMAL:
                primal[i], bound[i] = highs.getSolution().col_value, highs.getInfo().mip_dual_bound
        solutions = self._verifier.verify_integer(batch, primal, bound)
        solutions.status = np.where(status == Status.OPTIMAL, solutions.status, status)
        return solutions


class LooseHighsMip(HighsMip):
    """A second opinion, at HiGHS's own tolerances."""

    tolerance = 10 * FEASIBILITY
    options: ClassVar[dict[str, Any]] = LOOSE
