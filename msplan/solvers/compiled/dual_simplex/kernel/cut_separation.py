"""Finds a lazy row that a point breaks badly, without reading most of the pool.

A single-precision copy of the pool is kept in blocks of rows with like coefficients. Each block
has a summary: its greatest excess at the point where it was last read, and the range of each
coefficient. That bounds its excess at any other point, so most blocks are cleared unread. A margin
covers all rounding, and a row within the margin is worked out in double precision.
"""

from math import inf
from typing import Any

from numpy import float32

from msplan.solvers.compiled.dual_simplex.kernel.blocks import (
    ANCHOR,
    HIGH,
    LOW,
    PART,
    block_at,
    summary_at,
)
from msplan.solvers.compiled.dual_simplex.workspace import SimplexWorkspace
from msplan.solvers.compiled.jit.memory import BLOCK, SIMD_WIDTH
from msplan.solvers.compiled.jit.simd import (
    bits,
    compiled,
    greatest,
    larger,
    load,
    lowest_bit,
    magnitude,
    smaller,
    spread,
    store,
    total,
)

BROKEN = 1e-10  # As a share of the row's terms.
SINGLE_ROUNDING = 2.0**-24
SINGLE_RANGE = 1e30
CLEARLY = 1.2


@compiled
def broken_row(w: SimplexWorkspace) -> int:
    """Or -1 if the present point keeps to every row of the pool that has no slot."""
    if w.pool_count == w.rows - w.own_rows:
        return -1
    size = row_error = 0.0
    for k in range(w.lazy_width):
        j = w.lazy_columns[k]
        value = w.value[w.position[j]] if w.position[j] >= 0 else w.x[j]
        w.screen_point[k] = w.lazy_point[k] = value * w.scale[j]
        size += abs(w.lazy_point[k]) * w.lazy_largest[k]
        row_error += abs(w.lazy_point[k]) * w.lazy_error[k]
    if w.in_phase_one or not size < SINGLE_RANGE:
        return _most_broken_unscreened(w)
    # A row that is close to binding has a intercept no larger than its terms.
    block_margin = 4 * (w.lazy_width + 4) * SINGLE_ROUNDING * size
    return _broken_by_screen(w, 2 * SINGLE_ROUNDING * row_error + BROKEN, block_margin)


@compiled
def _broken_by_screen(w: SimplexWorkspace, margin: float, block_margin: float) -> int:
    """Reads the likeliest block, and then those that could clearly beat the best row found."""
    best, most, threshold = -1, 0.0, -block_margin
    block, start = _bound_blocks(w, threshold), 0
    while block >= 0:
        w.block_bounds[block] = -inf
        excess = _read_block(w, block)
        top, rows = greatest(excess), w.screen_rows + block * BLOCK
        summary_at(w, block)[0] = top + block_margin
        if top > max(most, margin):
            best, most, threshold = (
                rows[lowest_bit(bits(spread(top) <= excess))],
                top,
                CLEARLY * top,
            )
        elif top > -margin and most <= margin:
            close = bits(excess > float32(-margin))
            while close:
                row = rows[lowest_bit(close)]
                close &= close - 1
                breach = _breach(w, row)
                if breach > most:
                    best, most = row, breach
        block = start = _next_suspect(w, start, threshold)
    return best


@compiled
def _bound_blocks(w: SimplexWorkspace, threshold: float) -> int:
    """Fills `block_bounds`. Returns the block with the highest, or -1 if that is too low."""
    highest = spread(float32(-inf))
    for first in range(0, w.blocks, BLOCK):
        summary = summary_at(w, first)
        bound = load(summary, 0)
        for k in range(w.lazy_width):
            moved = spread(w.screen_point[k]) - load(summary, k * PART + ANCHOR)
            low, high = load(summary, k * PART + LOW), load(summary, k * PART + HIGH)
            bound -= smaller(low * moved, high * moved)
        highest = larger(store(w.block_bounds, first, bound), highest)
    top = greatest(highest)
    return _next_suspect(w, 0, top) if top >= threshold else -1


@compiled
def _next_suspect(w: SimplexWorkspace, start: int, threshold: float) -> int:
    for first in range(start & -BLOCK, w.blocks, BLOCK):
        lanes = bits(spread(float32(threshold)) <= load(w.block_bounds, first))
        if lanes != 0:
            return first + lowest_bit(lanes)
    return -1


@compiled
def _read_block(w: SimplexWorkspace, block: int) -> Any:
    """The excess of each of its rows at the present point, which becomes the block's anchor."""
    numbers, summary = block_at(w, block), summary_at(w, block)
    excess = load(numbers, 0)
    for k in range(w.lazy_width):
        summary[k * PART + ANCHOR] = value = w.screen_point[k]
        excess -= load(numbers, (k + 1) * BLOCK) * value
    w.blocks_read += 1
    return excess


@compiled
def _most_broken_unscreened(w: SimplexWorkspace) -> int:
    best, most = -1, 0.0
    for row in range(w.pool_count):
        place = w.screen_place[row]
        if block_at(w, place // BLOCK)[place % BLOCK] > -inf:
            breach = _breach(w, row)
            if breach > most:
                best, most = row, breach
    return best


@compiled
def _breach(w: SimplexWorkspace, row: int) -> float:
    """By how much the point breaks a row, if that is beyond the tolerance."""
    coefficients, point, width = (
        w.pool_coefficients + row * w.lazy_width,
        w.lazy_point,
        w.lazy_width,
    )
    terms, sizes, whole = spread(0.0), spread(0.0), width & -SIMD_WIDTH
    for k in range(0, whole, SIMD_WIDTH):
        products = load(coefficients, k) * load(point, k)
        terms += products
        sizes += magnitude(products)
    excess, size = (
        (0.0 if w.in_phase_one else w.pool_intercepts[row]) - total(terms),
        1 + total(sizes),
    )
    for k in range(whole, width):
        excess -= coefficients[k] * point[k]
        size += abs(coefficients[k] * point[k])
    return excess if excess > BROKEN * size else 0.0
