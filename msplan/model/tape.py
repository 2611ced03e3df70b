"""A stage's symbols: its inputs, and each nonlinear function of earlier symbols.

Every expression is an affine form over these symbols, and so is every function's argument.
Anything that walks a tape goes through `Tape.layers`, a whole layer of like symbols at a time.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats, Ints, changed
from msplan.model.forms import ONE, Forms


class Op(IntEnum):
    """Saved runs hold these numbers: add to them, and never change one."""

    ONE = 0
    VARIABLE = 1
    INCOMING = 2
    RANDOM = 3
    PRODUCT = 4  # of two arguments
    POWER = 5  # to a constant exponent
    EXP = 6
    LOG = 7
    SIN = 8
    COS = 9
    MAX = 10  # of two or more arguments; abs and minimum are written with it


@dataclass(frozen=True)
class Layer:
    """Symbols with one operation and one arity, none of which depends on another."""

    op: Op
    symbols: Ints
    arity: int
    arguments: sparse.csr_array  # `arity` neighbouring rows for each symbol
    exponent: Floats

    def inputs(self, values: Floats) -> Floats:
        """The arguments' values, as [symbol, argument, ...]."""
        return (self.arguments @ values).reshape(len(self.symbols), self.arity, *values.shape[1:])

    def apply(self, inputs: Floats) -> Floats:
        if self.op == Op.PRODUCT:
            return inputs[:, 0] * inputs[:, 1]
        if self.op == Op.MAX:
            return inputs.max(axis=1)
        if self.op == Op.POWER:
            return inputs[:, 0] ** self._exponent_for(inputs[:, 0])
        return _SMOOTH[self.op][0](inputs[:, 0])

    def derivatives(self, inputs: Floats) -> Floats:
        """In each argument. A maximum gives 1 to the first of its largest."""
        if self.op == Op.PRODUCT:
            return inputs[:, ::-1]
        if self.op == Op.MAX:
            chosen = np.zeros_like(inputs)
            np.put_along_axis(chosen, inputs.argmax(axis=1, keepdims=True), 1.0, axis=1)
            return chosen
        if self.op == Op.POWER:
            exponent = self._exponent_for(inputs)
            return exponent * inputs ** (exponent - 1)
        return _SMOOTH[self.op][1](inputs)

    def _exponent_for(self, base: Floats) -> Floats | float:
        # numpy squares many times faster when the exponent is a plain number.
        if (self.exponent == self.exponent[0]).all():
            return float(self.exponent[0])
        return self.exponent.reshape(-1, *[1] * (base.ndim - 1))


_SMOOTH: dict[Op, tuple] = {
    Op.EXP: (np.exp, np.exp),
    Op.LOG: (np.log, np.reciprocal),
    Op.SIN: (np.sin, np.cos),
    Op.COS: (np.cos, lambda angle: -np.sin(angle)),
}


