"""Solves with the LU factors, and their Forrest-Tomlin update.

A solve visits only the nonzeros, which it finds in order from a bit for each position.
"""

from msplan.solvers.compiled.jit.simd import compiled, highest_bit, inlined, lowest_bit
from msplan.solvers.compiled.sparse_simplex.kernel.lists import append, open_list
from msplan.solvers.compiled.sparse_simplex.workspace import Factors, Lists, Vector

DROPPED = 1e-14


@inlined
def add(f: Factors, position: int, value: float) -> None:
    """Adds to the right-hand side of the next solve."""
    f.work[position] += value
    f.marks[position >> 6] |= 1 << (position & 63)


@compiled
def ftran(f: Factors, halfway: Vector, result: Vector) -> None:
    """Multiplies the right-hand side by the basis's inverse."""
    _sweep_up(f, f.l_columns, False, halfway)
    _sweep_down(f, f.u_columns, True, result)


@compiled
def btran(f: Factors, halfway: Vector, result: Vector) -> None:
    """The same with the transpose. Only the result's entries at rows' positions have a meaning."""
    _sweep_up(f, f.u_rows, True, halfway)
    _sweep_down(f, f.l_rows, False, result)


@inlined
def _sweep_up(f: Factors, lists: Lists, divides: bool, result: Vector) -> None:
    """Leaves the solution as the right-hand side, too."""
    work, marks, reciprocal, count = f.work, f.marks, f.reciprocal, 0
    start, end, index, entries = lists.start, lists.end, lists.index, lists.value
    places, values = result.index, result.value
    for word in range((f.size + 63) >> 6):
        pending = marks[word]
        while pending:
            bit = lowest_bit(pending)
            position = (word << 6) + bit
            pending &= pending - 1
            value = work[position] * reciprocal[position] if divides else work[position]
            if abs(value) > DROPPED:
                places[count], values[count], work[position] = position, value, value
                count += 1
                if start[position] < end[position]:
                    for k in range(start[position], end[position]):
                        i = index[k]
                        work[i] -= entries[k] * value
                        marks[i >> 6] |= 1 << (i & 63)
                    pending = marks[word] & (-2 << bit)
            else:
                work[position] = 0.0
    result.count = count


@inlined
def _sweep_down(f: Factors, lists: Lists, divides: bool, result: Vector) -> None:
    work, marks, reciprocal, count = f.work, f.marks, f.reciprocal, 0
    start, end, index, entries = lists.start, lists.end, lists.index, lists.value
    places, values = result.index, result.value
    for word in range((f.size - 1) >> 6, -1, -1):
        pending = marks[word]
        while pending:
            bit = highest_bit(pending)
            position = (word << 6) + bit
            pending ^= 1 << bit
            value = work[position] * reciprocal[position] if divides else work[position]
            work[position] = 0.0
            if abs(value) > DROPPED:
                places[count], values[count] = position, value
                count += 1
                if start[position] < end[position]:
                    for k in range(start[position], end[position]):
                        i = index[k]
                        work[i] -= entries[k] * value
                        marks[i >> 6] |= 1 << (i & 63)
                    pending = marks[word] & ~(-1 << bit)
        marks[word] = 0
    result.count = count


@compiled
def replace_column(f: Factors, position: int, eta: Vector, spike: Vector, pivot: float) -> int:
    """Returns the new column's position. `pivot` is its entry at `position` after `ftran`.

    `eta` is halfway through `btran` of that position, and `spike` through `ftran` of the column.
    """
    reciprocal = f.reciprocal[position]
    new = _open_position(f, eta, -1 / reciprocal, reciprocal / pivot, -1)
    f.reciprocal[position] = 0.0
    u_columns, u_rows = f.u_columns, f.u_rows
    open_list(u_columns, new, spike.count)
    for k in range(spike.count):
        if f.reciprocal[spike.index[k]] != 0:
            append(u_columns, new, spike.index[k], spike.value[k])
            append(u_rows, spike.index[k], new, spike.value[k])
    return new


@compiled
def add_row(f: Factors, row: int, eta: Vector) -> int:
    """Adds a row with its slack. `eta` is halfway through `btran` of its basic entries."""
    f.row_position[row] = new = _open_position(f, eta, 1.0, -1.0, row)
    return new


@compiled
def _open_position(f: Factors, eta: Vector, factor: float, reciprocal: float, row: int) -> int:
    """Its row of L is `factor` times `eta`."""
    new, l_rows, l_columns = f.size, f.l_rows, f.l_columns
    f.size, f.updates = new + 1, f.updates + 1
    f.reciprocal[new], f.position_row[new] = reciprocal, row
    open_list(l_rows, new, eta.count)
    open_list(l_columns, new, 0)
    open_list(f.u_rows, new, 0)
    open_list(f.u_columns, new, 0)
    for k in range(eta.count):
        append(l_rows, new, eta.index[k], factor * eta.value[k])
        append(l_columns, eta.index[k], new, factor * eta.value[k])
    return new


@compiled
def has_overflowed(f: Factors) -> bool:
    in_l = f.l_rows.overflowed | f.l_columns.overflowed
    return in_l | f.u_rows.overflowed | f.u_columns.overflowed != 0
