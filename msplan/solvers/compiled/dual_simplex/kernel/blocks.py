"""Sorts the pool's rows into the screen's blocks as they arrive, like with like.

A block is `BLOCK` intercepts and then as many coefficients for each column. A row that has a slot,
and an empty lane, have the intercept minus infinity. Summaries lie side by side, `BLOCK` at a time:
the greatest excess and then, for each column, the anchor and the lowest and highest coefficient.
"""

from math import inf

from numpy import float32

from msplan.solvers.compiled.dual_simplex.workspace import SimplexWorkspace
from msplan.solvers.compiled.jit.memory import BLOCK, Singles
from msplan.solvers.compiled.jit.simd import compiled, larger, load, spread, store

ANCHOR, LOW, HIGH = BLOCK, 2 * BLOCK, 3 * BLOCK
PART = 3 * BLOCK


@compiled
def block_at(w: SimplexWorkspace, block: int) -> Singles:
    return w.screen + block * BLOCK * (w.lazy_width + 1)


@compiled
def summary_at(w: SimplexWorkspace, block: int) -> Singles:
    return w.summaries + block // BLOCK * (BLOCK + PART * w.lazy_width) + block % BLOCK


@compiled
def hide(w: SimplexWorkspace, row: int) -> None:
    place = w.screen_place[row]
    block_at(w, place // BLOCK)[place % BLOCK] = -inf


@compiled
def show(w: SimplexWorkspace, row: int) -> None:
    place = w.screen_place[row]
    block_at(w, place // BLOCK)[place % BLOCK] = w.pool_intercepts[row]
    summary_at(w, place // BLOCK)[0] = inf


@compiled
def screen_new_rows(w: SimplexWorkspace) -> None:
    if w.screen_count == 0:
        w.blocks = 1
        _empty(w, 0)
    for row in range(w.screen_count, w.pool_count):
        coefficients = w.pool_coefficients + row * w.lazy_width
        roundings = 3
        for k in range(w.lazy_width):
            roundings += coefficients[k] != 0
        for k in range(w.lazy_width):
            w.lazy_error[k] = max(w.lazy_error[k], roundings * abs(coefficients[k]))
            w.lazy_largest[k] = max(w.lazy_largest[k], abs(coefficients[k]))
            w.screen_point[k] = coefficients[k]
        block = _nearest_block(w) if w.blocks > 1 else 0
        _put(w, row, block)
        if w.block_size[block] == BLOCK:
            _split(w, block)
    w.screen_count = w.pool_count
    for slot in range(w.own_rows, w.rows):
        hide(w, w.slot_holds[slot])


@compiled
def _empty(w: SimplexWorkspace, block: int) -> None:
    if block % BLOCK == 0 and w.block_size[block] == 0:
        store(summary_at(w, block), 0, spread(float32(-inf)))  # For the blocks yet to come.
    w.block_size[block] = 0
    store(block_at(w, block), 0, spread(float32(-inf)))
    summary = summary_at(w, block)
    for k in range(w.lazy_width):
        summary[k * PART + LOW], summary[k * PART + HIGH] = inf, -inf


@compiled
def _put(w: SimplexWorkspace, row: int, block: int) -> None:
    lane, summary = w.block_size[block], summary_at(w, block)
    w.block_size[block] += 1
    w.screen_place[row], w.screen_rows[block * BLOCK + lane] = block * BLOCK + lane, row
    for k in range(w.lazy_width):
        coefficient = w.pool_coefficients[row * w.lazy_width + k]
        block_at(w, block)[(k + 1) * BLOCK + lane] = coefficient
        summary[k * PART + LOW] = min(summary[k * PART + LOW], coefficient)
        summary[k * PART + HIGH] = max(summary[k * PART + HIGH], coefficient)
    show(w, row)


@compiled
def _nearest_block(w: SimplexWorkspace) -> int:
    """The block whose farthest corner is nearest to the coefficients in `screen_point`."""
    best, nearest = 0, inf
    for first in range(0, w.blocks, BLOCK):
        summary, distance = summary_at(w, first), spread(float32(0))
        for k in range(w.lazy_width):
            own = spread(w.screen_point[k])
            below, above = own - load(summary, k * PART + LOW), load(summary, k * PART + HIGH) - own
            gap = larger(below - above, above - below)
            distance += gap * float32(1 / max(w.lazy_largest[k], 1e-30))
        store(w.block_bounds, 0, distance)
        for lane in range(min(w.blocks - first, BLOCK)):
            if w.block_bounds[lane] < nearest:
                best, nearest = first + lane, w.block_bounds[lane]
    return best


@compiled
def _split(w: SimplexWorkspace, block: int) -> None:
    """Moves to a new block the upper half of the rows, by the coefficient that varies most."""
    summary, widest, most = summary_at(w, block), 0, 0.0
    for k in range(w.lazy_width):
        width = summary[k * PART + HIGH] - summary[k * PART + LOW]
        if width > most * w.lazy_largest[k]:
            widest, most = k, width / w.lazy_largest[k]
    keys, upper_half = block_at(w, block) + (widest + 1) * BLOCK, 0
    for _ in range(BLOCK // 2):
        highest = -1
        for lane in range(BLOCK):
            if not upper_half >> lane & 1 and (highest < 0 or keys[lane] > keys[highest]):
                highest = lane
        upper_half |= 1 << highest

    new = w.blocks
    w.blocks += 1
    _empty(w, block)
    _empty(w, new)
    for lane in range(BLOCK):
        _put(w, w.screen_rows[block * BLOCK + lane], new if upper_half >> lane & 1 else block)
