"""Rows that only limit one variable, handed to an interior method as bounds.

Two such rows that meet leave no interior, whereas equal bounds just fix the variable. And unlike
rows, bounds hold at every iterate, which keeps logs and roots defined.
"""

from dataclasses import replace

import numpy as np

from msplan.arrays import Floats
from msplan.lowering.program import Program
from msplan.solvers.ipopt.runs import Instance
from msplan.tolerances import NEGLIGIBLE


class BoundRows:
    def __init__(self, program: Program) -> None:
        matrix, terms = program.matrix, program.nonlinear
        is_single = np.diff(matrix.indptr) == 1
        if terms is not None:
            is_single[: terms.rows.shape[0]] &= np.diff(terms.rows.indptr) == 0
        rows = np.flatnonzero(is_single)
        entries = matrix.indptr[rows]
        fit = (matrix.data[entries] != 0) & (matrix.indices[entries] >= program.incoming)
        fit &= ~np.isin(entries, program.varying.at("matrix"))
        self._rows, entries = rows[fit], entries[fit]
        self._columns, self._factors = matrix.indices[entries], matrix.data[entries]

    def moved(self, given: Instance) -> Instance:
        """The same problem, with these rows free and the bounds tightened."""
        if not len(self._rows):
            return given
        low, high = self._limits(given)
        lower, upper = given.lower.copy(), given.upper.copy()
        np.maximum.at(lower, self._columns, low)
        np.minimum.at(upper, self._columns, high)
        lower = np.where(np.isclose(lower, upper, NEGLIGIBLE / 10, 0), upper, lower)
        row_lower, row_upper = given.row_lower.copy(), given.row_upper.copy()
        row_lower[self._rows], row_upper[self._rows] = -np.inf, np.inf
        return replace(given, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)

    def duals(self, given: Instance, duals: Floats, reduced: Floats) -> Floats:
        """Each column's reduced cost goes back to the first row that set the bound it leans on."""
        posed, (low, high), own = self.moved(given), self._limits(given), reduced[self._columns]
        holds = np.where(
            own > 0, low >= posed.lower[self._columns], high <= posed.upper[self._columns]
        )
        holding = np.flatnonzero(holds)
        holding = holding[np.unique(self._columns[holding], return_index=True)[1]]
        duals = duals.copy()
        duals[self._rows[holding]] = own[holding] / self._factors[holding]
        return duals

    def _limits(self, given: Instance) -> tuple[Floats, Floats]:
        ends = np.stack([given.row_lower[self._rows], given.row_upper[self._rows]]) / self._factors
        return np.where(self._factors > 0, ends[0], ends[1]), np.where(
            self._factors > 0, ends[1], ends[0]
        )
