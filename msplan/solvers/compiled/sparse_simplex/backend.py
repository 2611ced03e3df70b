"""The compiled sparse dual simplex, as a `Solver`."""

import ctypes
from typing import Any

import numpy as np

from msplan import deadline
from msplan.arrays import Floats
from msplan.lowering.program import Program
from msplan.solvers.compiled.dual_simplex import DualSimplex
from msplan.solvers.compiled.sparse_simplex.basis_store import BasisStore
from msplan.solvers.compiled.sparse_simplex.layout import lay_out, lay_out_factors
from msplan.solvers.compiled.sparse_simplex.workspace import SparseWorkspace
from msplan.solvers.interface import CutPool

EFFORT = 2_000_000  # Nonzeros handled between two looks at the deadline: some tens of milliseconds.
MOST_GROWTH = 32  # Of the factors' room. A basis that fills in more is left to HiGHS.


class SparseSimplex(DualSimplex):
    """The sparse kernel. It shares the dense one's screen of the pool."""

    package = "msplan.solvers.compiled.sparse_simplex"

    def __init__(self, program: Program, lazy: CutPool, store: BasisStore | None = None) -> None:
        super().__init__(program, lazy)
        self.store = store or BasisStore(self.work)
        self.store.give_to(self.work)
        self._cost = program.cost

    def set_cost(self, cost: Floats) -> None:
        """For later solves. Each prices its basis afresh, so nothing else need change."""
        if cost is not self._cost:
            row = ctypes.c_double * len(cost)
            scaled, scale = (
                np.ctypeslib.as_array(row.from_address(at))
                for at in (self.work.cost, self.work.scale)
            )
            scaled[:], self._cost = cost * scale, cost

    def _lay_out(self) -> tuple[SparseWorkspace, list[Any]]:
        work, memory = lay_out(self.program, self.lazy.columns)
        self._room = 2 * self.program.matrix.nnz + 16 * work.most_rows
        self._most_room = min(MOST_GROWTH * self._room, 2**29)  # Indices have 32 bits.
        self._factor_memory = lay_out_factors(work, self._room)
        return work, memory

    def _run(self, count: int, *arguments: Any) -> None:
        work = self.work
        work.turn = work.is_under_way = 0
        while work.turn < count:
            deadline.check()
            if work.needs_room and self._room < self._most_room:
                self._room *= 2
                self._factor_memory = lay_out_factors(work, self._room)
            work.effort_left, work.may_pause = EFFORT, 1
            try:
                super()._run(count, *arguments)
            finally:
                work.may_pause = 0
