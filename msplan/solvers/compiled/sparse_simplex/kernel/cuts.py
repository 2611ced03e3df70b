"""The rows of the pool that are rows of the basis. Their coefficients stay in the pool."""

from math import inf

from msplan.solvers.compiled.dual_simplex.kernel.basis import seat
from msplan.solvers.compiled.dual_simplex.kernel.blocks import hide, show
from msplan.solvers.compiled.jit.memory import Reals
from msplan.solvers.compiled.jit.simd import compiled, inlined, power_of_two_below
from msplan.solvers.compiled.sparse_simplex.kernel.triangular import add, add_row, btran
from msplan.solvers.compiled.sparse_simplex.workspace import SparseWorkspace


@inlined
def cut_of(w: SparseWorkspace, row: int) -> Reals:
    """The coefficients of the cut in a row, in the program's units."""
    return w.pool_coefficients + w.slot_holds[row] * w.lazy_width


@inlined
def cut_entry(w: SparseWorkspace, row: int, place: int) -> float:
    return cut_of(w, row)[place] * w.lazy_scale[place] * w.cut_scale[row]


@compiled
def describe_cut(w: SparseWorkspace, row: int, pool_row: int) -> None:
    """Sets a row's scale and its slack's bounds."""
    w.slot_holds[row], slack, size, count = pool_row, w.columns + row, 0.0, 0
    coefficients = cut_of(w, row)
    for k in range(w.lazy_width):
        size += abs(coefficients[k]) * w.lazy_scale[k]
        count += coefficients[k] != 0
    scale = power_of_two_below(size / count) if size > 1e-100 else 1.0
    w.cut_scale[row] = 1 / scale
    w.lower[slack] = w.true_lower[slack] = w.pool_intercepts[pool_row] / scale
    w.upper[slack] = w.true_upper[slack] = inf
    if w.in_phase_one:
        w.lower[slack], w.upper[slack] = 0.0, 1.0
    w.unit[slack], w.dual_unit[slack] = min(1.0, 1 / scale), min(1.0, scale)
    hide(w, pool_row)


@compiled
def hold(w: SparseWorkspace, pool_row: int) -> int:
    """Makes a row of the cut that `broken_row` just found. Returns its slack's position."""
    f, row, activity = w.factors, w.rows, 0.0
    w.rows += 1
    describe_cut(w, row, pool_row)
    coefficients, slack, movable = cut_of(w, row), w.columns + row, w.movable
    for k in range(w.lazy_width):
        activity += coefficients[k] * w.lazy_point[k]
        if w.position[w.lazy_columns[k]] >= 0:
            add(f, w.position[w.lazy_columns[k]], cut_entry(w, row, k))
    btran(f, w.eta, w.solution)
    position = add_row(f, row, w.eta)
    seat(w, slack, position)
    w.value[position], w.reduced[slack], w.weight[slack] = activity * w.cut_scale[row], 0.0, 1.0
    w.reduced_size[slack] = 0.0
    movable.end[row] = movable.start[row]
    return position


@compiled
def release_idle_cuts(w: SparseWorkspace) -> None:
    """Returns to the pool each cut whose slack is basic. The basis must then be factorised."""
    for row in range(w.rows - 1, w.own_rows - 1, -1):
        slack, last = w.columns + row, w.columns + w.rows - 1
        if w.position[slack] < 0:
            continue
        show(w, w.slot_holds[row])
        if slack < last:
            describe_cut(w, row, w.slot_holds[w.rows - 1])
            w.x[slack], w.move[slack], w.position[slack] = w.x[last], w.move[last], -1
            w.reduced[slack], w.reduced_size[slack] = w.reduced[last], w.reduced_size[last]
            w.movable.end[row] = w.movable.start[row] + 1
        _close_last_row(w)


@compiled
def release_all_cuts(w: SparseWorkspace) -> None:
    while w.rows > w.own_rows:
        show(w, w.slot_holds[w.rows - 1])
        _close_last_row(w)


@inlined
def _close_last_row(w: SparseWorkspace) -> None:
    """Loops over packs read a little past the last variable, and must find zeros there."""
    w.rows -= 1
    slack = w.columns + w.rows
    w.x[slack] = w.lower[slack] = w.upper[slack] = w.reduced[slack] = 0.0
