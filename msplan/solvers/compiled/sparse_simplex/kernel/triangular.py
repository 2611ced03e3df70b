"""Solves with the LU factors, and their Forrest-Tomlin update.

A solve visits only the nonzeros. It finds them in order from their marks, 64 positions at a time.
"""

from msplan.solvers.compiled.jit.memory import ShortIndices
from msplan.solvers.compiled.jit.simd import (
    clear_bytes,
    compiled,
    highest_bit,
    inlined,
    lowest_bit,
    sign_bits,
)
from msplan.solvers.compiled.sparse_simplex.kernel.lists import append, note_if_nearby, open_list
from msplan.solvers.compiled.sparse_simplex.workspace import Factors, Lists, Vector

DROPPED = 1e-13  # Smaller entries are mostly what rounding left of a zero.


@inlined
def add(f: Factors, position: int, value: float) -> None:
    """Adds to the right-hand side of the next solve."""
    f.work[position] += value
    f.marks[position] = -1


@compiled
def ftran(f: Factors, halfway: Vector, result: Vector) -> None:
    """Multiplies the right-hand side by the basis's inverse."""
    _sweep(f, f.l_columns, f.l_columns.start, True, False, halfway)
    _sweep(f, f.u_columns, f.u_columns.start, False, True, result)


@compiled
def ftran_past_slacks(f: Factors, halfway: Vector, result: Vector) -> None:
    """As `ftran`, but leaves out the first `slacks` positions, on which no other depends."""
    _sweep(f, f.l_columns, f.l_columns.start, True, False, halfway)
    _sweep(f, f.u_columns, f.past_slacks, False, True, result)


@compiled
def btran(f: Factors, halfway: Vector, result: Vector) -> None:
    """Multiplies it by the inverse's transpose. Only the entries at rows' positions count."""
    _sweep(f, f.u_rows, f.u_rows.start, True, True, halfway)
    _sweep(f, f.l_rows, f.l_rows.start, False, False, result)


@inlined
def _sweep(
    f: Factors, lists: Lists, start: ShortIndices, upwards: bool, divides: bool, result: Vector
) -> None:
    """A sweep upwards leaves its solution as the next right-hand side, and the other clears it."""
    work, marks, reciprocal, count = f.work, f.marks, f.reciprocal, 0
    end, index, entries = lists.end, lists.index, lists.value
    places, values, nearby, last = result.index, result.value, lists.nearby, (f.size - 1) & -64
    for offset in range(0, last + 1, 64):
        first = offset if upwards else last - offset
        pending = sign_bits(marks, first)
        while pending:
            bit = lowest_bit(pending) if upwards else highest_bit(pending)
            position = first + bit
            pending ^= 1 << bit
            value = work[position] * reciprocal[position] if divides else work[position]
            work[position] = 0.0
            if abs(value) > DROPPED:
                if upwards:
                    work[position] = value
                places[count], values[count] = position, value
                count += 1
                pending |= nearby[position]
                for k in range(start[position], end[position]):
                    i = index[k]
                    work[i] -= entries[k] * value
                    marks[i] = -1
        if not upwards:
            clear_bytes(marks, first)
    result.count = count


@compiled
def replace_column(f: Factors, position: int, eta: Vector, spike: Vector, pivot: float) -> int:
    """Returns the new column's position. `pivot` is its entry at `position` after `ftran`.

    `eta` is halfway through `btran` of that position, and `spike` through `ftran` of the column.
    """
    reciprocal = f.reciprocal[position]
    new = _open_position(f, eta, -1 / reciprocal, reciprocal / pivot, -1)
    f.reciprocal[position] = 0.0
    open_list(f.u_columns, new, spike.count)
    f.past_slacks[new] = f.u_columns.start[new]
    for k in range(spike.count):
        if f.reciprocal[spike.index[k]] != 0:
            _add_entry(f.u_rows, f.u_columns, spike.index[k], new, spike.value[k])
            f.past_slacks[new] += spike.index[k] < f.slacks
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
    f.past_slacks[new] = f.u_columns.start[new]
    for k in range(eta.count):
        _add_entry(l_rows, l_columns, new, eta.index[k], factor * eta.value[k])
    return new


@inlined
def _add_entry(rows: Lists, columns: Lists, row: int, column: int, value: float) -> None:
    append(rows, row, column, value)
    note_if_nearby(rows, row, column)
    append(columns, column, row, value)
    note_if_nearby(columns, column, row)


@compiled
def has_overflowed(f: Factors) -> bool:
    in_l = f.l_rows.overflowed | f.l_columns.overflowed
    return in_l | f.u_rows.overflowed | f.u_columns.overflowed != 0
