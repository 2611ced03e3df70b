"""One step of the dual simplex."""

from math import copysign, inf

from msplan.solvers.compiled.dual_simplex.kernel.basis import (
    add_column,
    express_column,
    read_inverse_row,
    seat,
    update_inverse,
)
from msplan.solvers.compiled.dual_simplex.workspace import Workspace
from msplan.solvers.compiled.jit.memory import SIMD_WIDTH
from msplan.solvers.compiled.jit.simd import (
    bits,
    compiled,
    greatest,
    larger,
    least,
    load,
    smaller,
    spread,
    square_root,
    store,
    tag_of,
    tagged,
    where,
)
from msplan.solvers.compiled.jit.vectors import add_scaled, clear

FINE, BLOCKED, UNSTABLE = range(3)
NO_PIVOT = 1e-11  # Both as shares of the norm of the inverse's row.
SMALL_PIVOT = 1e-3
DUAL_SLACK = 1e-11
NEVER = 1e300


@compiled
def leaving_position(w: Workspace) -> int:
    """The basic variable farthest outside its bounds, by steepest edge; or -1."""
    best = spread(0.0)
    for i in range(0, w.rows, SIMD_WIDTH):
        value = load(w.value, i)
        excess = larger(load(w.floor, i) - value, value - load(w.ceiling, i))
        score = tagged(excess * excess / load(w.weight, i), i)
        best = larger(where(excess > 0.0, score, 0.0), best)
    top = greatest(best)
    return tag_of(top) if top > 0 else -1


@compiled
def pivot(w: Workspace, position: int) -> int:
    """Takes the basic variable at `position` to the bound that it breaks."""
    leaving = w.basic[position]
    too_high = w.value[position] > w.ceiling[position]
    bound = w.upper[leaving] if too_high else w.lower[leaving]
    excess = w.value[position] - bound
    read_inverse_row(w, position)
    _compute_pivot_row(w)
    if w.has_free_nonbasic:
        _aim_free_variables(w, excess)
    entering, flips = _ratio_test(w, excess, square_root(w.weight[position]))
    if entering < 0:
        return FINE if _forgive(w, position, bound) else BLOCKED

    express_column(w, entering)
    entry = w.pivot_column[position]
    if not abs(entry - w.pivot_row[entering]) <= 1e-6 * abs(entry):
        return UNSTABLE
    for k in range(flips):
        _flip(w, w.flips[k])

    if w.reduced[entering] * w.move[entering] > 0:
        add_scaled(w.reduced, w.pivot_row, -w.reduced[entering] / entry, w.columns + w.rows)
    w.reduced[entering] = 0.0
    step = (w.value[position] - bound) / entry
    add_scaled(w.value, w.pivot_column, -step, w.rows)
    update_inverse(w, position)

    w.value[position] = w.x[entering] + step
    seat(w, entering, position)
    w.x[leaving], w.position[leaving] = bound, -1
    w.move[leaving] = copysign(1.0, -excess) * (w.lower[leaving] < w.upper[leaving])
    w.pivots += 1
    return FINE


@compiled
def _compute_pivot_row(w: Workspace) -> None:
    pivot_row, entries, pack_column = w.pivot_row, w.entries, w.pack_column
    clear(pivot_row, w.columns + w.rows)
    for i in range(w.inverse_row_count):
        row, factor = w.inverse_row_at[i], w.inverse_row[i]
        for k in range(w.row_start[row], w.row_start[row + 1]):
            j = pack_column[k]
            store(pivot_row, j, load(pivot_row, j) + load(entries, SIMD_WIDTH * k) * factor)


@compiled
def _aim_free_variables(w: Workspace, excess: float) -> None:
    """A free variable outside the basis may move whichever way helps."""
    w.has_free_nonbasic = 0
    for j in range(w.columns + w.rows):
        if w.lower[j] == -inf and w.upper[j] == inf and w.position[j] < 0:
            w.move[j] = copysign(1.0, excess * w.pivot_row[j])
            w.has_free_nonbasic = 1


@compiled
def _ratio_test(w: Workspace, excess: float, norm: float) -> tuple[int, int]:
    """The entering variable, or -1; and how many in `flips` first go to their other bound."""
    pivot_row, move, reduced, ratios = w.pivot_row, w.move, w.reduced, w.ratios
    sign, count, lowest = copysign(1.0, excess), 0, spread(NEVER)
    for j in range(0, w.columns + w.rows, SIMD_WIDTH):
        direction = load(move, j)
        rate = load(pivot_row, j) * direction * sign
        ratio = tagged(larger(load(reduced, j) * direction, 1e-100) / rate, j)
        helps = rate > NO_PIVOT * norm
        lowest = smaller(store(ratios, count, where(helps, ratio, NEVER)), lowest)
        count += SIMD_WIDTH * (bits(helps) != 0)

    left, flips, ratio_now = abs(excess), 0, least(lowest)
    while ratio_now < NEVER:
        entering = tag_of(ratio_now)
        rate_now = abs(pivot_row[entering])
        left -= rate_now * (w.upper[entering] - w.lower[entering])
        if not left > 1e-12 * abs(excess):
            if rate_now < SMALL_PIVOT * norm:
                return _steadier_choice(w, count, ratio_now, flips)
            return entering, flips
        w.flips[flips] = entering
        flips += 1
        lowest = spread(NEVER)
        for k in range(0, count, SIMD_WIDTH):
            ratio = load(ratios, k)
            lowest = smaller(where(ratio > ratio_now, ratio, NEVER), lowest)
        ratio_now = least(lowest)
    # Every step that is left raises the dual objective. The next pivot finds what remains.
    return (w.flips[flips - 1], flips - 1) if flips else (-1, 0)


@compiled
def _steadier_choice(w: Workspace, count: int, first_ratio: float, flips: int) -> tuple[int, int]:
    """Harris's rule: the largest pivot among near ties. Failing that, a shorter step."""
    reach = inf
    for k in range(count):
        if first_ratio <= w.ratios[k] < NEVER:
            j = tag_of(w.ratios[k])
            slack = DUAL_SLACK * (w.dual_unit[j] + w.reduced_size[j])
            reach = min(reach, (w.reduced[j] * w.move[j] + slack) / abs(w.pivot_row[j]))
    entering = tag_of(first_ratio)
    for k in range(count):
        if first_ratio <= w.ratios[k] <= reach and w.ratios[k] < NEVER:
            j = tag_of(w.ratios[k])
            if abs(w.pivot_row[j]) > abs(w.pivot_row[entering]):
                entering = j
    for k in range(flips - 1, -1, -1):
        if SMALL_PIVOT * abs(w.pivot_row[w.flips[k]]) > abs(w.pivot_row[entering]):
            return w.flips[k], k
    return entering, flips


@compiled
def _flip(w: Workspace, variable: int) -> None:
    bound = w.upper[variable] if w.move[variable] > 0 else w.lower[variable]
    add_column(w, variable, w.x[variable] - bound, w.value)
    w.x[variable], w.move[variable] = bound, -w.move[variable]


@compiled
def _forgive(w: Workspace, position: int, bound: float) -> bool:
    """Rounds away a breach that no pivot can mend, if rounding may have caused it."""
    size = 0.0
    for j in range(w.columns + w.rows):
        if w.position[j] < 0:
            size += abs(w.pivot_row[j] * w.x[j])
    if not abs(w.value[position] - bound) <= 1e-11 * size + 1e-8 * w.unit[w.basic[position]]:
        return False
    w.value[position] = bound
    return True
