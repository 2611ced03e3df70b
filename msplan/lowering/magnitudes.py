"""The likely size of every variable and cost, read from the model's data before any solve.

A row's terms are about as large as each other, so sizes spread from the data through the rows.
Data that forces a size, such as a demand, is believed before data that only permits one, such as a
capacity, which may be a big M. Too small an estimate costs little, and too large a one costs
digits, so every choice leans low.

Sizes are base-2 logarithms, and -inf where unknown. Rescaling a variable or a row by a power of two
shifts its size by just that much, and changes no other.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msplan import deadline
from msplan.arrays import Bools, Floats, Ints
from msplan.lowering.whole_tape import WholeTape
from msplan.model.tape import Layer, Op

_STEPS = 16  # To a bit. On this grid, sums of logarithms are exact.
_SLACK = 10  # Bits by which a limit is taken to exceed what it limits.
_OUTLIER = 30  # Bits below the median at which a size is taken for a rounding residue.
_REPAIR = 12  # After one pass, only a rise by this many bits is taken, so that sizes do not creep.
_MOST_PASSES = 8
_MOST_HOPS = 32  # From row to row. Each costs a pass over the model, and a chain may be long.


def size_of(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.rint(_STEPS * np.log2(np.abs(values))) / _STEPS


class Terms(NamedTuple):
    """The terms of some forms that hold decisions. `data` is the size of the rest of each form."""

    forms: Ints
    symbols: Ints
    coefficients: Floats
    data: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array, whole: WholeTape) -> "Terms":
        forms = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        kept = whole.decided[matrix.indices] & (matrix.data != 0)
        data = size_of(matrix @ whole.extreme_data).max(axis=1)
        return cls(forms[kept], matrix.indices[kept], size_of(matrix.data[kept]), data)

    @property
    def counts(self) -> Ints:
        return np.bincount(self.forms, minlength=len(self.data))

    def sizes(self, symbols: Floats) -> Floats:
        return self.coefficients + symbols[self.symbols]

    def largest(self, symbols: Floats) -> Floats:
        """Each form's largest term."""
        largest = np.full(len(self.data), -np.inf)
        np.maximum.at(largest, self.forms, self.sizes(symbols))
        return largest

    def implied(self, forms: Floats) -> tuple[Ints, Floats]:
        """Symbols, and the size at which each would fill a form that it is in."""
        sizes = forms[self.forms] - self.coefficients
        known = np.isfinite(sizes)
        return self.symbols[known], sizes[known]


