"""The Python side of a solver whose batches run in machine code."""

import ctypes
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.lowering.program import Program
from msplan.solvers.compiled.jit.machine_code import machine_code
from msplan.solvers.interface import Batch, CutPool, Solutions


class CompiledSolver(ABC):
    """Answers optimal or failed, never infeasible or unbounded. Solves without holding the GIL.

    `package.kernel.solve_batch` takes the workspace and the arguments that `solve` passes. For
    each solve it writes the status, objective, bound and slope; then any solution wanted.
    """

    package: ClassVar[str]

    def __init__(self, program: Program, lazy: CutPool) -> None:
        self.program = program
        self.lazy = lazy
        self.work, self._memory = self._lay_out()
        self._address = ctypes.addressof(self.work)
        self._solve_batch = machine_code(self.package, "solve_batch", "ppippipi")
        self.is_available = self._solve_batch is not None
        self._table: Floats | None = None
        self._pool_room = 0
        self._slopes_end = 3 + program.incoming
        self._primal_end = self._slopes_end + program.columns
        self._duals_end = self._primal_end + program.rows

    def solve(self, batch: Batch, order: Ints | None = None) -> Solutions:
        """`order` is the sequence in which to take the solves; the answers keep their places."""
        count, incoming = len(batch.which), np.asarray(batch.incoming, np.float64)
        if self._solve_batch is None or not count:
            return Solutions.failed(self.program, batch)
        if incoming.shape not in ((1, self.program.incoming), (count, self.program.incoming)):
            raise ValueError(f"Incoming states of shape {incoming.shape} do not fit the batch.")
        if batch.table is not self._table:
            self._point_at_table(batch.table)
        if self.lazy.count != self.work.pool_count:
            self._point_at_pool()

        slopes_end, primal_end = self._slopes_end, self._primal_end
        width = self._duals_end if batch.wants_solution else slopes_end
        out: Any = np.empty((count, width))
        # Small arrays are copied to bytes sooner than numpy tells their address.
        self._run(
            count,
            incoming.tobytes(),
            self.program.incoming if len(incoming) > 1 else 0,
            np.asarray(batch.which, np.int64).tobytes(),
            None if order is None else np.asarray(order, np.int64).tobytes(),
            count,
            ctypes.addressof(ctypes.c_char.from_buffer(out)),
            width,
        )
        return Solutions(
            out[:, 0].astype(np.int64),
            out[:, 1],
            out[:, 2],
            out[:, 3:slopes_end],
            out[:, slopes_end:primal_end],
            out[:, primal_end:],
        )

    def entry_point(self, table: Floats) -> tuple[int, ...]:
        """For machine code that calls `solve_batch` itself, under these outcomes.

        The addresses of the function, of the workspace, and of its fields `table` and `pool_count`;
        then what `table` must still hold, and how far the caller may raise `pool_count`.
        """
        if table is not self._table:
            self._point_at_table(table)
        self._point_at_pool()
        fields, address = type(self.work), self._address
        return (
            ctypes.c_void_p.from_buffer(self._solve_batch).value or 0,  # type: ignore[arg-type]
            address,
            address + fields.table.offset,
            address + fields.pool_count.offset,
            self.work.table,
            self._pool_room,
        )

    def _run(self, count: int, *arguments: Any) -> None:
        assert self._solve_batch is not None
        self._solve_batch(self._address, *arguments)

    @abstractmethod
    def _lay_out(self) -> tuple[Any, Any]:
        """The workspace, with the `table` and `pool` fields set here; and the memory behind it."""

    @abstractmethod
    def _pool_grew(self) -> None:
        """Makes room for `lazy.room` rows."""

    def _point_at_table(self, table: Floats) -> None:
        if table.shape[1:] != (self.work.table_width,):
            raise ValueError(f"A table of shape {table.shape} does not fit the program.")
        self._table, self._table_memory = table, np.ascontiguousarray(table, np.float64)
        self.work.table, self.work.table_rows = self._table_memory.ctypes.data, len(table)

    def _point_at_pool(self) -> None:
        work, lazy = self.work, self.lazy
        work.pool_count = lazy.count
        if lazy.count <= self._pool_room:
            return
        # The pool moves only when it outgrows its room.
        self._pool_memory = coefficients, intercepts = lazy.coefficients, lazy.intercepts
        work.pool_coefficients, work.pool_intercepts = (
            coefficients.ctypes.data,
            intercepts.ctypes.data,
        )
        self._pool_room = lazy.room
        self._pool_grew()
