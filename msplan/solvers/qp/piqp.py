"""Large or sparse quadratic programs on PIQP, a proximal interior-point method."""

from dataclasses import replace
from typing import Any

import numpy as np
import piqp
from scipy import sparse

from msplan.arrays import Floats
from msplan.interruptible import interruptible
from msplan.lowering.program import Program
from msplan.solvers.interface import Batch, CutPool, Solutions
from msplan.solvers.qp.library import Attempt, LibraryQp, Matrices
from msplan.solvers.qp.long_squares import long_squares, with_bases_as_columns

DENSE_COLUMNS = 60  # Up to here sparse matrices cost more to handle than they save.
LONG_SOLVE = 4000  # Columns and rows. PIQP takes no time limit, and holds Python's lock.


def _settings(tolerance: float, **more: Any) -> dict[str, Any]:
    names = ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel")
    return dict.fromkeys(names, tolerance) | {"max_iter": 120} | more


class Piqp(LibraryQp):
    """PIQP, on the program with its long squares as rows.

    It keeps its symbolic factorisation while the matrices stay the same.
    """

    attempts = (
        Attempt(False, _settings(1e-10)),
        Attempt(True, _settings(1e-11, iterative_refinement_always_enabled=True)),
        Attempt(False, _settings(1e-9, preconditioner_scale_cost=True, tau=0.9, max_iter=250)),
    )
    _workspace: Any = None
    _set_up_for: tuple[Matrices, Attempt, bytes]

    def __init__(self, program: Program, lazy: CutPool) -> None:
        columns = program.columns - program.incoming
        full = program.factor.nnz > columns**2 / 4 and program.rows <= columns
        self.dense = full or (columns <= DENSE_COLUMNS and program.rows <= 10 * DENSE_COLUMNS)
        self._given, self._order = program, None
        if not self.dense and (squares := long_squares(program)).any():
            program, self._order = with_bases_as_columns(program, squares)
        super().__init__(program, lazy)

    def solve(self, batch: Batch) -> Solutions:
        if self._order is None:
            return super().solve(batch)
        table = batch.table[np.ix_(batch.which, self._order)]
        found = super().solve(replace(batch, table=table, which=np.arange(len(table))))
        found.primal = found.primal[:, : self._given.columns]
        found.duals = found.duals[:, : self._given.rows]
        return found

    def _run(
        self, matrices: Matrices, cost: Floats, lower: Floats, upper: Floats, attempt: Attempt
    ) -> tuple[Floats, Floats] | None:
        count = len(cost)
        row_lower, row_upper = lower[count:], upper[count:]
        duals = np.zeros(len(row_lower))
        if not count:
            return cost, duals
        equal = row_lower == row_upper
        unequal = ~equal & (np.isfinite(row_lower) | np.isfinite(row_upper))
        vectors = {
            "c": cost, "b": row_lower[equal], "x_l": lower[:count], "x_u": upper[:count],
            "h_l": row_lower[unequal], "h_u": row_upper[unequal],
        }  # fmt: skip
        wanted = (matrices, attempt, equal.tobytes() + np.isinf([lower, upper]).tobytes())
        if self._workspace is not None and self._set_up_for == wanted:
            self._workspace.update(**vectors)
        else:
            self._workspace = piqp.DenseSolver() if self.dense else piqp.SparseSolver()
            self._set_up_for = wanted
            for name, value in attempt.settings.items():
                setattr(self._workspace.settings, name, value)
            form = np.asfortranarray if self.dense else _sorted_columns
            rows = matrices.rows if self.dense else sparse.csr_array(matrices.rows)
            self._workspace.setup(
                P=form(matrices.hessian), A=form(rows[equal]), G=form(rows[unequal]), **vectors
            )
        found = interruptible(self._solve) if len(lower) >= LONG_SOLVE else self._solve()
        if found is None:
            return None
        point, duals[equal], duals[unequal] = found
        return point, duals

    def _solve(self) -> tuple[Floats, Floats, Floats] | None:
        # A run that stalls just short of these tolerances often passes the checks all the same.
        if self._workspace.solve() not in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED):
            return None
        result = self._workspace.result
        return np.array(result.x), -result.y, result.z_l - result.z_u


def _sorted_columns(matrix: sparse.csr_array) -> sparse.csc_matrix:
    """PIQP misreads a sparse matrix whose indices are not sorted."""
    return sparse.csc_matrix(matrix).sorted_indices()
