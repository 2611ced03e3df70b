"""One step of the dual simplex."""

from math import copysign

from msplan.solvers.compiled.dual_simplex.kernel.basis import LEAST_WEIGHT, seat
from msplan.solvers.compiled.dual_simplex.kernel.pivoting import BLOCKED, DUAL_SLACK, FINE, UNSTABLE
from msplan.solvers.compiled.jit.simd import (
    compiled,
    inlined,
    load,
    lowest_bit,
    sign_bits,
    square_root,
    store,
)
from msplan.solvers.compiled.sparse_simplex.kernel.matrix import (
    add_column,
    compute_pivot_row,
    exchange_movable,
)
from msplan.solvers.compiled.sparse_simplex.kernel.ratio_test import ratio_test
from msplan.solvers.compiled.sparse_simplex.kernel.triangular import (
    add,
    btran,
    ftran,
    ftran_past_slacks,
    replace_column,
)
from msplan.solvers.compiled.sparse_simplex.workspace import SparseWorkspace, Vector

AGREEMENT = 1e-7  # Between the pivot as its row and as its column give it.


@compiled
def leaving_position(w: SparseWorkspace) -> int:
    """The basic variable farthest outside its bounds, by steepest edge; or -1."""
    f, best, most, value, floor, ceiling = w.factors, -1, 0.0, w.value, w.floor, w.ceiling
    for first in range(0, f.size, 64):
        pending = sign_bits(w.suspects, first) & ~(-2 << min(f.size - first - 1, 63))
        while pending:
            position = first + lowest_bit(pending)
            pending &= pending - 1
            excess = max(floor[position] - value[position], value[position] - ceiling[position])
            w.suspects[position] = -1 * (excess > 0)
            weight = w.weight[w.basic[position]]
            if excess * abs(excess) > most * weight and f.reciprocal[position] != 0:
                best, most = position, excess * excess / weight
    return best


@compiled
def pivot(w: SparseWorkspace, position: int) -> int:
    """Takes the basic variable at `position` to the bound that it breaks."""
    f, leaving, column = w.factors, w.basic[position], w.pivot_column
    too_high = w.value[position] > w.ceiling[position]
    bound = w.upper[leaving] if too_high else w.lower[leaving]
    excess = w.value[position] - bound
    add(f, position, 1.0)
    btran(f, w.eta, w.inverse_row)
    norm = w.weight[leaving] = max(compute_pivot_row(w), LEAST_WEIGHT)
    entering, rate = ratio_test(w, excess, square_root(norm))
    if entering < 0:
        return FINE if _forgive(w, position, bound) else BLOCKED

    add_column(w, entering, 1.0)
    ftran(f, w.spike, column)
    entry = 0.0
    for k in range(column.count):
        if column.index[k] == position:
            entry = column.value[k]
            break
    if not abs(entry - rate) <= AGREEMENT * abs(entry):
        return UNSTABLE
    _update_weights(w, entry, norm)
    _update_reduced_costs(w, entering, leaving, entry, excess)
    if w.flips.count:
        _flip(w)
    step = (w.value[position] - bound) / entry
    _move_values(w, column, step)

    new = replace_column(f, position, w.eta, w.spike, entry)
    seat(w, entering, new)
    w.value[new], w.weight[entering] = w.x[entering] + step, max(norm / entry**2, LEAST_WEIGHT)
    w.suspects[new] = -1
    w.x[leaving] = w.value[position] = bound
    w.position[leaving] = -1
    w.move[leaving] = copysign(1.0, -excess) * (w.lower[leaving] < w.upper[leaving])
    exchange_movable(w, entering, leaving)
    w.pivots += 1
    w.effort_left -= column.count + w.inverse_row.count + w.pack_count + (f.size >> 4)
    return FINE


@compiled
def _update_weights(w: SparseWorkspace, entry: float, norm: float) -> None:
    """Forrest and Goldfarb's formula."""
    f, overlaps, solution, column = w.factors, w.overlaps, w.solution, w.pivot_column
    inverse_row, u_rows, weight, reciprocal = w.inverse_row, f.u_rows, w.weight, 1 / entry
    for k in range(inverse_row.count):
        position = inverse_row.index[k]
        f.work[position] = inverse_row.value[k] * (f.position_row[position] >= 0)
        f.marks[position] = -1
    # Most rows do not bind and few of them are in the column, so work those out one by one.
    ftran_past_slacks(f, w.halfway, solution)
    for k in range(solution.count):
        overlaps[solution.index[k]] = solution.value[k]
    for k in range(column.count):
        position, ratio = column.index[k], column.value[k] * reciprocal
        overlap, variable = overlaps[position], w.basic[position]
        if position < f.slacks:
            for at in range(u_rows.start[position], u_rows.end[position]):
                overlap += u_rows.value[at] * overlaps[u_rows.index[at]]
        change = ratio * (ratio * norm - 2 * overlap)
        weight[variable] = max(weight[variable] + change, LEAST_WEIGHT)
    for k in range(solution.count):
        overlaps[solution.index[k]] = 0.0


@compiled
def _update_reduced_costs(
    w: SparseWorkspace, entering: int, leaving: int, entry: float, excess: float
) -> None:
    """An entering cost of the wrong sign is shifted to zero, so that no step goes backwards."""
    step, row, reduced = w.reduced[entering] / entry, w.pivot_row, w.reduced
    if step * excess > 0:
        for k in range(w.pack_count):
            j = w.packs[k]
            store(reduced, j, load(reduced, j) - load(row, j) * step)
    else:
        step = 0.0
    reduced[entering], reduced[leaving] = 0.0, -step
    w.stalled = 0 if abs(step * entry) > DUAL_SLACK else w.stalled + 1


@compiled
def _flip(w: SparseWorkspace) -> None:
    for k in range(w.flips.count):
        j = w.flips.index[k]
        bound = w.upper[j] if w.move[j] > 0 else w.lower[j]
        add_column(w, j, bound - w.x[j])
        w.x[j], w.move[j] = bound, -w.move[j]
    ftran(w.factors, w.halfway, w.solution)
    _move_values(w, w.solution, 1.0)


@inlined
def _move_values(w: SparseWorkspace, direction: Vector, step: float) -> None:
    for k in range(direction.count):
        position = direction.index[k]
        w.value[position] = value = w.value[position] - step * direction.value[k]
        w.suspects[position] = -1 * ((value < w.floor[position]) | (value > w.ceiling[position]))


@compiled
def _forgive(w: SparseWorkspace, position: int, bound: float) -> bool:
    """Rounds away a breach that no pivot can mend, if rounding may have caused it."""
    size, inverse_row = 0.0, w.inverse_row
    for k in range(inverse_row.count):
        row = w.factors.position_row[inverse_row.index[k]]
        if row >= 0:
            size += abs(inverse_row.value[k]) * w.row_sum_size[row]
    if not abs(w.value[position] - bound) <= 1e-11 * size + 1e-8 * w.unit[w.basic[position]]:
        return False
    w.value[position] = bound
    return True
