"""Forms multiplied out into atoms whose coefficients depend only on data.

An atom is the constant, a variable, or a symbol that is nonlinear in the variables. A product of
data and a form is spread over that form's terms, so `price * (x + y)` gives x and y the
coefficient `price`. Each coefficient is a form over data symbols, ready for any outcome.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats, Ints
from msplan.model.forms import ONE, Forms, interleaved, stacked
from msplan.model.tape import Layer, Op, Tape, reads

LINEAR, QUADRATIC, NONLINEAR = 1, 2, 3


def degrees(tape: Tape, decided: Bools) -> Ints:
    """Each symbol's degree in the variables: 0 for data, and `NONLINEAR` above 2."""
    degree = decided.astype(np.int64)
    for layer in tape.layers:
        inner = degree_of(layer.arguments, degree).reshape(-1, layer.arity).sum(axis=1)
        if layer.op != Op.PRODUCT:
            inner *= np.where((layer.op == Op.POWER) & (layer.exponent == 2), 2, NONLINEAR)
        degree[layer.symbols] = np.minimum(inner, NONLINEAR)
    return degree


def degree_of(forms: sparse.csr_array, degree: Ints) -> Ints:
    return np.sum([reads(forms, degree > lower) for lower in range(NONLINEAR)], axis=0)


def only(forms: sparse.csr_array, symbols: Bools) -> sparse.csr_array:
    """The forms' terms in the marked symbols."""
    kept = Forms.of_matrix(forms)._replace(coefficients=forms.data * symbols[forms.indices])
    return kept.matrix(forms.shape[1])


@dataclass(frozen=True)
class Entries:
    """`coefficients` has a form over data symbols for each distinct (row, atom)."""

    rows: Ints
    atoms: Ints
    coefficients: Forms

    def where(self, wanted: Bools) -> "Entries":
        chosen = np.flatnonzero(wanted)
        return Entries(self.rows[chosen], self.atoms[chosen], self.coefficients.take(chosen))


class Expansion:
    """Multiplies forms out. `tape` gains a data symbol for each product that this takes."""

    def __init__(self, tape: Tape, decided: Bools) -> None:
        self.tape = tape
        symbols = np.arange(tape.size)
        # A term is a symbol of the grown tape, read as `_atom[term]` times `_multiplier[term]`.
        self._atom = np.where(decided, symbols, ONE)
        self._multiplier = np.where(decided, ONE, symbols)
        self._terms = Forms.of_symbols(0, tape.size)
        for layer in tape.layers:
            if layer.op == Op.PRODUCT:
                self._spread(layer, reads(layer.arguments, decided).reshape(-1, 2))
        # Functions of plain numbers are worked out, so that they do not count as varying.
        fixed = ~self.tape.depends_on(Op.VARIABLE, Op.INCOMING, Op.RANDOM)[self._multiplier]
        if (self._multiplier[fixed] != ONE).any():
            values = self.tape.evaluate(np.zeros(self.tape.size))
            factors = np.where(fixed, values[self._multiplier], 1.0)[self._terms.symbols]
            self._terms = self._terms._replace(coefficients=self._terms.coefficients * factors)
            self._multiplier[fixed] = ONE

    def _spread(self, layer: Layer, decided: Bools) -> None:
        scalings = np.flatnonzero(decided.sum(axis=1) == 1)
        if not len(scalings):
            return
        second = decided[scalings, 1].astype(np.int64)
        data = Forms.of_matrix(layer.arguments).take(2 * scalings + 1 - second)
        scaled = self._terms.mapped(layer.arguments[2 * scalings + second])
        count, first = len(scaled.symbols), self.tape.size
        multipliers = Forms(np.arange(count + 1), self._multiplier[scaled.symbols], np.ones(count))
        data = data.take(np.repeat(np.arange(len(scalings)), scaled.lengths))
        self.tape = self.tape.extended(Op.PRODUCT, interleaved([data, multipliers]), 2)
        products = np.arange(first, first + count)
        self._atom = np.append(self._atom, self._atom[scaled.symbols])
        self._multiplier = np.append(self._multiplier, products)
        source = np.arange(self._terms.size)
        source[layer.symbols[scalings]] = self._terms.size + np.arange(len(scalings))
        self._terms = stacked([self._terms, scaled._replace(symbols=products)]).take(source)

    def entries(self, forms: sparse.csr_array) -> Entries:
        """Sorted by row, then by atom."""
        terms = self._terms.mapped(forms)
        keys = np.repeat(np.arange(terms.size), terms.lengths) * self.tape.size
        keys += self._atom[terms.symbols]
        order = np.argsort(keys, kind="stable")
        distinct, starts = np.unique(keys[order], return_index=True)
        coefficients = Forms(
            np.append(starts, len(keys)),
            self._multiplier[terms.symbols[order]],
            terms.coefficients[order],
        )
        return Entries(distinct // self.tape.size, distinct % self.tape.size, coefficients)


@dataclass(frozen=True, eq=False)
class DataMap:
    """Forms that depend only on data, cut loose from the rest of their tape."""

    tape: Tape
    forms: sparse.csr_array
    sources: Ints  # The data column that each of the tape's inputs reads.

    @classmethod
    def of(cls, tape: Tape, forms: Forms, data_symbols: Ints) -> "DataMap":
        matrix = forms.matrix(tape.size)
        needed = np.flatnonzero(tape.needed_by(matrix))
        column = np.full(tape.size, -1)
        column[data_symbols] = np.arange(len(data_symbols))
        return cls(tape.select(needed), matrix[:, needed], column[needed][column[needed] >= 0])

    @cached_property
    def inputs(self) -> Ints:
        return np.flatnonzero(self.tape.arity == 0)[1:]

    def _values(self, data: Floats) -> Floats:
        values = np.empty((self.tape.size, len(data)))
        values[self.inputs] = data.T[self.sources]
        return self.tape.evaluate(values)

    def __call__(self, data: Floats) -> Floats:
        """[outcome, form] from [outcome, data column]."""
        return np.ascontiguousarray((self.forms @ self._values(data)).T)

    def gradient(self, data: Floats, weights: Floats) -> Floats:
        """For each outcome, the derivative of `weights @ forms` in each data column."""
        derivatives = self.tape.backpropagate(self._values(data), self.forms.T @ weights.T)
        gradient = np.zeros(data.shape)
        gradient[:, self.sources] = derivatives[self.inputs].T
        return gradient
