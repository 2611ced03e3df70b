"""The dense kernel for many like programs, set up together and with no Python object for each."""

import ctypes
from typing import Any

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.lowering.program import ProgramNumbers
from msplan.solvers.compiled.dual_simplex.backend import DualSimplex, new_screen
from msplan.solvers.compiled.dual_simplex.copies import workspaces_for
from msplan.solvers.compiled.dual_simplex.workspace import Workspace
from msplan.solvers.compiled.jit.machine_code import machine_code
from msplan.solvers.compiled.jit.memory import address_of
from msplan.solvers.interface import CutPool

_FIELDS: Any = Workspace


class LikeSolvers:
    """A workspace for each member, for callers of `solve_batch` itself. The members' programs are
    that of `first` with other `numbers`. `table` has `counts[k]` outcomes for member k in turn."""

    def __init__(
        self, first: DualSimplex, numbers: ProgramNumbers, table: Floats, counts: Ints
    ) -> None:
        self.solve_batch: Any = machine_code(first.package, "solve_batch", "ppippipi")
        words, self._memory = workspaces_for(first.program, numbers, first.lazy.columns)
        self._words = words
        self.workspaces = address_of(words) + words.strides[0] * np.arange(len(words))
        self._table = table = np.ascontiguousarray(table, np.float64)
        self._tables = address_of(table) + table[:1].nbytes * (np.cumsum(counts) - counts)
        words[:, _FIELDS.table.offset // words.itemsize] = self._tables
        words[:, _FIELDS.table_rows.offset // words.itemsize] = counts
        self._pool_memory: list[Any] = [None] * len(words)

    def entry_points(self) -> Ints:
        """A row for each member as `CompiledSolver.entry_point` gives, before any has a pool."""
        at, function = self.workspaces, ctypes.c_void_p.from_buffer(self.solve_batch).value
        fields = at + _FIELDS.table.offset, at + _FIELDS.pool_count.offset
        return np.column_stack([np.full(len(at), function), at, *fields, self._tables, 0 * at])

    def point_at_pool(self, member: int, pool: CutPool) -> None:
        """It then holds until the pool outgrows its present room."""
        work, storage = Workspace.from_buffer(self._words[member].data), pool.storage
        work.pool_coefficients, work.pool_intercepts = map(address_of, storage)
        work.pool_count = pool.count
        self._pool_memory[member] = *storage, new_screen(work, pool.room)
