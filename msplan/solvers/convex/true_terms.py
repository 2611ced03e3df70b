"""Holds a solution of a program's epigraph form against the program's own functions."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats
from msplan.lowering.atoms import COST_UNIT
from msplan.lowering.epigraphs import Epigraphs
from msplan.lowering.program import Program
from msplan.lowering.scaling import TYPICAL_VALUE
from msplan.model.tape import Op
from msplan.solvers.interface import Batch, Solutions
from msplan.solvers.verification import DENSE_ENTRIES
from msplan.tolerances import FEASIBILITY, SIGNIFICANT


class TrueObjective(NamedTuple):
    """For each solve: the true objective, and whether the point is truly feasible and as good."""

    objective: Floats
    agrees: Bools


class TrueTerms:
    """A program's nonlinear terms, to evaluate at a batch of points."""

    def __init__(self, program: Program, form: Epigraphs) -> None:
        assert program.nonlinear is not None
        self._program, self._terms, self._columns = program, program.nonlinear, form.sums
        sums = [self._terms.cost / COST_UNIT, self._terms.rows[form.rows]]
        self._sums = _dense_if_small(sparse.vstack(sums, "csr"))
        self._layers = [
            replace(one, arguments=_dense_if_small(one.arguments))
            for one in self._terms.tape.layers
        ]
        self._sizes = abs(self._sums)
        self._signs = np.where(program.row_upper[form.rows] < np.inf, 1.0, -1.0)[:, None]

    @np.errstate(all="ignore")
    def compare(self, batch: Batch, found: Solutions) -> TrueObjective:
        values = self._symbols(batch, found.primal)
        excess = self._sums @ values - found.primal[:, self._columns].T
        sizes = self._sizes @ np.abs(values)
        objective = found.objective + COST_UNIT * excess[0]
        allowed = SIGNIFICANT * (1 + sizes[0] + np.abs(found.objective) / COST_UNIT)
        agrees = (excess[0] <= allowed) & (objective >= found.bound - COST_UNIT * allowed)
        agrees &= np.isfinite(objective)
        if len(self._signs):
            holds = self._signs * excess[1:] <= FEASIBILITY * (TYPICAL_VALUE + sizes[1:])
            agrees &= (holds & np.isfinite(sizes[1:])).all(axis=0)
        return TrueObjective(objective, agrees)

    def trim(self, batch: Batch, found: Solutions) -> Solutions:
        """The solutions without the form's own columns and rows."""
        found.primal = found.primal[:, : self._program.columns * batch.wants_solution]
        found.duals = found.duals[:, : self._program.rows * batch.wants_solution]
        return found

    def _symbols(self, batch: Batch, primal: Floats) -> Floats:
        terms, varying = self._terms, self._program.varying
        values = np.ones((terms.tape.size, len(primal)))
        values[terms.column_symbols] = primal[:, terms.columns].T
        if "randoms" in varying.positions:
            values[terms.data_symbols] = batch.table[batch.which, varying.span("randoms")].T
        else:
            values[terms.data_symbols] = terms.randoms[:, None]
        for layer in self._layers:
            inputs = layer.inputs(values)
            if layer.op == Op.POWER:  # Rounding may leave a root's argument just below zero.
                inputs[(inputs < 0) & (inputs > -FEASIBILITY)] = 0.0
            values[layer.symbols] = layer.apply(inputs)
        return values


def _dense_if_small(matrix: sparse.csr_array) -> Any:
    return matrix.toarray() if np.prod(matrix.shape) <= DENSE_ENTRIES else matrix
