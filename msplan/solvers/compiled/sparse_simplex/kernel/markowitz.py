"""Sparse LU factorisation of the basis, by Markowitz's rule with threshold pivoting."""

from msplan.solvers.compiled.dual_simplex.kernel.basis import seat
from msplan.solvers.compiled.jit.simd import compiled, inlined
from msplan.solvers.compiled.sparse_simplex.kernel.cuts import cut_entry
from msplan.solvers.compiled.sparse_simplex.kernel.lists import (
    SPARE,
    append,
    empty_buckets,
    fill,
    link,
    open_list,
    record,
    remove,
    unlink,
)
from msplan.solvers.compiled.sparse_simplex.workspace import (
    Factors,
    Lists,
    SparseWorkspace,
    Triplets,
)

THRESHOLD = 0.1  # The least pivot, as a share of its column's largest entry.
SINGULAR = 1e-10
SEARCHED = 2  # Rows and columns in which to look for a pivot. More finds little sparser factors.
NO_MERIT = 2**62


@compiled
def factorise(w: SparseWorkspace) -> bool:
    """False if the factors need more room. Slacks replace any dependent columns."""
    f = w.factors
    active_columns, active_rows = f.active_columns, f.active_rows
    f.size = f.updates = f.l_entries.count = f.u_entries.count = 0
    for row in range(w.rows):
        f.row_position[row] = -1
        if w.position[w.columns + row] >= 0:
            _take_slack(w, row)
    f.slacks = f.size
    count = _load(w)
    while f.size < w.rows and not active_columns.overflowed | active_rows.overflowed:
        row, column = _choose_pivot(f, w.rows)
        if row < 0:
            break
        _eliminate(f, row, column)
    is_full = max(f.l_entries.count, f.u_entries.count) == f.l_entries.room
    if is_full or active_columns.overflowed | active_rows.overflowed:
        return False

    for column in range(count):
        variable, position = f.column_variable[column], f.column_position[column]
        w.position[variable] = position
        if position >= 0:
            seat(w, variable, position)
    for row in range(w.rows):
        if f.row_position[row] < 0:
            _take_slack(w, row)
            w.weight[w.columns + row], w.is_priced = 1.0, 0
    _sort_entries(f, f.l_entries, f.l_rows, f.l_columns)
    _sort_entries(f, f.u_entries, f.u_rows, f.u_columns)
    for position in range(f.size):
        # The entries in slacks' rows were recorded first, and so come first in their columns.
        k, end = f.u_columns.start[position], f.u_columns.end[position]
        while k < end and f.u_columns.index[k] < f.slacks:
            k += 1
        f.past_slacks[position] = k
    f.fresh_entries = f.l_rows.used + f.u_columns.used
    w.factorisations += 1
    return True


@inlined
def _take_slack(w: SparseWorkspace, row: int) -> None:
    seat(w, w.columns + row, _next_position(w.factors, row, -1.0))


@inlined
def _next_position(f: Factors, row: int, reciprocal: float) -> int:
    position = f.size
    f.size += 1
    f.row_position[row], f.position_row[position] = position, row
    f.reciprocal[position] = reciprocal
    return position


@compiled
def _load(w: SparseWorkspace) -> int:
    """Makes the basic columns active, and returns their count. The slacks' rows go to U."""
    f, count = w.factors, 0
    columns, rows, in_row = f.active_columns, f.active_rows, f.row_buckets.count
    columns.used = rows.used = columns.overflowed = rows.overflowed = 0
    empty_buckets(f.column_buckets, w.rows)
    empty_buckets(f.row_buckets, w.rows)
    for row in range(w.rows):
        in_row[row], f.last_seen_in[row] = 0, -1
    for variable in range(w.columns):
        f.column_variable[count] = variable
        count += w.position[variable] >= 0
    for column in range(count):
        variable, f.column_position[column] = f.column_variable[column], -1
        first, last = w.column_start[variable], w.column_start[variable + 1]
        cuts = w.rows - w.own_rows if w.lazy_place[variable] >= 0 else 0
        open_list(columns, column, last - first + cuts + SPARE)
        for k in range(first, last):
            _load_entry(f, w.entry_row[k], column, w.entries[k])
        for row in range(w.own_rows, w.own_rows + cuts):
            _load_entry(f, row, column, cut_entry(w, row, w.lazy_place[variable]))
        link(f.column_buckets, column, columns.end[column] - columns.start[column])
    for row in range(w.rows):
        if f.row_position[row] < 0:
            open_list(rows, row, in_row[row] + SPARE)
            link(f.row_buckets, row, in_row[row])
    for column in range(count):
        for k in range(columns.start[column], columns.end[column]):
            append(rows, columns.index[k], column, 0.0)
    return count


