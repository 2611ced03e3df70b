"""Building the tableau, and pivoting on it."""

from math import inf

from msplan.solvers.compiled.active_set.kernel.evaluation import line_of
from msplan.solvers.compiled.active_set.workspace import (
    LOOSE,
    LOWER,
    PARKED,
    UPPER,
    ActiveSetWorkspace,
)
from msplan.solvers.compiled.jit.memory import SIMD_WIDTH, Reals
from msplan.solvers.compiled.jit.simd import compiled, load, spread, store
from msplan.solvers.compiled.jit.vectors import add_scaled, clear

SMALLEST_PIVOT = 1e-9  # In the pairs' units.


@compiled
def pitch(w: ActiveSetWorkspace) -> int:
    """Rows lie end to end, because fetching the tableau from memory is much of a solve."""
    return (w.pairs + SIMD_WIDTH - 1) & -SIMD_WIDTH


@compiled
def response(w: ActiveSetWorkspace, pair: int) -> Reals:
    """The dependents' rates of change in the pair's held quantity."""
    return w.stored_tableaus + (w.basis * w.stride * w.stride + pair * pitch(w))


@compiled
def add_pair(w: ActiveSetWorkspace) -> int:
    """Makes room for one more pair, and gives its number."""
    tableau, old, count = response(w, 0), pitch(w), w.pairs
    w.pairs += 1
    if pitch(w) > old:
        for pair in range(count - 1, -1, -1):
            moved = response(w, pair)
            for k in range(old - SIMD_WIDTH, -1, -SIMD_WIDTH):
                store(moved, k, load(tableau + pair * old, k))
            store(moved, old, spread(0.0))
    return count


@compiled
def _swap_roles(w: ActiveSetWorkspace, held: int, dependent: int) -> None:
    """Gauss-Jordan: the held quantity becomes dependent, in the place of the one now held."""
    own, pairs = response(w, held), w.pairs
    inverse = 1 / own[dependent]
    for k in range(0, pairs, SIMD_WIDTH):
        store(own, k, load(own, k) * inverse)
    tableau, step = response(w, 0), pitch(w)
    for k in range(pairs):
        other = tableau + k * step
        rate = other[dependent]
        if k != held and rate != 0:
            add_scaled(other, own, -rate, pairs)
            other[dependent] = -rate * inverse
    own[dependent] = inverse


@compiled
def pivot(w: ActiveSetWorkspace, first: int, second: int) -> None:
    """Two pairs, or one named twice, hold their other quantity."""
    _swap_roles(w, first, second)
    w.age += 1
    w.pivots += 1
    if first != second:
        _swap_roles(w, second, first)
        one, other = response(w, first), response(w, second)
        for k in range(w.pairs):
            one[k], other[k] = other[k], one[k]
        for k in range(w.pairs):
            rates = response(w, k)
            rates[first], rates[second] = rates[second], rates[first]


@compiled
def resting_side(w: ActiveSetWorkspace, pair: int) -> int:
    """The bound nearest to zero."""
    lower, upper = abs(w.lower[pair]), abs(w.upper[pair])
    if lower == inf and upper == inf:
        return PARKED
    return LOWER if lower <= upper else UPPER


@compiled
def dependent_unit(w: ActiveSetWorkspace, pair: int) -> float:
    return w.unit[pair] if w.side[pair] == LOOSE else 1 / w.unit[pair]


@compiled
def _pull(w: ActiveSetWorkspace, line: int, rates: Reals) -> float:
    """The dependents' response to a multiplier on a line; gives the line's own."""
    clear(rates, w.pairs)
    for entry in range(w.line_start[line], w.line_start[line + 1]):
        column, value = w.columns[entry] - w.incoming, w.entries[entry]
        if column >= 0 and value != 0:
            if w.side[column] == LOOSE:
                add_scaled(rates, response(w, column), value, w.pairs)
            else:
                rates[column] -= value
    own = 0.0
    for entry in range(w.line_start[line], w.line_start[line + 1]):
        column = w.columns[entry] - w.incoming
        if column >= 0 and w.side[column] == LOOSE:
            own += w.entries[entry] * rates[column]
    return own


@compiled
def write_row(w: ActiveSetWorkspace, pair: int) -> None:
    """Works a loose row into the tableau, over whatever was in its place."""
    rates = response(w, pair)
    w.side[pair] = LOOSE
    own = _pull(w, line_of(w, pair), rates)
    # The tableau is symmetric between pairs that hold the same kind, and skew between the others.
    for k in range(w.pairs):
        response(w, k)[pair] = rates[k] if w.side[k] == LOOSE else -rates[k]
    rates[pair] = own


@compiled
def add_square(w: ActiveSetWorkspace, square: int, weight: float) -> bool:
    """Sherman and Morrison's update, unless it would lose too many digits."""
    rates = w.current
    change = 1 + weight * _pull(w, square, rates)
    if not 1e-5 < change < 1e5:
        return False
    for k in range(w.pairs):
        rate = rates[k] if w.side[k] == LOOSE else -rates[k]
        add_scaled(response(w, k), rates, -rate * weight / change, w.pairs)
    w.age += 1
    return True


@compiled
def _write_hessian(w: ActiveSetWorkspace) -> None:
    columns, entries, first = w.columns, w.entries, w.incoming
    for square in range(w.squares):
        start, end = w.line_start[square], w.line_start[square + 1]
        run_end = start + w.line_run[square]
        while start < end and columns[start] < first:
            start += 1
        run = max(run_end - start, 0) & -SIMD_WIDTH
        for entry in range(start, end):
            amount, own = w.weight[square] * entries[entry], response(w, columns[entry] - first)
            add_scaled(own + (columns[start] - first), entries + start, amount, run)
            for other in range(start + run, end):
                own[columns[other] - first] += amount * entries[other]


@compiled
def rebuild(w: ActiveSetWorkspace) -> None:
    """A fresh tableau for the basis's sides, or for as many as are independent of each other."""
    side, wanted, pairs = w.side, w.wanted, w.pairs
    for k in range(pairs):
        wanted[k] = side[k]
        if k >= w.decisions:
            side[k] = LOOSE
        elif side[k] == LOOSE:
            side[k] = resting_side(w, k)
        clear(response(w, k), pairs)
    _write_hessian(w)
    for k in range(w.decisions, pairs):
        write_row(w, k)
    for k in range(pairs):
        while side[k] != wanted[k]:
            first, second = _stable_pivot(w, k)
            if first < 0:
                wanted[k] = side[k]
            else:
                pivot(w, first, second)
                side[first], side[second] = wanted[first], wanted[second]
    w.age = 0
    w.rebuilds += 1


@compiled
def _stable_pivot(w: ActiveSetWorkspace, pair: int) -> tuple[int, int]:
    """After Bunch and Kaufman: the pair alone, its strongest partner alone, or both; else -1."""
    own, unit = response(w, pair), dependent_unit(w, pair)
    partner, link = pair, 0.0
    for k in range(pair + 1, w.pairs):
        if w.side[k] != w.wanted[k]:
            size = abs(own[k]) / (unit * dependent_unit(w, k))
            if size > link:
                partner, link = k, size
    if own[pair] / unit / unit > max(link / 10, SMALLEST_PIVOT):
        return pair, pair
    if not link > 10 * SMALLEST_PIVOT:
        return -1, -1
    unit = dependent_unit(w, partner)
    if response(w, partner)[partner] / unit / unit > link:
        return partner, partner
    return pair, partner
