"""Checks a solution against the program's numbers, trusting nothing that the pivots updated."""

from math import inf

from msplan.solvers.compiled.dual_simplex.kernel.basis import price
from msplan.solvers.compiled.dual_simplex.workspace import SimplexWorkspace, Workspace
from msplan.solvers.compiled.jit.memory import SIMD_WIDTH, Reals
from msplan.solvers.compiled.jit.simd import (
    compiled,
    load,
    magnitude,
    smaller,
    spread,
    total,
    where,
)

TOLERANCE = 1e-9  # Relative to the size of the terms that were added up.
ROUNDING = 1e-14


@compiled
def prove(w: Workspace, answer: Reals) -> bool:
    """Writes the objective and the dual bound. True if the point is feasible and they agree."""
    x, entries, pack_column = w.x, w.entries, w.pack_column
    for position in range(w.rows):
        j = w.basic[position]
        x[j] = min(max(w.value[position], w.lower[j]), w.upper[j])
    if w.entries_vary or w.pivots_at_pricing != w.pivots:
        price(w)

    feasible, gap, noise, largest_dual, reach = True, 0.0, 0.0, 0.0, 0.0
    for row in range(w.rows):
        terms, sizes = spread(0.0), spread(0.0)
        for k in range(w.row_start[row], w.row_start[row + 1]):
            term = load(entries, SIMD_WIDTH * k) * load(x, pack_column[k])
            terms += term
            sizes += magnitude(term)
        residual, size, dual = total(terms), total(sizes), w.duals[row]
        feasible &= abs(residual) <= TOLERANCE * (size + 10 * w.unit[w.columns + row])
        gap += dual * residual
        noise += abs(dual) * size
        largest_dual, reach = max(largest_dual, abs(dual)), max(reach, size)
    return closes_gap(w, answer, gap, noise, largest_dual, reach) and feasible


@compiled
def closes_gap(
    w: SimplexWorkspace, answer: Reals, gap: float, noise: float, largest_dual: float, reach: float
) -> bool:
    """Adds the variables' part to the rows' `gap`, and writes the objective and the bound."""
    x = w.x
    costs, cost_sizes, gaps, outside = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
    for j in range(0, w.columns + w.rows, SIMD_WIDTH):
        point, reduced = load(x, j), load(w.reduced, j)
        above, below = point - load(w.lower, j), load(w.upper, j) - point
        outside = smaller(outside, smaller(above, below))
        room, rate = where(reduced > 0.0, above, below), magnitude(reduced)
        # Noise in a reduced cost must not be multiplied by a bound that is far off or missing.
        rounding = load(w.reduced_size, j) * TOLERANCE + ROUNDING * largest_dual
        near = magnitude(point) + load(w.unit, j)
        # One under the pivots' tolerance may be real, and its column may move as far as any row.
        is_faint = rate <= rounding + load(w.dual_unit, j) * TOLERANCE
        move = where(rate <= rounding, near, where(is_faint, near + reach, room))
        gaps += rate * smaller(room, move)
        term = load(w.cost, j) * point
        costs += term
        cost_sizes += magnitude(term)

    gap += total(gaps)
    answer[1] = objective = total(costs) + w.constant[0]
    answer[2] = objective - gap
    allowed = TOLERANCE * (1 + total(cost_sizes)) + 10 * ROUNDING * noise
    return total(outside) == 0 and abs(gap) <= allowed and abs(objective) < inf