@inlined
def _load_entry(f: Factors, row: int, column: int, value: float) -> None:
    if value == 0:
        return
    if f.row_position[row] >= 0:
        record(f.u_entries, row, column, value)
    else:
        append(f.active_columns, column, row, value)
        f.row_buckets.count[row] += 1


@inlined
def _choose_pivot(f: Factors, size: int) -> tuple[int, int]:
    """A large enough entry with few others in its row and its column; or -1."""
    columns, rows, by_column, by_row = (
        f.active_columns, f.active_rows, f.column_buckets, f.row_buckets,
    )  # fmt: skip
    best_row, best_column, best, searched = -1, -1, NO_MERIT, 0
    for count in range(1, size + 1):
        column = by_column.next[by_column.heads + count]
        while column < by_column.heads:
            least = _least_pivot(columns, column, THRESHOLD)
            for k in range(columns.start[column], columns.end[column]):
                merit = (count - 1) * (by_row.count[columns.index[k]] - 1)
                if merit < best and abs(columns.value[k]) >= least:
                    best_row, best_column, best = columns.index[k], column, merit
            searched += 1
            if best <= (count - 1) ** 2 or (searched >= SEARCHED and best < NO_MERIT):
                return best_row, best_column
            column = by_column.next[column]

        row = by_row.next[by_row.heads + count]
        while row < by_row.heads:
            for k in range(rows.start[row], rows.end[row]):
                column = rows.index[k]
                merit = (count - 1) * (by_column.count[column] - 1)
                if merit < best and f.column_position[column] < 0:
                    # A row's only entry changes no other, so it cannot make them grow.
                    least = _least_pivot(columns, column, THRESHOLD if count > 1 else 0.0)
                    for at in range(columns.start[column], columns.end[column]):
                        if columns.index[at] == row and abs(columns.value[at]) >= least:
                            best_row, best_column, best = row, column, merit
            searched += 1
            if best <= (count - 1) * count or (searched >= SEARCHED and best < NO_MERIT):
                return best_row, best_column
            row = by_row.next[row]
    return best_row, best_column


@inlined
def _least_pivot(columns: Lists, column: int, share: float) -> float:
    largest = 0.0
    for k in range(columns.start[column], columns.end[column]):
        largest = max(largest, abs(columns.value[k]))
    return max(SINGULAR, share * largest)


@inlined
def _eliminate(f: Factors, row: int, column: int) -> None:
    columns, rows, by_column, by_row = (
        f.active_columns, f.active_rows, f.column_buckets, f.row_buckets,
    )  # fmt: skip
    multiplier, reciprocal = f.multiplier, 1 / remove(columns, column, row)
    f.column_position[column] = _next_position(f, row, reciprocal)
    unlink(by_column, column)
    unlink(by_row, row)
    first, last = columns.start[column], columns.end[column]
    for k in range(first, last):
        multiplier[columns.index[k]] = columns.value[k] * reciprocal
        record(f.l_entries, columns.index[k], column, columns.value[k] * reciprocal)

    for at in range(rows.start[row], rows.end[row]):
        other = rows.index[at]
        if f.column_position[other] >= 0:
            continue
        entry = remove(columns, other, row)
        record(f.u_entries, row, other, entry)
        if first < last:
            for k in range(columns.start[other], columns.end[other]):
                columns.value[k] -= multiplier[columns.index[k]] * entry
                f.last_seen_in[columns.index[k]] = other
            for k in range(first, last):
                below = columns.index[k]
                if f.last_seen_in[below] != other:
                    append(columns, other, below, -multiplier[below] * entry)
                    append(rows, below, other, 0.0)
                    by_row.count[below] += 1
        unlink(by_column, other)
        link(by_column, other, columns.end[other] - columns.start[other])

    for k in range(first, last):
        below = columns.index[k]
        multiplier[below] = 0.0
        unlink(by_row, below)
        link(by_row, below, by_row.count[below] - 1)


@compiled
def _sort_entries(f: Factors, entries: Triplets, by_rows: Lists, by_columns: Lists) -> None:
    """Renumbers a factor's entries by position, and leaves out those of dependent columns."""
    row, column, value, count = entries.row, entries.column, entries.value, 0
    for k in range(entries.count):
        row[count], column[count] = f.row_position[row[k]], f.column_position[column[k]]
        value[count] = value[k]
        count += column[count] >= 0
    entries.count = count
    fill(by_rows, f.size, entries, row, column)
    fill(by_columns, f.size, entries, column, row)
