"""The compiled active-set method, as a `Solver`."""

import numpy as np

from msplan.arrays import Floats
from msplan.lowering.program import Program
from msplan.solvers.compiled.active_set.layout import lay_out, store_bases
from msplan.solvers.compiled.active_set.workspace import ActiveSetWorkspace
from msplan.solvers.compiled.jit.compiled_solver import CompiledSolver
from msplan.solvers.interface import CutPool
from msplan.solvers.qp.equilibration import column_units, row_units


class ActiveSet(CompiledSolver):
    package = "msplan.solvers.compiled.active_set"

    def __init__(self, program: Program, lazy: CutPool) -> None:
        super().__init__(program, lazy)
        self._units = np.ones(self.work.stride)
        self.work.unit = self._units.ctypes.data
        self._measure_units()

    def _lay_out(self) -> tuple[ActiveSetWorkspace, list[np.ndarray]]:
        return lay_out(self.program, self.lazy.columns)

    def _point_at_table(self, table: Floats) -> None:
        super()._point_at_table(table)
        if not self.work.basis_count:
            self._memory += store_bases(self.work, len(table))

    def _pool_grew(self) -> None:
        if self.lazy.count > 8 * self._measured_at:
            self._measure_units()

    def _measure_units(self) -> None:
        """Units only weigh the choice of pivots, so they may change under a tableau."""
        program, lazy, first = self.program, self.lazy, self.program.incoming
        self._measured_at = lazy.count
        newest = lazy.coefficients[-64:]
        pool, rows = np.zeros((len(newest), program.columns)), program.matrix.toarray()[:, first:]
        pool[:, lazy.columns] = newest
        factor = program.factor
        terms = np.repeat(program.weight, np.diff(factor.indptr)) * factor.data**2
        curvature = np.bincount(factor.indices, terms, program.columns).astype(float)
        columns = column_units(curvature[first:], rows, pool[:, first:])
        self._units[: self.work.first_slot] = np.append(columns, row_units(rows, columns))
