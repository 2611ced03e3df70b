"""Which way a problem pushes each symbol: the composition rules of convex analysis, top down.

The cost and every `<=` row push their terms down. A rising function passes that push on to its
argument, and a falling one reverses it. A problem is convex if only convex functions are pushed
down and only concave ones up. A maximum that is only pushed down can become a variable.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from msplan.arrays import Bools
from msplan.lowering.intervals import Range, argument_ranges
from msplan.model.pushes import Pushes
from msplan.model.tape import Layer, Op, Tape, reads


@dataclass(frozen=True)
class Directions:
    down: Bools
    up: Bools
    against_curvature: Bools


def directions(
    tape: Tape, ranges: Range, decided: Bools, forms: sparse.csr_array, down: Bools, up: Bools
) -> Directions:
    """`down` and `up` say how each of `forms` is pushed; `decided` marks what is not data."""
    pushed, against_curvature = Pushes.none(tape.size), np.zeros(tape.size, bool)
    pushed.add(forms, down, up)
    for layer in reversed(tape.layers):
        live = decided[layer.symbols]
        down, up = pushed.down[layer.symbols] & live, pushed.up[layer.symbols] & live
        rising, falling, convex, concave = _shape(layer, ranges, decided)
        if layer.op == Op.POWER:
            norms = is_norm(layer, tape, ranges, decided)
            convex, concave = convex | norms, concave & ~norms
        against_curvature[layer.symbols] = (down & ~convex) | (up & ~concave)
        pushed.through(layer, down, up, rising, falling)
    return Directions(pushed.down, pushed.up, against_curvature)


def is_norm(layer: Layer, tape: Tape, ranges: Range, decided: Bools) -> Bools:
    """Roots of sums of squares and of data, none of them negative. Such a root is convex in the
    squares' bases, and grows with their sizes just as the squares do."""
    forms = layer.arguments
    is_square = (tape.ops == Op.POWER) & (tape.exponent == 2)
    is_term = is_square | (~decided & (ranges.low >= 0))
    others = np.append(0, np.cumsum(~is_term[forms.indices] | (forms.data < 0)))[forms.indptr]
    return (layer.exponent == 0.5) & (np.diff(others) == 0)


def _shape(layer: Layer, ranges: Range, decided: Bools) -> tuple[Bools, Bools, Bools, Bools]:
    """Rising and falling, as [symbol, argument]; convex and concave, for each symbol."""
    low, high = argument_ranges(layer, ranges)
    always, never = np.ones(low.shape, bool), np.zeros(low.shape, bool)
    if layer.op in (Op.EXP, Op.MAX):
        return always, never, always[:, 0], never[:, 0]
    if layer.op == Op.LOG:
        return always, never, never[:, 0], always[:, 0]
    if layer.op == Op.PRODUCT:
        held = reads(layer.arguments, decided)
        linear = ~(held[0::2] & held[1::2])
        scaling = linear[:, None]
        return scaling & (low[:, ::-1] >= 0), scaling & (high[:, ::-1] <= 0), linear, linear
    if layer.op != Op.POWER:
        return never, never, never[:, 0], never[:, 0]
    power = layer.exponent[:, None]
    even, odd, fractional = power % 2 == 0, power % 2 == 1, power % 1 != 0
    above, below, root = low >= 0, high <= 0, (power > 0) & (power < 1)
    right_branch = above | fractional
    rising = np.where(power > 0, odd | root | above, even & below & ~above)
    falling = np.where(power > 0, even & below, right_branch | (odd & below))
    convex = (right_branch & ~root) | (even & ((power > 0) | below))
    concave = root | (odd & below & ~above)
    return rising, falling, convex[:, 0], concave[:, 0]
