"""Products with the matrix and the held cuts, and the values and duals of a basis."""

from msplan.solvers.compiled.jit.memory import PACK
from msplan.solvers.compiled.jit.simd import compiled, inlined, load, magnitude, store
from msplan.solvers.compiled.jit.vectors import clear
from msplan.solvers.compiled.sparse_simplex.kernel.cuts import cut_entry, cut_of
from msplan.solvers.compiled.sparse_simplex.kernel.lists import append, remove
from msplan.solvers.compiled.sparse_simplex.kernel.triangular import add, btran, ftran
from msplan.solvers.compiled.sparse_simplex.workspace import MOST_UPDATES, SparseWorkspace


@compiled
def add_column(w: SparseWorkspace, variable: int, factor: float) -> None:
    """Adds a multiple of the variable's column to the right-hand side of the next solve."""
    f = w.factors
    for k in range(w.column_start[variable], w.column_start[variable + 1]):
        add(f, f.row_position[w.entry_row[k]], factor * w.entries[k])
    if w.lazy_place[variable] >= 0:
        for row in range(w.own_rows, w.rows):
            add(f, f.row_position[row], factor * cut_entry(w, row, w.lazy_place[variable]))


@compiled
def compute_pivot_row(w: SparseWorkspace) -> float:
    """From `inverse_row`, which becomes the next right-hand side. Returns its squared norm."""
    f, inverse_row, total, touched = w.factors, w.inverse_row, w.scattered, w.touched
    start, end, index, entries = w.movable.start, w.movable.end, w.movable.index, w.movable.value
    norm, count, has_cuts, lazy_sum = 0.0, 0, False, w.lazy_sum
    for at in range(inverse_row.count):
        position, factor = inverse_row.index[at], inverse_row.value[at]
        row = f.position_row[position]
        if row < 0:
            continue
        if w.p4 == 0:
            add(f, position, factor)
        norm += factor * factor
        for k in range(start[row], end[row]):
            j = touched[count] = index[k]
            count += total[j] == 0
            total[j] += factor * entries[k]
        if row >= w.own_rows:
            if not has_cuts:
                clear(lazy_sum, w.lazy_width)
            has_cuts = True
            _add_cut(w, row, factor)
    if has_cuts:
        for k in range(w.lazy_width):
            j = touched[count] = w.lazy_columns[k]
            is_movable = (w.position[j] < 0) & (w.lower[j] < w.upper[j])
            count += is_movable
            total[j] += lazy_sum[k] * w.lazy_scale[k] * is_movable

    places, values, kept = w.pivot_row.index, w.pivot_row.value, 0
    for k in range(count):
        j = touched[k]
        places[kept], values[kept] = j, total[j]
        kept += total[j] != 0
        total[j] = 0.0
    w.pivot_row.count = kept
    return norm


@inlined
def _add_cut(w: SparseWorkspace, row: int, factor: float) -> None:
    coefficients, total, whole = cut_of(w, row), w.lazy_sum, w.lazy_width & -PACK
    factor *= w.cut_scale[row]
    for k in range(0, whole, PACK):
        store(total, k, load(total, k) + load(coefficients, k) * factor)
    for k in range(whole, w.lazy_width):
        total[k] += coefficients[k] * factor


@compiled
def list_movable(w: SparseWorkspace) -> None:
    movable = w.movable
    end, index, value = movable.end, movable.index, movable.value
    for row in range(w.rows):
        end[row] = movable.start[row]
    for j in range(w.columns + w.rows):
        if w.position[j] < 0 and w.lower[j] < w.upper[j]:
            for k in range(w.column_start[j], w.column_start[j + 1]):
                at = end[w.entry_row[k]]
                index[at], value[at], end[w.entry_row[k]] = j, w.entries[k], at + 1


@compiled
def exchange_movable(w: SparseWorkspace, entering: int, leaving: int) -> None:
    for k in range(w.column_start[entering], w.column_start[entering + 1]):
        remove(w.movable, w.entry_row[k], entering)
    if w.lower[leaving] < w.upper[leaving]:
        for k in range(w.column_start[leaving], w.column_start[leaving + 1]):
            append(w.movable, w.entry_row[k], leaving, w.entries[k])


@compiled
def sum_rows(w: SparseWorkspace) -> None:
    """`M @ x`, and the sizes of its terms."""
    x, total, size = w.x, w.row_sum, w.row_sum_size
    for row in range(w.rows):
        total[row], size[row] = -x[w.columns + row], abs(x[w.columns + row])
    for k in range(w.column_start[w.columns]):
        term = w.entries[k] * x[w.entry_column[k]]
        total[w.entry_row[k]] += term
        size[w.entry_row[k]] += abs(term)
    for k in range(w.lazy_width):
        w.lazy_sum[k] = x[w.lazy_columns[k]] * w.lazy_scale[k]
    for row in range(w.own_rows, w.rows):
        coefficients, terms, sizes = cut_of(w, row), 0.0, 0.0
        for k in range(w.lazy_width):
            terms += coefficients[k] * w.lazy_sum[k]
            sizes += abs(coefficients[k] * w.lazy_sum[k])
        total[row] += terms * w.cut_scale[row]
        size[row] += sizes * w.cut_scale[row]


@compiled
def compute_values(w: SparseWorkspace) -> None:
    """The basic variables' values, from the others'."""
    f = w.factors
    clear(w.value, f.size)
    correct_values(w)
    for word in range(((f.size + MOST_UPDATES + 200) >> 6) + 1):
        w.suspects[word] = -1 if word < f.size >> 6 else 0
    w.suspects[f.size >> 6] = ~(-1 << (f.size & 63))


@compiled
def correct_values(w: SparseWorkspace) -> None:
    """Takes from the basic variables' values what the rows show to be wrong with them."""
    f, solution = w.factors, w.solution
    for position in range(f.size):
        if f.reciprocal[position] != 0:
            w.x[w.basic[position]] = w.value[position]
    sum_rows(w)
    for row in range(w.rows):
        if w.row_sum[row] != 0:
            add(f, f.row_position[row], w.row_sum[row])
    ftran(f, w.halfway, solution)
    for k in range(solution.count):
        w.value[solution.index[k]] -= solution.value[k]


@compiled
def compute_duals(w: SparseWorkspace) -> None:
    """The basis's duals, and from them all reduced costs and their terms' sizes."""
    f, solution, duals, reduced, size = w.factors, w.solution, w.duals, w.reduced, w.reduced_size
    for position in range(f.size):
        if w.cost[w.basic[position]] != 0:
            add(f, position, w.cost[w.basic[position]])
    btran(f, w.halfway, solution)
    clear(duals, w.rows)
    for k in range(solution.count):
        row = f.position_row[solution.index[k]]
        if row >= 0 and w.position[w.columns + row] < 0:
            duals[row] = solution.value[k]

    for j in range(0, w.columns, PACK):
        store(size, j, magnitude(store(reduced, j, load(w.cost, j))))
    for row in range(0, w.rows + PACK):
        reduced[w.columns + row] = duals[row] * (row < w.rows)
        size[w.columns + row] = abs(duals[row])
    for k in range(w.column_start[w.columns]):
        term = w.entries[k] * duals[w.entry_row[k]]
        reduced[w.entry_column[k]] -= term
        size[w.entry_column[k]] += abs(term)
    for row in range(w.own_rows, w.rows):
        if duals[row] != 0:
            for k in range(w.lazy_width):
                term = cut_entry(w, row, k) * duals[row]
                reduced[w.lazy_columns[k]] -= term
                size[w.lazy_columns[k]] += abs(term)
