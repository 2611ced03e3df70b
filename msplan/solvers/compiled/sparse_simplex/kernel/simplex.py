"""One solve, from a given basis to a proven optimum. It can pause between any two pivots."""

from msplan.solvers.compiled.dual_simplex.kernel.cut_separation import broken_row
from msplan.solvers.compiled.dual_simplex.kernel.pivoting import BLOCKED, FINE
from msplan.solvers.compiled.dual_simplex.kernel.proof import TOLERANCE, closes_gap
from msplan.solvers.compiled.dual_simplex.kernel.simplex import (
    end_phase_one,
    place_all,
    start_phase_one,
)
from msplan.solvers.compiled.jit.memory import Reals
from msplan.solvers.compiled.jit.simd import compiled
from msplan.solvers.compiled.sparse_simplex.kernel.cuts import hold, release_idle_cuts
from msplan.solvers.compiled.sparse_simplex.kernel.markowitz import factorise
from msplan.solvers.compiled.sparse_simplex.kernel.matrix import (
    compute_duals,
    compute_values,
    correct_values,
    list_movable,
    sum_rows,
)
from msplan.solvers.compiled.sparse_simplex.kernel.pivoting import leaving_position, pivot
from msplan.solvers.compiled.sparse_simplex.kernel.triangular import has_overflowed
from msplan.solvers.compiled.sparse_simplex.workspace import SparseWorkspace

STALE, PAUSED, SOLVED, NO_OPTIMUM, LOST = range(3, 8)  # After the results of a pivot.
MOST_ROUNDS = 12  # Of pivoting to an end, and then finding fault with it.
PIVOTS_A_VARIABLE = 5  # A solve that takes more is most likely cycling.
PIVOTS_A_SEPARATION = 4  # Measured: an eighth fewer pivots than separating only at the end.
SWOLLEN = 3  # Times the fresh factors' entries, at which factorising again pays.
STALLED = 50  # Degenerate pivots in a row, after which the costs are perturbed.
PERTURBATION = 1e-7


@compiled
def advance(w: SparseWorkspace, answer: Reals) -> int:
    """`NO_OPTIMUM` leaves a basis that is fit for the next solve, and `LOST` does not."""
    last_pivot = w.pivots_before + 1000 + PIVOTS_A_VARIABLE * (w.columns + w.most_rows)
    while w.rounds < MOST_ROUNDS and w.pivots < last_pivot:
        if not _refresh(w):
            w.needs_room = 1
            return PAUSED
        result = _optimise(w)
        if result == PAUSED:
            return PAUSED
        if result == STALE and w.factors.updates:
            w.is_factored = 0
            continue
        w.rounds += 1
        if result == FINE and w.in_phase_one:
            end_phase_one(w)
            w.is_priced = 0
            continue
        if result == FINE and _prove(w, answer):
            return SOLVED
        if result == BLOCKED and w.factors.updates == 0:
            return NO_OPTIMUM
        w.is_factored = 0
        w.is_priced = result != FINE
    return LOST


@compiled
def _refresh(w: SparseWorkspace) -> bool:
    """Brings the factors, reduced costs and values up to date. False if that needs more room."""
    if w.is_factored and w.is_priced:
        return True
    if not w.is_factored:
        release_idle_cuts(w)
        if not factorise(w):
            return False
        w.is_factored = 1
    if not w.is_priced:
        compute_duals(w)
        if not place_all(w) and not w.in_phase_one:
            start_phase_one(w)
        list_movable(w)
        w.is_priced = 1
    compute_values(w)
    if w.rounds:
        correct_values(w)
    w.effort_left -= w.columns + w.column_start[w.columns] + w.factors.u_rows.used
    return True


@compiled
def _optimise(w: SparseWorkspace) -> int:
    """Pivots until no bound and no row of the pool is broken."""
    f = w.factors
    while w.effort_left > 0 and not has_overflowed(f):
        has_swollen = f.l_rows.used + f.u_columns.used > SWOLLEN * (f.fresh_entries + w.rows)
        if has_swollen or f.updates >= w.most_updates or w.rows == w.most_rows:
            return STALE
        position = leaving_position(w)
        if position < 0 or (w.pivots >= w.next_separation and not w.in_phase_one):
            position = _separate(w, position)
        if has_overflowed(f):
            break
        if position < 0:
            return FINE
        if w.stalled >= STALLED:
            _perturb(w)
        result = pivot(w, position)
        if result != FINE:
            return result
    w.needs_room = has_overflowed(f)
    return PAUSED


@compiled
def _separate(w: SparseWorkspace, position: int) -> int:
    """The position of a broken cut's slack, if one is found, and otherwise `position`."""
    before = w.blocks_read
    row = broken_row(w)
    # Pivots towards a point that a cut forbids are wasted, but reading a large pool costs too.
    cost = (w.blocks_read - before) * w.lazy_width
    w.next_separation = w.pivots + PIVOTS_A_SEPARATION + cost // (w.rows + 1)
    w.effort_left -= cost
    return hold(w, row) if row >= 0 else position


@compiled
def _perturb(w: SparseWorkspace) -> None:
    """Breaks ties between reduced costs, by less in each round. The next pricing undoes it."""
    size = PERTURBATION / (1 << 3 * w.rounds)
    for j in range(w.columns + w.rows):
        random = (((j + w.pivots) * 2654435761) >> 8 & 0xFFFF) / 0x10000
        w.reduced[j] += w.move[j] * size * (1 + random) * (w.dual_unit[j] + abs(w.cost[j]))
    w.stalled = 0


@compiled
def _prove(w: SparseWorkspace, answer: Reals) -> bool:
    """Checks the point and fresh duals against the program's numbers, as the dense kernel does."""
    f = w.factors
    for position in range(f.size):
        if f.reciprocal[position] != 0:
            j = w.basic[position]
            w.x[j] = min(max(w.value[position], w.lower[j]), w.upper[j])
    compute_duals(w)
    sum_rows(w)
    feasible, gap, noise, largest_dual, reach = True, 0.0, 0.0, 0.0, 0.0
    for row in range(w.rows):
        residual, size, dual = w.row_sum[row], w.row_sum_size[row], w.duals[row]
        feasible &= abs(residual) <= TOLERANCE * (size + 10 * w.unit[w.columns + row])
        gap += dual * residual
        noise += abs(dual) * size
        largest_dual, reach = max(largest_dual, abs(dual)), max(reach, size)
    return closes_gap(w, answer, gap, noise, largest_dual, reach) and feasible
