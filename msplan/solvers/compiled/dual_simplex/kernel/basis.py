"""The dense inverse of the basis, and the values and reduced costs that follow from it."""

from math import inf

from msplan.solvers.compiled.dual_simplex.workspace import SimplexWorkspace, Workspace
from msplan.solvers.compiled.jit.memory import SIMD_WIDTH, Reals
from msplan.solvers.compiled.jit.simd import (
    compiled,
    larger,
    load,
    magnitude,
    spread,
    square_root,
    store,
    total,
)
from msplan.solvers.compiled.jit.vectors import add_scaled, clear, dot

FEASIBLE = 1e-10
FEASIBLE_SHARE = 1e-12
SINGULAR = 1e-10
DROPPED = 1e-15
LEAST_WEIGHT = 1e-6


@compiled
def add_column(w: Workspace, variable: int, factor: float, target: Reals) -> None:
    """Adds `factor` times the variable's column, as the basis expresses it."""
    rows, stride, inverse = w.rows, w.stride, w.inverse
    for k in range(w.column_start[variable], w.column_start[variable + 1]):
        row = w.column_row[k]
        if row >= rows:
            break
        entry = w.entries[w.column_entry[k]]
        if entry != 0:
            add_scaled(target, inverse + row * stride, factor * entry, rows)


@compiled
def express_column(w: Workspace, variable: int) -> None:
    clear(w.pivot_column, w.rows)
    add_column(w, variable, 1.0, w.pivot_column)


@compiled
def read_inverse_row(w: Workspace, position: int) -> None:
    """Lists the nonzeros of one row of the inverse, and makes its weight exact."""
    inverse, stride, values, places = (
        w.inverse + position,
        w.stride,
        w.inverse_row,
        w.inverse_row_at,
    )
    count, norm = 0, 0.0
    for row in range(w.rows):
        entry = inverse[row * stride]
        values[count], places[count] = entry, row
        count += abs(entry) > DROPPED
        norm += entry * entry
    w.inverse_row_count, w.weight[position] = count, norm


@compiled
def update_inverse(w: Workspace, position: int) -> None:
    """Puts `pivot_column` at `position` in the basis. Follows `read_inverse_row`."""
    rows, column, overlap, weight = w.rows, w.pivot_column, w.scratch, w.weight
    reciprocal, norm = 1 / column[position], weight[position]
    clear(overlap, rows)
    for k in range(w.inverse_row_count):
        entry, target = w.inverse_row[k], w.inverse + w.inverse_row_at[k] * w.stride
        factor = entry * reciprocal
        for i in range(0, rows, SIMD_WIDTH):
            old = load(target, i)
            store(overlap, i, load(overlap, i) + old * entry)
            store(target, i, old - load(column, i) * factor)
        target[position] = factor
    for i in range(0, rows, SIMD_WIDTH):
        ratio = load(column, i) * reciprocal
        change = ratio * (ratio * norm - load(overlap, i) * 2.0)
        store(weight, i, larger(load(weight, i) + change, LEAST_WEIGHT))
    weight[position] = norm * reciprocal * reciprocal


@compiled
def seat(w: SimplexWorkspace, variable: int, position: int) -> None:
    """Records a variable as basic, with its present bounds."""
    w.basic[position], w.position[variable], w.move[variable] = variable, position, 0.0
    lower, upper, margin = w.lower[variable], w.upper[variable], FEASIBLE * w.unit[variable]
    w.floor[position] = lower - margin - FEASIBLE_SHARE * abs(lower)
    w.ceiling[position] = upper + margin + FEASIBLE_SHARE * abs(upper)


@compiled
def choose_slack_basis(w: Workspace) -> None:
    for variable in range(w.columns + w.stride):
        w.position[variable] = max(variable - w.columns, -1)
        w.move[variable] = w.x[variable] = 0.0


@compiled
def invert(w: Workspace) -> None:
    """Pivots the basic columns into a basis of slacks. A dependent column is left out."""
    columns, rows, stride = w.columns, w.rows, w.stride
    clear(w.inverse, rows * stride)
    for row in range(stride):
        w.basic[row], w.weight[row], w.value[row] = columns + row, 1.0, 0.0
        w.floor[row], w.ceiling[row] = -inf, inf
    for row in range(rows):
        w.inverse[row * stride + row] = -1.0
    for variable in range(columns):
        if w.position[variable] < 0:
            continue
        express_column(w, variable)
        best, largest = -1, SINGULAR
        for row in range(rows):
            if w.position[w.basic[row]] < 0 and abs(w.pivot_column[row]) > largest:
                best, largest = row, abs(w.pivot_column[row])
        w.position[variable] = best
        if best >= 0:
            read_inverse_row(w, best)
            update_inverse(w, best)
            w.basic[best] = variable
    for position in range(rows):
        seat(w, w.basic[position], position)
    w.pivots_at_inversion = w.pivots
    w.inversions += 1


@compiled
def follow_reshaped_columns(w: Workspace) -> bool:
    """Updates the inverse for basic columns that the outcome changed. False if that is unsafe."""
    for k in range(w.reshaped_count):
        position = w.position[w.reshaped[k]]
        if position >= 0:
            express_column(w, w.reshaped[k])
            length = square_root(dot(w.pivot_column, w.pivot_column, w.rows))
            if not abs(w.pivot_column[position]) > 1e-3 * max(length, 1.0):
                return False
            read_inverse_row(w, position)
            update_inverse(w, position)
            w.pivots += 1
    return True


@compiled
def compute_values(w: Workspace) -> None:
    """The basic variables' values, from the others'."""
    rows, x, entries, pack_column = w.rows, w.x, w.entries, w.pack_column
    for position in range(rows):
        x[w.basic[position]] = 0.0
    clear(w.value, rows)
    for row in range(rows):
        terms = spread(0.0)
        for k in range(w.row_start[row], w.row_start[row + 1]):
            terms += load(entries, SIMD_WIDTH * k) * load(x, pack_column[k])
        add_scaled(w.value, w.inverse + row * w.stride, -total(terms), rows)


@compiled
def compute_duals(w: Workspace) -> None:
    clear(w.scratch, w.rows)
    for position in range(w.rows):
        w.scratch[position] = w.cost[w.basic[position]]
    for row in range(w.rows):
        w.reduced[w.columns + row] = dot(w.scratch, w.inverse + row * w.stride, w.rows)
    price(w)


@compiled
def price(w: Workspace) -> None:
    """All reduced costs and their terms' sizes, afresh from the slacks', which are the duals."""
    reduced, size, entries, pack_column = w.reduced, w.reduced_size, w.entries, w.pack_column
    columns, cost, w.pivots_at_pricing = w.columns, w.cost, w.pivots
    for row in range(w.rows):
        w.duals[row] = reduced[columns + row] * (w.position[columns + row] < 0)
    for j in range(0, columns + w.rows, SIMD_WIDTH):
        store(size, j, magnitude(store(reduced, j, load(cost, j))))
    for row in range(w.rows):
        dual = w.duals[row]
        for k in range(w.row_start[row], w.row_start[row + 1]):
            j, terms = pack_column[k], load(entries, SIMD_WIDTH * k) * dual
            store(reduced, j, load(reduced, j) - terms)
            store(size, j, load(size, j) + magnitude(terms))
