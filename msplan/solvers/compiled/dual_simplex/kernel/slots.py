"""Gives a lazy row a slot among the rows, in place of one that does not bind."""

from math import inf

from msplan.solvers.compiled.dual_simplex.kernel.basis import seat
from msplan.solvers.compiled.dual_simplex.kernel.blocks import hide, show
from msplan.solvers.compiled.dual_simplex.workspace import Workspace
from msplan.solvers.compiled.jit.memory import SIMD_WIDTH
from msplan.solvers.compiled.jit.simd import compiled, power_of_two_below
from msplan.solvers.compiled.jit.vectors import clear, dot


@compiled
def hold(w: Workspace, pool_row: int) -> bool:
    """Puts a row of the pool in a slot, with its slack in the basis. False if there is no slot."""
    slot = _free_slot(w)
    if slot < 0:
        return False
    slack, width = w.columns + slot, w.lazy_width
    position, coefficients = w.position[slack], w.pool_coefficients + pool_row * width
    largest = 0.0
    for k in range(width):
        largest = max(largest, abs(coefficients[k]) * w.scale[w.lazy_columns[k]])
    scale = power_of_two_below(largest) if largest > 1e-100 else 1.0
    shrink = 1 / scale

    entries, on_basis, activity = w.entries + SIMD_WIDTH * w.row_start[slot], w.scratch, 0.0
    clear(on_basis, w.rows)
    for k in range(width):
        j = w.lazy_columns[k]
        entries[w.lazy_offset[k]] = entry = coefficients[k] * w.scale[j] * shrink
        activity += coefficients[k] * w.lazy_point[k]
        if w.position[j] >= 0:
            on_basis[w.position[j]] = entry
    # Only the slack's own row of the inverse depends on what the slot holds.
    norm = 1.0
    for row in range(w.rows):
        w.duals[row] = entry = dot(on_basis, w.inverse + row * w.stride, w.rows)
        norm += entry * entry
    w.duals[slot], w.pivots_at_pricing = -1.0, -1
    for row in range(w.rows):
        w.inverse[row * w.stride + position] = w.duals[row]
    w.weight[position], w.value[position] = norm, activity * shrink

    intercept = w.pool_intercepts[pool_row] * shrink
    if w.in_phase_one:
        w.lower[slack], w.upper[slack] = 0.0, 1.0
        w.true_lower[slack], w.true_upper[slack] = intercept, inf
    else:
        w.lower[slack], w.upper[slack] = intercept, inf
    w.unit[slack], w.dual_unit[slack], w.reduced[slack] = min(1.0, shrink), min(1.0, scale), 0.0
    seat(w, slack, position)
    w.slot_holds[slot], w.slot_used[slot] = pool_row, w.pivots
    hide(w, pool_row)
    return True


@compiled
def _free_slot(w: Workspace) -> int:
    """Empties the oldest slot whose row does not bind, or else opens a new one."""
    best, oldest = -1, w.pivots + 1
    for slot in range(w.own_rows, w.rows):
        if w.position[w.columns + slot] >= 0 and w.slot_used[slot] < oldest:
            best, oldest = slot, w.slot_used[slot]
    if best >= 0:
        show(w, w.slot_holds[best])
        return best
    slot = w.rows
    if slot > w.own_rows + w.lazy_width:
        return -1
    w.rows += 1
    w.position[w.columns + slot] = slot
    return slot
