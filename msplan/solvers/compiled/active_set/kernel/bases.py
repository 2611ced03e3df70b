"""Keeps a basis and its tableau for each outcome that changes the tableau."""

from msplan.solvers.compiled.active_set.kernel.pool import copy_cut
from msplan.solvers.compiled.active_set.kernel.tableau import add_square, pitch, response
from msplan.solvers.compiled.active_set.workspace import ActiveSetWorkspace
from msplan.solvers.compiled.jit.memory import SIMD_WIDTH, Reals
from msplan.solvers.compiled.jit.simd import compiled, load, store

WARM, REBUILT, COLD = range(3)


@compiled
def resume(w: ActiveSetWorkspace, outcome: Reals, number: int) -> int:
    """Turns to the outcome's own basis, or the last, which the rest share; gives how to start."""
    own, start = min(number, w.basis_count - 1), WARM
    if w.basis < 0:
        w.basis, start = own, COLD
    elif own != w.basis:
        _swap_basis(w, own)
    shape, is_changed = w.stored_shapes + own * w.shaping_count, False
    for k in range(w.shaping_count):
        is_changed |= shape[k] != outcome[w.shaping[k]]
    # Rounding builds up with each pivot. By this age a rebuild costs little in comparison.
    is_old = w.age > 200 + 10 * w.pairs
    if start == WARM and (is_old or (is_changed and not _replace_squares(w, shape))):
        start = REBUILT
    if is_changed:
        for k in range(w.shaping_count):
            w.data[w.outcome_place[w.shaping[k]]] = shape[k] = outcome[w.shaping[k]]
    return start


@compiled
def _swap_basis(w: ActiveSetWorkspace, own: int) -> None:
    """Stores the basis in use and takes out another. One never used starts as a copy."""
    last, tableau = w.basis, response(w, 0)
    w.stored_pairs[last], w.stored_ages[last], w.basis = w.pairs, w.age, own
    old, new = last * w.stride, own * w.stride
    for k in range(w.pairs):
        w.stored_sides[old + k], w.stored_holds[old + k] = w.side[k], w.slot_holds[k]
    if w.stored_ages[own] < 0:
        for k in range(w.shaping_count):
            w.stored_shapes[own * w.shaping_count + k] = w.stored_shapes[last * w.shaping_count + k]
        for k in range(0, w.pairs * pitch(w), SIMD_WIDTH):
            store(response(w, 0), k, load(tableau, k))
        return
    w.pairs, w.age = w.stored_pairs[own], w.stored_ages[own]
    for k in range(w.pairs):
        w.side[k], w.slot_holds[k] = w.stored_sides[new + k], w.stored_holds[new + k]
    for slot in range(w.first_slot, w.pairs):
        copy_cut(w, slot)
        w.dual[slot] = 0.0


@compiled
def _replace_squares(w: ActiveSetWorkspace, shape: Reals) -> bool:
    """Adds the new squares, then takes out those of the old `shape`, which it leaves in `data`."""
    is_sound = w.replaceable_count > 0
    for k in range(w.replaceable_count):
        is_sound = is_sound and add_square(w, w.replaceable[k], w.weight[w.replaceable[k]])
    for k in range(w.shaping_count):
        w.data[w.outcome_place[w.shaping[k]]] = shape[k]
    for k in range(w.replaceable_count):
        is_sound = is_sound and add_square(w, w.replaceable[k], -w.weight[w.replaceable[k]])
    return is_sound
