"""Products with the matrix and the held cuts, and the values and duals of a basis."""

from msplan.solvers.compiled.jit.memory import SIMD_WIDTH
from msplan.solvers.compiled.jit.simd import (
    clear_bytes,
    compiled,
    inlined,
    load,
    lowest_bit,
    magnitude,
    prefetch,
    sign_bits,
    spread,
    store,
)
from msplan.solvers.compiled.jit.vectors import clear
from msplan.solvers.compiled.sparse_simplex.kernel.cuts import cut_entry, cut_of
from msplan.solvers.compiled.sparse_simplex.kernel.lists import append, remove
from msplan.solvers.compiled.sparse_simplex.kernel.triangular import add, btran, ftran
from msplan.solvers.compiled.sparse_simplex.workspace import SparseWorkspace

AHEAD = 6  # Rows. In a large program, each is a miss in the cache.
SIMD_BITS = SIMD_WIDTH.bit_length() - 1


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
    """From `inverse_row`, whose squared norm it returns."""
    f, inverse_row, total, marks = w.factors, w.inverse_row, w.pivot_row, w.pack_marks
    start, end, index, entries = w.movable.start, w.movable.end, w.movable.index, w.movable.value
    for k in range(w.pack_count):
        store(total, w.packs[k], spread(0.0))
    norm, has_cuts, own_rows = 0.0, False, w.own_rows
    for at in range(inverse_row.count):
        row, factor = f.position_row[inverse_row.index[at]], inverse_row.value[at]
        coming = max(f.position_row[inverse_row.index[min(at + AHEAD, inverse_row.count - 1)]], 0)
        prefetch(index, start[coming])
        prefetch(entries, start[coming])
        if row < 0:
            continue
        norm += factor * factor
        for k in range(start[row], end[row]):
            j = index[k]
            total[j] += factor * entries[k]
            marks[j >> SIMD_BITS] = -1
        if row >= own_rows:
            if not has_cuts:
                clear(w.lazy_sum, w.lazy_width)
            has_cuts = True
            _add_cut(w, row, factor)
    if has_cuts:
        for k in range(w.lazy_width):
            j = w.lazy_columns[k]
            if w.position[j] < 0 and w.lower[j] < w.upper[j]:
                total[j] += w.lazy_sum[k] * w.lazy_scale[k]
                marks[j >> SIMD_BITS] = -1

    count = 0
    for first in range(0, (w.columns + w.rows + SIMD_WIDTH) >> SIMD_BITS, 64):
        pending = sign_bits(marks, first)
        clear_bytes(marks, first)
        while pending:
            w.packs[count] = (first + lowest_bit(pending)) * SIMD_WIDTH
            pending &= pending - 1
            count += 1
    w.pack_count = count
    return norm


@inlined
def _add_cut(w: SparseWorkspace, row: int, factor: float) -> None:
    coefficients, total, whole = cut_of(w, row), w.lazy_sum, w.lazy_width & -SIMD_WIDTH
    factor *= w.cut_scale[row]
    for k in range(0, whole, SIMD_WIDTH):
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
    for position in range(f.size):
        w.suspects[position] = -1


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

    for j in range(0, w.columns, SIMD_WIDTH):
        store(size, j, magnitude(store(reduced, j, load(w.cost, j))))
    for row in range(w.rows + SIMD_WIDTH):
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
