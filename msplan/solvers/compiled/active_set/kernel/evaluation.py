"""The program's own data at a point: what the pivots steer by, and what judges their result."""

from math import inf, nan

from msplan.solvers.compiled.active_set.workspace import (
    LOOSE,
    LOWER,
    PARKED,
    UPPER,
    ActiveSetWorkspace,
)
from msplan.solvers.compiled.jit.memory import SIMD_WIDTH, Reals
from msplan.solvers.compiled.jit.simd import compiled, load, magnitude, spread, store, total

PRECISION = 1e-10  # Relative to the size of the terms that were added up.
SMALL = 1e-4  # Added to each size, so that a sum of zeros has some tolerance.
ROUNDING = 1e-14
LENIENCE = 20  # A dependent may miss by so many tolerances, where mending it would cost digits.
GAP = 1e-8


@compiled
def line_of(w: ActiveSetWorkspace, pair: int) -> int:
    return w.squares + pair - w.decisions


@compiled
def sized_dot(first: Reals, second: Reals, count: int) -> tuple[float, float]:
    """The inner product, and the same with each term's absolute value."""
    packed, sums, sizes = count & -SIMD_WIDTH, spread(0.0), spread(0.0)
    for k in range(0, packed, SIMD_WIDTH):
        terms = load(first, k) * load(second, k)
        sums += terms
        sizes += magnitude(terms)
    value, size = total(sums), total(sizes)
    for k in range(packed, count):
        value += first[k] * second[k]
        size += abs(first[k] * second[k])
    return value, size


@compiled
def times(w: ActiveSetWorkspace, line: int, point: Reals) -> tuple[float, float]:
    """A line times a point, and the same with each term's absolute value."""
    start, run = w.line_start[line], w.line_run[line]
    value = size = 0.0
    if run:
        value, size = sized_dot(w.entries + start, point + w.columns[start], run)
    for k in range(start + run, w.line_start[line + 1]):
        term = w.entries[k] * point[w.columns[k]]
        value += term
        size += abs(term)
    return value, size


@compiled
def _add_line(w: ActiveSetWorkspace, line: int, amount: float, amount_size: float) -> None:
    """Adds a multiple of a line to the reduced costs."""
    totals, sizes = w.whole_dual, w.whole_dual_size
    start, run = w.line_start[line], w.line_run[line]
    if run:
        column = w.columns[start]
        entries, run_totals, run_sizes = w.entries + start, totals + column, sizes + column
        for k in range(0, run, SIMD_WIDTH):
            entry = load(entries, k)
            store(run_totals, k, load(run_totals, k) + entry * amount)
            store(run_sizes, k, load(run_sizes, k) + magnitude(entry) * amount_size)
    for k in range(start + run, w.line_start[line + 1]):
        totals[w.columns[k]] += amount * w.entries[k]
        sizes[w.columns[k]] += amount_size * abs(w.entries[k])


@compiled
def evaluate(w: ActiveSetWorkspace) -> tuple[float, float]:
    """From the decisions and the rows' duals, the reduced costs, activities and tolerances.

    Gives the objective, and the size of its terms.
    """
    point, reduced, sizes = w.whole_primal, w.whole_dual, w.whole_dual_size
    objective = objective_size = 0.0
    for j in range(w.incoming + w.decisions):
        reduced[j], sizes[j] = w.cost[j], abs(w.cost[j])
        objective += w.cost[j] * point[j]
        objective_size += abs(w.cost[j] * point[j])
    line_start, columns, entries = w.line_start, w.columns, w.entries
    for square in range(w.squares):
        start, weight, offset = line_start[square], w.weight[square], w.offset[square]
        if line_start[square + 1] == start + 1:  # Most squares are of one variable.
            column, entry = columns[start], entries[start]
            term = entry * point[column]
            value = term + offset
            reduced[column] += weight * entry * value
            sizes[column] += abs(weight * entry) * (abs(term) + abs(offset))
        else:
            value, size = times(w, square, point)
            value += offset
            _add_line(w, square, weight * value, abs(weight) * (size + abs(offset)))
        cost = weight * value * value / 2
        objective += cost
        objective_size += abs(cost)
    pairs = w.pairs
    for k in range(w.decisions, pairs):
        w.primal[k], w.primal_size[k] = times(w, line_of(w, k), point)
        w.dual_size[k] = abs(w.dual[k])
        if w.dual[k] != 0:
            _add_line(w, line_of(w, k), -w.dual[k], w.dual_size[k])
    _set_tolerances(w)
    return objective + w.constant[0], objective_size


