"""A program's values and exact derivatives at a point, as numpy and scipy arrays."""

from functools import cached_property
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.lowering.casadi_functions import numbers_of, symbolic
from msplan.lowering.program import Program
from msplan.lowering.tangent import Tangent


class Derivatives:
    """Outside a function's domain the values are NaN. `outcome` is a row of the program's table;
    without one, the program's own numbers are used."""

    def __init__(self, program: Program) -> None:
        self.symbolic = symbolic(program)
        parts, varying = numbers_of(program), program.varying
        self._typical = np.concatenate(list(parts.values()))
        firsts = np.cumsum([0, *map(len, parts.values())])
        self._targets = np.concatenate([firsts[i] + varying.at(p) for i, p in enumerate(parts)])
        self._sources = np.concatenate([np.arange(varying.width)[varying.span(p)] for p in parts])

    def numbers(self, outcome: Floats | None) -> Floats:
        if outcome is None:
            return self._typical
        numbers = self._typical.copy()
        numbers[self._targets] = outcome[self._sources]
        return numbers

    def values(self, point: Floats, outcome: Floats | None = None) -> tuple[float, Floats]:
        """The objective and the rows' activities."""
        cost, rows = self._values(point, self.numbers(outcome))
        return float(cost[0]), rows

    def tangent(self, point: Floats, outcome: Floats | None = None) -> Tangent:
        cost, gradient, rows, entries = self._tangent(point, self.numbers(outcome))
        return Tangent(float(cost[0]), gradient, rows, self._tangent.last_transposed(entries))

    def hessian(
        self, point: Floats, weights: Floats, outcome: Floats | None = None, *, cost: float = 1.0
    ) -> sparse.csr_array:
        """Of `cost * objective + weights @ rows`. A Lagrangian has minus the duals."""
        (entries,) = self._hessian(point, self.numbers(outcome), cost, weights)
        return self._hessian.last_transposed(entries)

    @cached_property
    def _values(self) -> "Call":
        return self._call([], [self.symbolic.cost, self.symbolic.rows])

    @cached_property
    def _tangent(self) -> "Call":
        own = self.symbolic
        return self._call([], [own.cost, own.gradient, own.rows, own.row_gradients])

    @cached_property
    def _hessian(self) -> "Call":
        own = self.symbolic
        return self._call([own.cost_weight, own.row_weights], [own.hessian])

    def _call(self, more_inputs: list[Any], outputs: list[Any]) -> "Call":
        inputs = [self.symbolic.point, self.symbolic.numbers, *more_inputs]
        return Call(casadi.Function("f", inputs, outputs))


class Call:
    """A CasADi function on numpy's memory, which is many times quicker than on its own matrices."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._buffer, self._run = function.buffer()
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for i, array in enumerate(self._inputs):
            self._buffer.set_arg(i, array.data)
        for i, array in enumerate(self._outputs):
            self._buffer.set_res(i, array.data)

    def __call__(self, *inputs: Floats | float) -> list[Floats]:
        """The entries of each output."""
        for array, given in zip(self._inputs, inputs, strict=True):
            array[:] = given
        self._run()
        return [array.copy() for array in self._outputs]

    def stats(self) -> dict[str, Any]:
        return self._buffer.stats()

    def last_transposed(self, entries: Floats) -> sparse.csr_array:
        indices, pointers, shape = self._last_pattern
        return sparse.csr_array((entries, indices.copy(), pointers.copy()), shape)

    @cached_property
    def _last_pattern(self) -> tuple[Any, Any, tuple[int, int]]:
        pattern = self._function.sparsity_out(len(self._outputs) - 1)
        return np.array(pattern.row(), int), np.array(pattern.colind(), int), pattern.shape[::-1]
