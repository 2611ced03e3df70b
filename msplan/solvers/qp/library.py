"""What DAQP and PIQP share: the incoming state eliminated, scaling, lazy rows and retries."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from msplan import deadline
from msplan.arrays import Floats, Ints
from msplan.lowering.program import Part, Program
from msplan.solvers.interface import Batch, CutPool, Solutions, Status
from msplan.solvers.qp.equilibration import column_units, row_units
from msplan.solvers.verification import Verifier, entry_places, realised
from msplan.solvers.working_set import WorkingSet

CHUNK_ENTRIES = 200_000  # Numbers held at once for checking.
VECTORS: tuple[Part, ...] = ("cost", "offset", "weight", "lower", "upper", "row_lower", "row_upper")


@dataclass(frozen=True)
class Attempt:
    """One way to try a solve: whether to equilibrate, and the library's settings."""

    scaled: bool
    settings: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Matrices:
    """The decisions' Hessian and rows, for `decisions / column_scale` and rows times `row_scale`.

    A library may keep its factorisation for as long as it is handed the same object.
    """

    hessian: Any
    rows: Any
    column_scale: Floats
    row_scale: Floats


class LibraryQp(ABC):
    """A subclass gives `_run`, which solves one program; an answer in doubt is tried again."""

    dense: bool
    attempts: ClassVar[tuple[Attempt, ...]]

    def __init__(self, program: Program, lazy: CutPool) -> None:
        self.program = program
        self.lazy = lazy
        self._verifier = Verifier(program, lazy)
        self._working_set = WorkingSet(lazy)
        self._matrix = _Rewritable(program, "matrix", self.dense)
        self._factor = _Rewritable(program, "factor", self.dense)
        self._curvature_varies = bool({"factor", "weight"} & program.varying.positions.keys())
        self._matrices_vary = self._curvature_varies or "matrix" in program.varying.positions
        self._hessian: Any = None
        self._matrices: Matrices | None = None
        self._made_for: tuple[Ints, bool] = (self._working_set.rows, False)

    @abstractmethod
    def _run(
        self, matrices: Matrices, cost: Floats, lower: Floats, upper: Floats, attempt: Attempt
    ) -> tuple[Floats, Floats] | None:
        """The minimiser and the rows' duals. Bounds list the columns first and then the rows."""

    def solve(self, batch: Batch) -> Solutions:
        solutions = Solutions.failed(self.program, batch)
        step = 1 + CHUNK_ENTRIES // (1 + self.program.columns + self.program.rows + self.lazy.count)
        self._working_set.take_newest()
        for attempt in self.attempts:
            doubted = np.flatnonzero(solutions.status != Status.OPTIMAL)
            for start in range(0, len(doubted), step):
                rows = doubted[start : start + step]
                solutions.put(rows, self._attempt(batch.part(rows), attempt))
        return solutions

    def _attempt(self, batch: Batch, attempt: Attempt) -> Solutions:
        program, held, count = self.program, self._working_set, len(batch.which)
        outcomes = batch.table[batch.which]
        vectors = [realised(program, part, outcomes) for part in VECTORS]
        primal = np.zeros((count, program.columns))
        primal[:, : program.incoming] = batch.incoming
        duals, lazy_duals = np.zeros((count, program.rows)), np.zeros((count, self.lazy.count))
        for i, outcome in enumerate(outcomes):
            if self._matrices_vary:
                self._matrix.write(outcome)
                self._factor.write(outcome)
                self._matrices = None
            own = [vector[i] if vector.ndim == 2 else vector for vector in vectors]
            found = self._solve_with_pool(primal[i], own, attempt)
            if found is None:
                primal[i] = np.nan
            else:
                duals[i], lazy_duals[i, held.rows] = found[: program.rows], found[program.rows :]
                held.drop_idle(found[program.rows :])
        return self._verifier.verify(batch, primal, duals, lazy_duals)

    def _solve_with_pool(self, point: Floats, own: list[Floats], attempt: Attempt) -> Floats | None:
        """Solves into `point`, which starts as the incoming state and zeros; gives the duals."""
        first, held, lazy = self.program.incoming, self._working_set, self.lazy
        cost, offset, weight, lower, upper, row_lower, row_upper = own
        factor, start = self._factor.matrix, point.copy()
        cost = (cost + (weight * (factor @ start + offset)) @ factor)[first:]
        used = self._matrix.matrix @ start
        if self._hessian is None or self._curvature_varies:
            self._hessian = factor[:, first:].T @ (factor[:, first:] * weight[:, None])
        while True:
            deadline.check()
            matrices = self._current_matrices(attempt.scaled)
            intercepts = (
                lazy.intercepts[held.rows] - lazy.coefficients[held.rows] @ start[lazy.columns]
            )
            scale = np.concatenate([1 / matrices.column_scale, matrices.row_scale])
            found = self._run(
                matrices,
                cost * matrices.column_scale,
                np.concatenate([lower[first:], row_lower - used, intercepts]) * scale,
                np.concatenate([upper[first:], row_upper - used, intercepts + np.inf]) * scale,
                attempt,
            )
            if found is None:
                # The rows left out may be what bounds the program.
                if not held.take_all():
                    return None
            else:
                point[first:] = found[0] * matrices.column_scale
                if not held.take_broken(point):
                    return found[1] * matrices.row_scale

    def _current_matrices(self, scaled: bool) -> Matrices:
        held, first = self._working_set.rows, self.program.incoming
        if self._matrices is None or self._made_for[0] is not held or self._made_for[1] != scaled:
            if self.dense:
                pool = np.zeros((len(held), self.program.columns))
                pool[:, self.lazy.columns] = self.lazy.coefficients[held]
                rows = np.vstack([self._matrix.matrix[:, first:], pool[:, first:]])
            else:
                pool = self.lazy.sparse_rows(held, self.program.columns)
                rows = sparse.vstack([self._matrix.matrix, pool], "csr")[:, first:]
            scales = np.ones(rows.shape[1]), np.ones(rows.shape[0])
            self._matrices = Matrices(self._hessian, rows, *scales)
            if scaled:
                self._matrices = _equilibrated(self._hessian, rows, self.program.rows)
            self._made_for = (held, scaled)
        return self._matrices


def _equilibrated(hessian: Any, rows: Any, own_rows: int) -> Matrices:
    columns = column_units(hessian.diagonal(), rows[:own_rows], rows[own_rows:])
    row_scale = 1 / row_units(rows, columns)
    hessian, rows = hessian * columns * columns[:, None], rows * columns * row_scale[:, None]
    return Matrices(hessian, rows, columns, row_scale)


class _Rewritable:
    """A copy of one of the program's matrices, dense or sparse, that takes an outcome's entries."""

    def __init__(self, program: Program, part: Part, dense: bool) -> None:
        matrix, at = getattr(program, part), program.varying.at(part)
        self._span = program.varying.span(part)
        self._at: Ints | tuple[Ints, Ints]
        if dense:
            self.matrix = matrix.toarray()
            self._entries, self._at = self.matrix, entry_places(matrix, at)
        else:
            self._original = matrix.copy()
            self.matrix = matrix.copy()
            self._entries, self._at = self._original.data, at

    def write(self, outcome: Floats) -> None:
        self._entries[self._at] = outcome[self._span]
        if self._entries is not self.matrix:
            # Scipy may sort a matrix's entries in place, which would move the varying ones.
            self.matrix = self._original.copy()