@compiled
def _set_tolerances(w: ActiveSetWorkspace) -> None:
    """Rounding in the largest equations that are being solved reaches every quantity."""
    unit, pairs = w.unit, w.pairs
    primal_noise = dual_noise = 0.0
    for k in range(w.decisions):
        w.primal_size[k] = abs(w.primal[k])
        if w.side[k] == LOOSE:
            dual_noise = max(dual_noise, ROUNDING * w.dual_size[k] * unit[k])
    for k in range(w.decisions, pairs):
        if w.side[k] != LOOSE:
            primal_noise = max(primal_noise, ROUNDING * w.primal_size[k] / unit[k])
    for k in range(pairs):
        size = w.primal_size[k]
        own = PRECISION * (SMALL + size) + primal_noise * unit[k]
        w.primal_tolerance[k] = min(own, 30 * PRECISION * (1 + size))
        own = PRECISION * w.dual_size[k] + ROUNDING / 100
        w.dual_tolerance[k] = own + 10 * dual_noise / unit[k]


@compiled
def held_value(w: ActiveSetWorkspace, pair: int) -> float:
    side = w.side[pair]
    if side == LOWER:
        return w.lower[pair]
    return w.upper[pair] if side == UPPER else 0.0


@compiled
def interval(w: ActiveSetWorkspace, pair: int) -> tuple[float, float]:
    """Where the pair's dependent quantity must lie."""
    side = w.side[pair]
    if side == LOOSE:
        return w.lower[pair], w.upper[pair]
    if side == PARKED:
        return 0.0, 0.0
    if w.lower[pair] == w.upper[pair]:
        return -inf, inf
    return (0.0, inf) if side == LOWER else (-inf, 0.0)


@compiled
def is_optimal(w: ActiveSetWorkspace) -> bool:
    """Whether the evaluated point meets the optimality conditions. NaN meets none."""
    for k in range(w.pairs):
        side, primal, dual = w.side[k], w.primal[k], w.dual[k]
        slack, dual_slack = w.primal_tolerance[k], w.dual_tolerance[k]
        if not w.lower[k] - LENIENCE * slack <= primal <= w.upper[k] + LENIENCE * slack:
            return False
        if side == LOOSE:
            if not abs(dual) <= dual_slack:
                return False
        else:
            low, high = interval(w, k)
            if not abs(primal - held_value(w, k)) <= slack:
                return False
            if not low - LENIENCE * dual_slack <= dual <= high + LENIENCE * dual_slack:
                return False
    return True


@compiled
def duality_gap(w: ActiveSetWorkspace, objective_size: float) -> float:
    """How far the dual objective lies below the evaluated one, or NaN if that is too far."""
    gap = noise = 0.0
    for k in range(w.pairs):
        primal, dual = w.primal[k], w.dual[k]
        if dual == 0:
            continue
        room = primal - w.lower[k] if dual > 0 else w.upper[k] - primal
        # A dual that leans on a far or missing bound is rounding, by the optimality conditions.
        gap += abs(dual) * min(room, 1 + w.primal_size[k])
        noise += w.dual_size[k] * w.primal_size[k]
    return gap if abs(gap) <= GAP * (1 + objective_size) + 100 * ROUNDING * noise else nan