class Magnitudes:
    """`symbols` has each symbol's size, and `cost_terms` those of the terms of all costs.

    Symbols with the same number in `unknown_of` get one size, as a state must in all stages.
    `initial` has the symbols that start from given values, and those values.
    """

    def __init__(self, whole: WholeTape, unknown_of: Ints, initial: tuple[Ints, Floats]) -> None:
        self._whole, self._unknown_of = whole, unknown_of
        self._count = int(unknown_of.max()) + 1
        self._is_input = whole.decided & (whole.tape.arity == 0)
        self._initial = initial[0], size_of(initial[1])
        self.rows, self._costs = Terms.of(whole.rows, whole), Terms.of(whole.costs, whole)
        self.layers = [
            (layer, Terms.of(layer.arguments, whole))
            for layer in whole.tape.layers
            if whole.decided[layer.symbols].any()
        ]
        self._read_limits()
        self.symbols = self._upward(self._refined(self._seeded()))[0]
        self.cost_terms = self._known_cost_terms(self.symbols)

    def _read_limits(self) -> None:
        """Bounds, with the rows that only bound one variable; and the rows' data, by its kind."""
        whole, rows = self._whole, self.rows
        data = whole.rows @ whole.extreme_data
        lower, upper = whole.lower.copy(), whole.upper.copy()
        for side, own, extreme in ((lower, False, np.min), (upper, True, np.max)):
            at = whole.limit_is_upper == own
            side[whole.limit_symbols[at]] = extreme(data[whole.limit_rows[at]], axis=1)
        is_bound = (rows.counts == 1) & (whole.capped != whole.floored)
        is_bound[rows.forms[~self._is_input[rows.symbols]]] = False
        bounds = np.flatnonzero(is_bound)
        symbols = rows.symbols[is_bound[rows.forms]]
        factors = (whole.rows @ self._is_input.astype(float))[bounds]
        ends, is_upper = -data[bounds] / factors[:, None], whole.capped[bounds] == (factors > 0)
        np.minimum.at(upper, symbols[is_upper], ends[is_upper].max(axis=1))
        np.maximum.at(lower, symbols[~is_upper], ends[~is_upper].min(axis=1))

        widest = size_of(np.maximum(np.abs(lower), np.abs(upper)))
        is_variable = whole.tape.ops == Op.VARIABLE
        self._most = self._by_unknown(np.where(is_variable, widest, -np.inf))
        self._most[self._most == -np.inf] = np.inf
        least = size_of(np.clip(0.0, lower, upper))
        self._least = self._by_unknown(np.where(whole.integer, np.maximum(least, 0), least))
        permitted = np.nan_to_num(np.maximum(-lower, 0), posinf=0), np.nan_to_num(upper, posinf=0)
        self._bounds = size_of(np.maximum(*permitted)) - _SLACK

        self._is_balance = (whole.capped | whole.floored) & ~is_bound
        forces = (whole.capped & (data.max(axis=1) > 0)) | (whole.floored & (data.min(axis=1) < 0))
        self._forcing = np.where(forces, rows.data, -np.inf)

    def _by_unknown(self, sizes: Floats) -> Floats:
        largest = np.full(self._count, -np.inf)
        np.maximum.at(largest, self._unknown_of, sizes)
        return largest

    def _seeded(self) -> Floats:
        """Spread from each kind of evidence in turn, to what the better kinds did not reach."""
        sizes = np.full(self._count, -np.inf)
        wanted = self._unknown_of[self._is_input]
        for evidence in self._evidence():
            for _ in range(_MOST_HOPS):
                if not np.isinf(sizes[wanted]).any():
                    return sizes
                implied = self._implied(sizes, *evidence)
                if not (new := np.isinf(sizes) & np.isfinite(implied)).any():
                    break
                sizes[new] = implied[new]
        return sizes

    def _evidence(self) -> Iterator[tuple[Floats, bool, bool, bool]]:
        """The sizes given to rows; and whether functions' data, bounds and costs count."""
        yield self._forcing, False, False, False
        yield self._forcing, True, False, False
        yield self.rows.data - _SLACK, True, False, False
        by_bounds = consensus(self.rows.forms, self.rows.sizes(self._bounds), len(self._forcing))
        yield by_bounds, True, False, False
        yield self._forcing, True, True, False
        yield self._forcing, True, True, True

    def _refined(self, sizes: Floats) -> Floats:
        """The first size to reach a variable may come from a row's small data, so hear them all."""
        for number in range(_MOST_PASSES):
            implied = self._implied(sizes, self._forcing, False, False, False)
            if not (rises := implied > sizes + (_REPAIR if number else 0)).any():
                break
            sizes = np.where(rises, implied, sizes)
        return sizes

    def _implied(
        self, known: Floats, given: Floats, by_functions: bool, by_bounds: bool, by_costs: bool
    ) -> Floats:
        """For each unknown, the consensus of the forms that it is in."""
        deadline.check()
        sizes, arguments = self._upward(known)
        rows = np.where(self._is_balance, np.maximum(self.rows.largest(sizes), given), -np.inf)
        found = [self.rows.implied(rows), self._initial]
        if by_bounds:
            found.append((np.arange(len(sizes)), self._bounds))
        if by_costs and len(terms := self._known_cost_terms(sizes)):
            found.append(self._costs.implied(np.full(len(self._costs.data), np.median(terms))))
        for (layer, inner), own in zip(self.layers[::-1], arguments[::-1], strict=True):
            place = np.full(len(sizes), -1)
            place[layer.symbols] = np.arange(len(layer.symbols))
            symbols, implied = map(np.concatenate, zip(*found, strict=True))
            room = consensus(place[symbols], implied, len(layer.symbols))
            found.append(inner.implied(_preimage(layer, inner, room, own, by_functions)))
        symbols, implied = map(np.concatenate, zip(*found, strict=True))
        unknowns = np.where(self._is_input[symbols], self._unknown_of[symbols], -1)
        agreed = consensus(unknowns, implied, self._count)
        return np.where(
            agreed > -np.inf, np.maximum(np.minimum(agreed, self._most), self._least), agreed
        )

    def _upward(self, known: Floats) -> tuple[Floats, list[Floats]]:
        """Each symbol's size, and for each layer its arguments' as [symbol, argument]."""
        sizes, arguments = np.where(self._is_input, known[self._unknown_of], -np.inf), []
        for layer, terms in self.layers:
            own = terms.largest(sizes)
            if layer.op != Op.MAX:
                is_known: Bools = (own > -np.inf) | (terms.counts == 0)
                own = np.where(is_known, np.maximum(own, terms.data), own)
            arguments.append(own.reshape(-1, layer.arity))
            sizes[layer.symbols] = image(layer, arguments[-1])
        return sizes, arguments

    def _known_cost_terms(self, sizes: Floats) -> Floats:
        terms = self._costs.sizes(sizes)
        return terms[np.isfinite(terms)]


