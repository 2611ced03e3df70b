"""The range of each symbol on a tape, by interval arithmetic."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.model.forms import ONE, Forms
from msplan.model.tape import Layer, Op, Tape


class Range(NamedTuple):
    low: Floats
    high: Floats


def range_of(forms: sparse.csr_array, symbols: Range) -> Range:
    rising = forms.data > 0
    low, high = symbols.low[forms.indices], symbols.high[forms.indices]
    row = np.repeat(np.arange(forms.shape[0]), np.diff(forms.indptr))
    with np.errstate(all="ignore"):
        least, most = (
            np.bincount(row, _times(forms.data, np.where(rising, one, other)), forms.shape[0])
            for one, other in ((low, high), (high, low))
        )
    return _defined(least.astype(float), most.astype(float))


def ranges(tape: Tape, inputs: Range) -> Range:
    """Every symbol's range. Where `inputs` limits a computed symbol, that limit is kept too."""
    known = Range(inputs.low.copy(), inputs.high.copy())
    known.low[ONE] = known.high[ONE] = 1.0
    for layer in tape.layers:
        with np.errstate(all="ignore"):
            low, high = _defined(*_image(layer, argument_ranges(layer, known), known))
        known.low[layer.symbols] = np.maximum(low, known.low[layer.symbols])
        known.high[layer.symbols] = np.minimum(high, known.high[layer.symbols])
    return known


def argument_ranges(layer: Layer, symbols: Range) -> Range:
    """As [symbol, argument]."""
    return Range(*(side.reshape(-1, layer.arity) for side in range_of(layer.arguments, symbols)))


def _image(layer: Layer, arguments: Range, symbols: Range) -> tuple[Floats, Floats]:
    low, high = arguments
    if layer.op == Op.MAX:
        # A maximum is at least its arguments' mean, which is how abs is known to be at least 0.
        sums = Forms.of_matrix(layer.arguments).summed(layer.arity, len(low))
        mean = range_of(sums.matrix(len(symbols.low)), symbols).low / layer.arity
        return np.maximum(low.max(axis=1), mean), high.max(axis=1)
    if layer.op == Op.PRODUCT:
        corners = [_times(one[:, 0], other[:, 1]) for one in arguments for other in arguments]
        return np.min(corners, axis=0), np.max(corners, axis=0)
    low, high = low[:, 0], high[:, 0]
    if layer.op == Op.EXP:
        return np.exp(low), np.exp(high)
    if layer.op == Op.LOG:
        return np.log(np.maximum(low, 0)), np.log(high)
    if layer.op == Op.POWER:
        return _power(low, high, layer.exponent)
    return np.full(len(low), -1.0), np.full(len(low), 1.0)


def _power(low: Floats, high: Floats, exponent: Floats) -> tuple[Floats, Floats]:
    low = np.where(exponent % 1 == 0, low, np.maximum(low, 0)) + 0.0  # Adding 0.0 clears a -0.0.
    ends = np.stack([low**exponent, high**exponent])
    least, most = ends.min(axis=0), ends.max(axis=0)
    through_zero = (low < 0) & (high >= 0)
    even = exponent % 2 == 0
    least = np.where(through_zero & even, 0.0, least)
    pole = through_zero & (exponent < 0)
    return np.where(pole & ~even, -np.inf, least), np.where(pole, np.inf, most)


def _times(one: Floats, other: Floats) -> Floats:
    return np.where((one == 0) | (other == 0), 0.0, one * other)


def _defined(low: Floats, high: Floats) -> Range:
    return Range(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high))
