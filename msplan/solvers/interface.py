"""What a solver is given, and what it gives back."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Protocol

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.lowering.program import Program

_LEAST_ROOM = 16


class Status(IntEnum):
    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    FAILED = 3


class CutPool:
    """A growing pool of rows `coefficients @ z[columns] >= intercepts`, few of which bind.

    Rows are only ever appended, so a solver need only remember how many it has seen.
    """

    def __init__(self, columns: Ints) -> None:
        self.columns = columns
        self.counter = np.zeros(1, np.int64)  # The count, where compiled code can raise it.
        self._coefficients, self._intercepts = _no_rows(len(columns))

    @property
    def count(self) -> int:
        return self.counter.item()

    @property
    def coefficients(self) -> Floats:
        return self._coefficients[: self.count]

    @property
    def intercepts(self) -> Floats:
        return self._intercepts[: self.count]

    @property
    def storage(self) -> tuple[Floats, Floats]:
        """The coefficients and intercepts, with the room beyond `count`."""
        return self._coefficients, self._intercepts

    @property
    def room(self) -> int:
        """The count up to which the rows stay where they are in memory."""
        return len(self._intercepts)

    def holding(self, coefficients: Floats, intercepts: Floats) -> "CutPool":
        """A pool of these rows, over the same columns. It is full, so it never writes to them."""
        pool = CutPool(self.columns)
        if len(intercepts):
            pool._coefficients, pool._intercepts = coefficients, intercepts
            pool.counter[0] = len(intercepts)
        return pool

    def append(self, coefficients: Floats, intercept: float) -> None:
        count = self.count
        self.reserve(count + 1)
        self._coefficients[count], self._intercepts[count] = coefficients, intercept
        self.counter[0] = count + 1

    def extend(self, coefficients: Floats, intercepts: Floats) -> None:
        span = slice(self.count, self.count + len(intercepts))
        self.reserve(span.stop)
        self._coefficients[span], self._intercepts[span] = coefficients, intercepts
        self.counter[0] = span.stop

    def sparse_rows(self, rows: Ints | slice, columns: int) -> sparse.csr_array:
        """Some rows, over all of a program's columns."""
        block = sparse.csr_array(self.coefficients[rows])
        parts = (block.data, self.columns[block.indices], block.indptr)
        return sparse.csr_array(parts, (block.shape[0], columns))

    def appended_to(self, program: Program) -> Program:
        rows = self.sparse_rows(slice(None), program.columns)
        return program.with_rows(rows, self.intercepts, np.full(self.count, np.inf))

    def reserve(self, count: int) -> None:
        if count <= len(self._intercepts):
            return
        room, held, old = (
            max(_LEAST_ROOM, 1 << (int(count) - 1).bit_length()),
            self.count,
            self.storage,
        )
        self._coefficients, self._intercepts = np.empty((room, len(self.columns))), np.empty(room)
        if held:
            self._coefficients[:held], self._intercepts[:held] = old[0][:held], old[1][:held]


@cache
def _no_rows(width: int) -> tuple[Floats, Floats]:
    """Shared, since a model may have thousands of empty pools."""
    return np.empty((0, width)), np.empty(0)


@dataclass(slots=True)
class Batch:
    """Solve `i` fixes the incoming state to `incoming[i]`, under the outcome `table[which[i]]`.

    A single row of `incoming` serves all solves. `table` is never changed in place, so a solver
    may keep work for as long as it is handed the same object.
    """

    incoming: Floats
    table: Floats
    which: Ints
    wants_solution: bool
    gap: float = 0.0  # At which a search with integers may stop, relative.
    nodes: int | None = None  # After which it may stop, once it has a point.

    def part(self, rows: Ints | slice) -> "Batch":
        incoming = self.incoming if len(self.incoming) == 1 else self.incoming[rows]
        return Batch(
            incoming, self.table, self.which[rows], self.wants_solution, self.gap, self.nodes
        )


@dataclass(slots=True)
class Solutions:
    """One row for each solve of a batch. Only `status` means anything unless it is optimal.

    `bound + slope @ (u - incoming)` is below the optimal value at every incoming state `u`:
    `bound` is the dual objective, so an inexact solve gives a weak cut and not a wrong one. With
    integer columns `bound` is the search's proven bound, and slopes and duals are NaN. A search
    that the batch's limits or the deadline cut short is optimal, with `bound` below `objective`.
    At the boundary of a logarithm's domain a cut may come with an infinite `objective`.

    `primal` and `duals` have no columns unless the batch wants the solution. A dual is the
    objective's rate of change in its row's bound; lazy rows report none.
    """

    status: Ints
    objective: Floats
    bound: Floats
    slope: Floats
    primal: Floats
    duals: Floats

    @classmethod
    def failed(cls, program: Program, batch: Batch) -> "Solutions":
        """A failure for each solve of the batch, for a solver to write over."""
        count, wanted = len(batch.which), batch.wants_solution
        return cls(
            np.full(count, Status.FAILED.value),
            np.full(count, np.nan),
            np.full(count, np.nan),
            np.full((count, program.incoming), np.nan),
            np.full((count, program.columns * wanted), np.nan),
            np.full((count, program.rows * wanted), np.nan),
        )

    def put(self, rows: Ints | slice, other: "Solutions") -> None:
        for name in self.__slots__:
            getattr(self, name)[rows] = getattr(other, name)


class Solver(Protocol):
    """Solves one program many times, keeping whatever makes the next solve quicker."""

    def __init__(self, program: Program, lazy: CutPool) -> None: ...

    def solve(self, batch: Batch) -> Solutions:
        """Answers that passed the checks, and `Status.FAILED` for any in doubt."""
        ...
