"""Affine forms over a stage's symbols, light enough to make one for each Python operator."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints

ONE = 0  # The symbol whose value is always 1, so that a constant is a coefficient like any other.
MOST_SHORT_TERMS = 64  # Up to about this many terms, Python's loops are quicker than numpy's calls.


class Forms(NamedTuple):
    """Rows of coefficients in CSR layout, with no width: a stage gains symbols as it is written."""

    pointers: Ints
    symbols: Ints
    coefficients: Floats

    @classmethod
    def of_symbols(cls, first: int, count: int) -> "Forms":
        return cls(np.arange(count + 1), np.arange(first, first + count), np.ones(count))

    @classmethod
    def of_numbers(cls, numbers: Floats) -> "Forms":
        return cls(np.arange(numbers.size + 1), np.full(numbers.size, ONE), numbers.flatten())

    @classmethod
    def of_matrix(cls, matrix: sparse.csr_array) -> "Forms":
        return cls(matrix.indptr, matrix.indices, matrix.data)

    @property
    def size(self) -> int:
        return len(self.pointers) - 1

    @property
    def lengths(self) -> Ints:
        return self.pointers[1:] - self.pointers[:-1]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.coefficients).all())

    def matrix(self, width: int) -> sparse.csr_array:
        """A tidy copy: no repeated symbols and no zeros."""
        arrays = (self.coefficients, self.symbols, self.pointers)
        matrix = sparse.csr_array(arrays, shape=(self.size, width), copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def take(self, rows: Ints) -> "Forms":
        if len(rows) == 1:
            start, stop = self.pointers[rows[0]], self.pointers[rows[0] + 1]
            span = slice(start, stop)
            return Forms(np.array([0, stop - start]), self.symbols[span], self.coefficients[span])
        starts = self.pointers[rows]
        lengths = self.pointers[rows + 1] - starts
        pointers = _pointers(lengths)
        entries = (starts - pointers[:-1]).repeat(lengths) + np.arange(pointers[-1])
        return Forms(pointers, self.symbols[entries], self.coefficients[entries])

    def scaled(self, factors: Floats) -> "Forms":
        """Each row times its factor, or all times a single one."""
        each = factors if len(factors) == 1 else factors.repeat(self.lengths)
        return Forms(self.pointers, self.symbols, self.coefficients * each)

    def mapped(self, matrix: "sparse.csr_array | Forms") -> "Forms":
        """`matrix @ self`."""
        pointers, rows, weights = matrix if isinstance(matrix, Forms) else Forms.of_matrix(matrix)
        gathered = self.take(rows).scaled(weights)
        return Forms(gathered.pointers[pointers], gathered.symbols, gathered.coefficients).merged()

    def summed(self, run: int, count: int) -> "Forms":
        """The sums of `count` runs of `run` neighbouring rows."""
        return self._replace(pointers=self.pointers[run * np.arange(count + 1)]).merged()

    def merged(self) -> "Forms":
        """With each row's repeated symbols added up."""
        if len(self.symbols) <= 1:
            return self
        width = int(self.symbols.max()) + 1
        row_keys = np.arange(0, (self.size + 1) * width, width)
        keys = row_keys[:-1].repeat(self.lengths) + self.symbols
        return _of_entries(keys, self.coefficients, row_keys)

    def equals(self, other: "Forms") -> bool:
        return all(map(np.array_equal, self, other))


class ShortForm(NamedTuple):
    """One form of few terms, in Python's own numbers. It computes just what `Forms` does."""

    symbols: tuple[int, ...]
    coefficients: tuple[float, ...]

    @property
    def size(self) -> int:
        return 1

    @property
    def is_finite(self) -> bool:
        return all(map(math.isfinite, self.coefficients))

    @property
    def forms(self) -> Forms:
        symbols, coefficients = np.array(self.symbols, np.int64), np.array(self.coefficients, float)
        return Forms(np.array([0, len(symbols)]), symbols, coefficients)

    def scaled(self, factor: float) -> "ShortForm":
        return ShortForm(self.symbols, tuple([x * factor for x in self.coefficients]))


def added_short(parts: Sequence[ShortForm]) -> ShortForm:
    total: dict[int, float] = {}
    repeats: dict[int, list[float]] = {}
    for symbols, coefficients in parts:
        for symbol, coefficient in zip(symbols, coefficients, strict=True):
            if symbol in total:
                repeats.setdefault(symbol, [total[symbol]]).append(coefficient)
            total[symbol] = coefficient
    for symbol, terms in repeats.items():  # In numpy's order, to round as `added` does.
        total[symbol] = np.add.reduceat(terms, [0]).item() if terms[2:] else terms[0] + terms[1]
    kept = sorted(total)
    if 0 in total.values() and (repeats or len(kept) > 1):
        kept = [symbol for symbol in kept if total[symbol]]
    return ShortForm(tuple(kept), tuple(map(total.__getitem__, kept)))


def stacked(parts: Sequence[Forms]) -> Forms:
    return Forms(
        _pointers(np.concatenate([np.empty(0, np.int64), *(part.lengths for part in parts)])),
        np.concatenate([np.empty(0, np.int64), *(part.symbols for part in parts)]),
        np.concatenate([np.empty(0), *(part.coefficients for part in parts)]),
    )


def interleaved(parts: Sequence[Forms]) -> Forms:
    """Row 0 of each part, then row 1 of each, and so on."""
    size = parts[0].size
    return stacked(parts).take(np.arange(size * len(parts)).reshape(len(parts), size).T.ravel())


def added(parts: Sequence[Forms]) -> Forms:
    symbols = np.concatenate([part.symbols for part in parts])
    if len(symbols) <= 1:
        return interleaved(parts).summed(len(parts), parts[0].size)
    width = int(symbols.max()) + 1
    row_keys = np.arange(0, (parts[0].size + 1) * width, width)
    pointers = np.array([part.pointers for part in parts])
    lengths = (pointers[:, 1:] - pointers[:, :-1]).ravel()
    keys = row_keys[None, :-1].repeat(len(parts), axis=0).repeat(lengths) + symbols
    return _of_entries(keys, np.concatenate([part.coefficients for part in parts]), row_keys)


def _of_entries(keys: Ints, coefficients: Floats, row_keys: Ints) -> Forms:
    """An entry's key is its row's key plus its symbol. Those with equal keys are added up."""
    order = keys.argsort(kind="stable")
    keys, coefficients = keys[order], coefficients[order]
    if not (differs := keys[1:] != keys[:-1]).all():
        starts = np.concatenate([[True], differs]).nonzero()[0]
        keys, coefficients = keys[starts], np.add.reduceat(coefficients, starts)
    if not coefficients.all():
        keys, coefficients = keys[coefficients != 0], coefficients[coefficients != 0]
    return Forms(keys.searchsorted(row_keys), keys % row_keys[1], coefficients)


def _pointers(lengths: Ints) -> Ints:
    pointers = np.zeros(len(lengths) + 1, np.int64)
    lengths.cumsum(out=pointers[1:])
    return pointers