@dataclass(frozen=True, eq=False)
class Tape:
    """Symbol `s` applies `ops[s]` to `arity[s]` rows of `arguments`, in symbol order.

    Inputs have arity and depth 0; any other symbol is deeper than all that it reads.
    """

    ops: Ints
    arity: Ints
    depth: Ints
    exponent: Floats
    arguments: sparse.csr_array

    @property
    def size(self) -> int:
        return len(self.ops)

    def symbols(self, op: Op) -> Ints:
        """Like stages share a tape, and so this array: do not change it."""
        if op not in self._symbols:
            self._symbols[op] = np.flatnonzero(self.ops == op)
        return self._symbols[op]

    @cached_property
    def _symbols(self) -> dict[Op, Ints]:
        return {}

    def argument_rows(self, symbols: Ints) -> Ints:
        arity = self.arity[symbols]
        before = np.cumsum(arity) - arity
        return np.repeat(self._first_row[symbols] - before, arity) + np.arange(arity.sum())

    @cached_property
    def _first_row(self) -> Ints:
        return np.cumsum(self.arity) - self.arity

    @cached_property
    def layers(self) -> list[Layer]:
        """In an order in which they can be evaluated."""
        computed = np.flatnonzero(self.arity)
        keys = np.stack([self.arity[computed], self.ops[computed], self.depth[computed]])
        order = np.lexsort(keys)
        breaks = np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1
        return [
            Layer(
                Op(self.ops[symbols[0]]),
                symbols,
                int(self.arity[symbols[0]]),
                self.arguments[self.argument_rows(symbols)],
                self.exponent[symbols],
            )
            for symbols in np.split(computed[order], breaks)
            if len(symbols)
        ]

    def evaluate(self, values: Floats) -> Floats:
        """Fill in `values[symbol, ...]`, which holds the inputs, and return it."""
        values[ONE] = 1.0
        with np.errstate(all="ignore"):
            for layer in self.layers:
                values[layer.symbols] = layer.apply(layer.inputs(values))
        return values

    def backpropagate(self, values: Floats, weights: Floats) -> Floats:
        """Turn `weights`, in place, into the derivative of `sum(weights * values)` by symbol."""
        with np.errstate(all="ignore"):
            for layer in reversed(self.layers):
                weight = weights[layer.symbols][:, None]
                passed = np.where(weight == 0, 0, weight * layer.derivatives(layer.inputs(values)))
                weights += layer.arguments.T @ passed.reshape(-1, *values.shape[1:])
        return weights

    def depends_on(self, *inputs: Op) -> Bools:
        """Which symbols are, or read, inputs of these kinds."""
        depends = np.isin(self.ops, inputs)
        for layer in self.layers:
            reading = reads(layer.arguments, depends)
            depends[layer.symbols] = reading.reshape(-1, layer.arity).any(axis=1)
        return depends

    def needed_by(self, forms: sparse.csr_array) -> Bools:
        needed = np.zeros(self.size, bool)
        needed[ONE] = needed[forms.indices] = True
        for layer in reversed(self.layers):
            rows = np.repeat(needed[layer.symbols], layer.arity)
            needed[layer.arguments.indices[np.repeat(rows, np.diff(layer.arguments.indptr))]] = True
        return needed

    def select(self, symbols: Ints) -> "Tape":
        """The tape of these sorted symbols, which include all that they read."""
        arguments = self.arguments[self.argument_rows(symbols)][:, symbols]
        ops, arity, depth = (part[symbols] for part in (self.ops, self.arity, self.depth))
        return Tape(ops, arity, depth, self.exponent[symbols], arguments)

    def with_variables(self, symbols: Ints) -> "Tape":
        """This tape with these symbols made into variables."""
        ops, arity, depth = self.ops.copy(), self.arity.copy(), self.depth.copy()
        ops[symbols], arity[symbols], depth[symbols] = Op.VARIABLE, 0, 0
        arguments = self.arguments[self.argument_rows(np.flatnonzero(arity))]
        return replace(self, ops=ops, arity=arity, depth=depth, arguments=arguments)

    def extended(self, op: Op, arguments: Forms, arity: int, exponent: float = 0.0) -> "Tape":
        """This tape with one more layer at its end."""
        count = arguments.size // arity
        width = self.size + count
        return Tape(
            np.append(self.ops, np.full(count, op)),
            np.append(self.arity, np.full(count, arity)),
            np.append(self.depth, np.full(count, self.depth.max() + 1)),
            np.append(self.exponent, np.full(count, exponent)),
            sparse.vstack([widened(self.arguments, width), arguments.matrix(width)], "csr"),
        )


def reads(forms: sparse.csr_array, marked: Bools) -> Bools:
    """Which forms use a marked symbol."""
    return np.diff(np.append(0, np.cumsum(marked[forms.indices]))[forms.indptr]) > 0


def widened(matrix: sparse.csr_array, width: int) -> sparse.csr_array:
    twin = changed(matrix)
    twin.resize((matrix.shape[0], width))
    return twin
