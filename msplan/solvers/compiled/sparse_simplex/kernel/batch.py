"""Solves a batch, in as many calls as it takes."""

from math import nan

from msplan.solvers.compiled.dual_simplex.kernel.batch import FAILED, write_answer, write_data
from msplan.solvers.compiled.dual_simplex.kernel.blocks import screen_new_rows
from msplan.solvers.compiled.dual_simplex.kernel.simplex import end_phase_one
from msplan.solvers.compiled.jit.memory import Indices, Reals
from msplan.solvers.compiled.jit.simd import compiled, is_null
from msplan.solvers.compiled.sparse_simplex.kernel.bases import (
    choose_slack_basis,
    choose_stored_basis,
    store_basis,
)
from msplan.solvers.compiled.sparse_simplex.kernel.simplex import (
    LOST,
    PAUSED,
    SOLVED,
    advance,
)
from msplan.solvers.compiled.sparse_simplex.workspace import SparseWorkspace

ENDLESS = 2**62


def solve_batch(
    w: SparseWorkspace,
    incoming: Reals,
    incoming_step: int,
    which: Indices,
    order: Indices,
    count: int,
    answers: Reals,
    width: int,
) -> None:
    """As the dense kernel's. If it `may_pause`, it starts at `turn`, and returns when it is out of
    effort or room. Otherwise a solve that is out of room fails."""
    if not w.may_pause:
        w.turn, w.is_under_way, w.effort_left = 0, 0, ENDLESS
    if w.screen_count < w.pool_count:
        screen_new_rows(w)
    while w.turn < count:
        i = w.turn if is_null(order) else order[w.turn]
        answer, result = answers + i * width, LOST
        if 0 <= which[i] < w.table_rows:
            if not w.is_under_way:
                _begin(w, incoming + i * incoming_step, which[i])
            result = _go_on(w, answer)
            if result == PAUSED:
                return
        if result == SOLVED:
            write_answer(w, answer, width)
            store_basis(w, which[i], answer[1])
        else:
            answer[0] = FAILED
            for k in range(1, width):
                answer[k] = nan
        w.turn += 1


@compiled
def _begin(w: SparseWorkspace, incoming: Reals, outcome: int) -> None:
    if w.in_phase_one:
        end_phase_one(w)
    write_data(w, incoming, w.table + outcome * w.table_width)
    if not w.started:
        choose_slack_basis(w)
    choose_stored_basis(w, outcome)
    if w.matrix_varies:
        w.is_factored = 0
    w.is_cold = not w.started and not w.has_switched
    _start_attempt(w)


@compiled
def _go_on(w: SparseWorkspace, answer: Reals) -> int:
    """A warm start that leads nowhere is followed by one from the slacks."""
    while True:
        result = LOST if w.needs_room else advance(w, answer)  # It asked, and was given none.
        if result == PAUSED:
            if w.may_pause:
                return PAUSED
            result = LOST
        w.needs_room = 0
        if w.in_phase_one:
            end_phase_one(w)
        if result != LOST or w.is_cold:
            w.is_under_way, w.started = 0, result != LOST
            return result
        choose_slack_basis(w)
        w.is_cold = 1
        _start_attempt(w)


@compiled
def _start_attempt(w: SparseWorkspace) -> None:
    w.is_under_way, w.is_priced, w.rounds, w.stalled = 1, 0, 0, 0
    w.pivots_before = w.next_separation = w.pivots
