"""Exact sparse derivatives of forms over a tape, for all outcomes at once."""

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.model.tape import Op, Tape, reads


class SparseDerivatives:
    """Entry `e` is the derivative of the form `rows[e]` in the symbol `inputs[columns[e]]`.

    Forward mode, on only those pairs of a symbol and an input that the tape connects.
    """

    def __init__(self, tape: Tape, inputs: Ints, forms: sparse.csr_array) -> None:
        self._tape, self._width = tape, len(inputs)
        # The pairs of the symbol `s` are `_count[s]` neighbours from `_first[s]` on.
        self._first, self._count = np.zeros((2, tape.size), np.int64)
        self._first[inputs], self._count[inputs] = np.arange(len(inputs)), 1
        self._input = np.arange(len(inputs))
        self._steps = []
        for layer in tape.layers:
            argument, column, gather = self._through(layer.arguments)
            owner, column, scatter = self._merged(argument // layer.arity, column)
            self._count[layer.symbols] = count = np.bincount(owner, minlength=len(layer.symbols))
            self._first[layer.symbols] = len(self._input) + np.cumsum(count) - count
            self._input = np.append(self._input, column)
            if len(column):
                self._steps.append((layer, gather, argument, scatter))
        self.rows, self.columns, self._gather = self._through(forms)

    @np.errstate(all="ignore")
    def __call__(self, values: Floats) -> Floats:
        """[entry, outcome], from an evaluated tape's [symbol, outcome]."""
        slopes = np.ones((len(self._input), values.shape[1]))
        for layer, gather, argument, scatter in self._steps:
            known = gather.shape[1]
            inner = gather @ slopes[:known]
            outer = layer.derivatives(layer.inputs(values)).reshape(-1, values.shape[1])[argument]
            chained = np.where((inner == 0) | (outer == 0), 0.0, inner * outer)
            slopes[known : known + scatter.shape[0]] = scatter @ chained
        return self._gather @ slopes

    def curved_terms(self) -> sparse.csr_array:
        """A row for each symbol that has a second derivative, marking the inputs that it reads."""
        curved = np.zeros(self._tape.size, bool)
        for layer in self._tape.layers:
            if layer.op != Op.MAX:
                moving = reads(layer.arguments, self._count > 0).reshape(-1, layer.arity)
                curved[layer.symbols] = moving.all(axis=1)
        picked = sparse.eye_array(len(curved), format="csr")[np.flatnonzero(curved)]
        rows, columns, _ = self._through(picked)
        shape = (picked.shape[0], self._width)
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)

    def _through(self, forms: sparse.csr_array) -> tuple[Ints, Ints, sparse.csr_array]:
        """The forms' own pairs, and the matrix that gives their slopes from the symbols'."""
        count = self._count[forms.indices]
        term = np.repeat(np.arange(len(count)), count)
        pair = (self._first[forms.indices] - np.cumsum(count) + count)[term] + np.arange(len(term))
        form = np.repeat(np.arange(forms.shape[0]), np.diff(forms.indptr))[term]
        rows, columns, adding = self._merged(form, self._input[pair])
        shape = (len(term), len(self._input))
        picking = sparse.csr_array((forms.data[term], pair, np.arange(len(term) + 1)), shape)
        return rows, columns, adding @ picking

    def _merged(self, rows: Ints, columns: Ints) -> tuple[Ints, Ints, sparse.csr_array]:
        """The distinct pairs in order, and the matrix that adds up their repeats."""
        width, count = max(self._width, 1), len(rows)
        keys, place = np.unique(rows * width + columns, return_inverse=True)
        adding = sparse.csr_array((np.ones(count), (place, np.arange(count))), (len(keys), count))
        return keys // width, keys % width, adding
