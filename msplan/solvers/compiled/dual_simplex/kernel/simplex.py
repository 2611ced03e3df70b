"""The dual simplex's loop, and how a basis is made dual feasible for it."""

from math import inf

from msplan.solvers.compiled.dual_simplex.kernel.basis import compute_values, seat
from msplan.solvers.compiled.dual_simplex.kernel.cut_separation import broken_row
from msplan.solvers.compiled.dual_simplex.kernel.pivoting import (
    FINE,
    UNSTABLE,
    leaving_position,
    pivot,
)
from msplan.solvers.compiled.dual_simplex.kernel.slots import hold
from msplan.solvers.compiled.dual_simplex.workspace import SimplexWorkspace, Workspace
from msplan.solvers.compiled.jit.simd import compiled

DUAL_FEASIBLE = 1e-10


@compiled
def optimise(w: Workspace) -> int:
    """From a dual feasible basis, pivots until no bound and no row of the pool is broken."""
    compute_values(w)
    for _ in range(200 + 20 * w.stride + 2 * w.columns):
        position = leaving_position(w)
        if position >= 0:
            result = pivot(w, position)
            if result != FINE:
                return result
            continue
        row = broken_row(w)
        if row < 0:
            return FINE
        if not hold(w, row):
            break
    return UNSTABLE


@compiled
def place(w: SimplexWorkspace, variable: int) -> bool:
    """Puts a variable at the bound that its reduced cost asks for. False if it has none there."""
    if w.position[variable] >= 0:
        seat(w, variable, w.position[variable])
        return True
    lower, upper, reduced = w.lower[variable], w.upper[variable], w.reduced[variable]
    noise = DUAL_FEASIBLE * (w.dual_unit[variable] + w.reduced_size[variable])
    prefers_upper = w.move[variable] < 0 if w.move[variable] != 0 else abs(upper) < abs(lower)
    wants_upper = reduced < -noise or (reduced <= noise and prefers_upper)
    if upper < inf and (wants_upper or lower == -inf):
        w.x[variable], w.move[variable] = upper, -1.0 * (lower < upper)
        return reduced <= noise or lower == upper
    if lower > -inf:
        w.x[variable], w.move[variable] = lower, 1.0 * (lower < upper)
        return reduced >= -noise
    w.x[variable] = w.move[variable] = 0.0
    w.has_free_nonbasic = 1
    return abs(reduced) <= noise


@compiled
def place_all(w: SimplexWorkspace) -> bool:
    feasible = True
    for variable in range(w.columns + w.rows):
        feasible &= place(w, variable)
    return feasible


@compiled
def phase_one(w: Workspace) -> None:
    start_phase_one(w)
    optimise(w)
    end_phase_one(w)
    place_all(w)


@compiled
def start_phase_one(w: SimplexWorkspace) -> None:
    """Seeks the best ray in a unit box. If none improves, the basis found is dual feasible."""
    for j in range(w.columns + w.rows):
        w.true_lower[j], w.true_upper[j] = w.lower[j], w.upper[j]
        w.lower[j], w.upper[j] = -1.0 * (w.lower[j] == -inf), 1.0 * (w.upper[j] == inf)
    w.in_phase_one = 1
    place_all(w)


@compiled
def end_phase_one(w: SimplexWorkspace) -> None:
    w.in_phase_one = 0
    for j in range(w.columns + w.rows):
        w.lower[j], w.upper[j] = w.true_lower[j], w.true_upper[j]