def image(layer: Layer, arguments: Floats) -> Floats:
    """The sizes of a layer's symbols, from those of their arguments."""
    if layer.op == Op.MAX:
        return arguments.max(axis=1)
    if layer.op == Op.PRODUCT:
        return arguments.sum(axis=1)
    if layer.op == Op.POWER:
        return np.where(arguments[:, 0] > -np.inf, layer.exponent * arguments[:, 0], -np.inf)
    return np.zeros(len(arguments))


def _preimage(layer: Layer, terms: Terms, room: Floats, own: Floats, by_data: bool) -> Floats:
    """The arguments' sizes that give their symbols the size `room`; or else their `own`."""
    with np.errstate(invalid="ignore"):
        if layer.op == Op.MAX:
            sizes = np.repeat(room, layer.arity)
        elif layer.op == Op.PRODUCT:
            sizes = (room[:, None] - own[:, ::-1]).ravel()
        else:
            sizes = room / layer.exponent if layer.op == Op.POWER else room * np.nan
    # An argument that is one term says nothing of that term's size.
    others = np.where((terms.counts > 1) | (terms.data > -np.inf), own.ravel(), -np.inf)
    if by_data:
        others = np.maximum(others, terms.data - (_SLACK if layer.op == Op.MAX else 0))
        if layer.op in (Op.EXP, Op.SIN, Op.COS):
            others = np.maximum(others, 0.0)
    return np.where(np.isfinite(sizes), sizes, others)


def consensus(owners: Ints, sizes: Floats, count: int) -> Floats:
    """The lower quartile of each owner's sizes, less any far below their median.

    Where the two middle sizes differ that much, the one nearer to the user's own unit is believed.
    """
    kept = np.isfinite(sizes) & (owners >= 0)
    middle, span = 2**15, 2**16

    def keys_of(owners: Ints, sizes: Floats) -> Ints:
        steps = np.rint(_STEPS * sizes).clip(1 - middle, middle - 1).astype(np.int64)
        return owners.astype(np.int64) * span + middle + steps

    keys = np.sort(keys_of(owners[kept], sizes[kept]))
    ordered = (keys % span - middle) / _STEPS
    counts = np.bincount(owners[kept], minlength=count)
    heard = np.flatnonzero(counts)
    last = np.cumsum(counts)[heard] - 1
    first = last + 1 - counts[heard]
    median = np.clip(0.0, ordered[(first + last) // 2], ordered[(first + last + 1) // 2])
    first = np.searchsorted(keys, keys_of(heard, median - _OUTLIER))
    agreed = np.full(count, -np.inf)
    agreed[heard] = ordered[first + (last - first) // 4]
    return agreed
