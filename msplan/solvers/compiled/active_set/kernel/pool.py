"""Moves rows of the lazy pool into the tableau's slots. A slack row gives up its slot."""

from math import inf

from msplan.solvers.compiled.active_set.kernel.evaluation import (
    PRECISION,
    SMALL,
    line_of,
    sized_dot,
    times,
)
from msplan.solvers.compiled.active_set.kernel.path import describe
from msplan.solvers.compiled.active_set.kernel.tableau import add_pair, write_row
from msplan.solvers.compiled.active_set.workspace import LOOSE, SPARE_SLOTS, ActiveSetWorkspace
from msplan.solvers.compiled.jit.simd import compiled, square_root


@compiled
def copy_cut(w: ActiveSetWorkspace, slot: int) -> None:
    cut, length = w.slot_holds[slot], 0.0
    row = w.pool_coefficients + cut * w.lazy_width
    entries = w.entries + w.line_start[line_of(w, slot)]
    for k in range(w.lazy_width):
        entries[k], column = row[k], w.lazy_columns[k] - w.incoming
        if column >= 0:
            term = row[k] * w.unit[column]
            length += term * term
    w.lower[slot], w.unit[slot] = w.pool_intercepts[cut], square_root(length) if length > 0 else 1.0


@compiled
def _has_slot(w: ActiveSetWorkspace, cut: int) -> bool:
    found = False
    for slot in range(w.first_slot, w.pairs):
        found |= w.slot_holds[slot] == cut
    return found


@compiled
def pick_broken(w: ActiveSetWorkspace, along_ray: bool) -> int:
    """Lists in `w.picked` the rows that the point, or the ray, breaks most; gives how many."""
    point, picked, excesses, width = w.lazy_point, w.picked, w.picked_excess, w.lazy_width
    source = w.whole_direction if along_ray else w.whole_primal
    for k in range(width):
        point[k] = source[w.lazy_columns[k]]
    count, least, most = 0, 0.0, 1 if along_ray else w.cuts_a_round
    for cut in range(w.pool_count - 1, -1, -1):
        row = w.pool_coefficients + cut * width
        excess = (0.0 if along_ray else w.pool_intercepts[cut]) - sized_dot(row, point, width)[0]
        if not excess > least:
            continue
        size = sized_dot(row, point, width)[1] + (0.0 if along_ray else SMALL)
        if excess <= PRECISION * size or _has_slot(w, cut):
            continue
        count = min(count + 1, most)
        place = count - 1
        while place and excesses[place - 1] < excess:
            picked[place], excesses[place] = picked[place - 1], excesses[place - 1]
            place -= 1
        picked[place], excesses[place] = cut, excess
        if count == most:
            least = excesses[count - 1]
    return count


@compiled
def _free_slot(w: ActiveSetWorkspace, along_ray: bool) -> int:
    """A new slot while few are idle, else the slackest row's; -1 if every row is needed."""
    slackest, most, idle = -1, -inf, 0
    for slot in range(w.first_slot, w.pairs):
        slack = w.target[slot] - w.low[slot]
        if w.side[slot] == LOOSE and slack >= -w.tolerance[slot]:
            idle += 1
            if slack / w.unit[slot] > most:
                slackest, most = slot, slack / w.unit[slot]
    # Along a ray there is no optimum yet, and a row that looks slack may be needed for one.
    if w.pairs < w.stride and (along_ray or idle < SPARE_SLOTS):
        return add_pair(w)
    return slackest


@compiled
def take_cut(w: ActiveSetWorkspace, cut: int, along_ray: bool) -> None:
    slot = _free_slot(w, along_ray)
    if slot >= 0:
        w.slot_holds[slot] = cut
        copy_cut(w, slot)
        write_row(w, slot)
        w.target[slot], size = times(w, line_of(w, slot), w.whole_primal)
        w.primal_tolerance[slot] = PRECISION * (SMALL + size)
        w.held[slot] = w.dual_tolerance[slot] = 0.0
        describe(w, slot)
