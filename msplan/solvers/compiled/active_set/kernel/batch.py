"""Solves a whole batch in one call."""

from math import inf, nan

from msplan.solvers.compiled.active_set.kernel.bases import COLD, WARM, resume
from msplan.solvers.compiled.active_set.kernel.evaluation import duality_gap, evaluate, is_optimal
from msplan.solvers.compiled.active_set.kernel.path import (
    ARRIVED,
    RAY,
    STUCK,
    follow,
    newton_step,
    read_point,
)
from msplan.solvers.compiled.active_set.kernel.pool import pick_broken, take_cut
from msplan.solvers.compiled.active_set.kernel.tableau import rebuild, resting_side
from msplan.solvers.compiled.active_set.workspace import LOOSE, LOWER, ActiveSetWorkspace
from msplan.solvers.compiled.jit.memory import Indices, Reals
from msplan.solvers.compiled.jit.simd import compiled, is_null
from msplan.solvers.interface import Status

OPTIMAL, FAILED = float(Status.OPTIMAL), float(Status.FAILED)
REFINEMENTS = 5


def solve_batch(
    w: ActiveSetWorkspace,
    incoming: Reals,
    incoming_step: int,
    which: Indices,
    order: Indices,
    count: int,
    answers: Reals,
    width: int,
) -> None:
    """An answer is the status, objective, bound and slope; then the solution, if there is room."""
    for turn in range(count):
        i = turn if is_null(order) else order[turn]
        answer = answers + i * width
        if 0 <= which[i] < w.table_rows:
            outcome, state = w.table + which[i] * w.table_width, incoming + i * incoming_step
            for k in range(w.table_width):
                w.data[w.outcome_place[k]] = outcome[k]
            for k in range(w.incoming):
                w.whole_primal[k] = state[k]
            if _solve(w, resume(w, outcome, which[i]), answer):
                _write_answer(w, answer, width)
                continue
        answer[0] = FAILED
        for k in range(1, width):
            answer[k] = nan


@compiled
def _solve(w: ActiveSetWorkspace, start: int, answer: Reals) -> bool:
    """Tries the last basis, then the same with a fresh tableau, then a guess."""
    for attempt in range(start, COLD + 1):
        if attempt == COLD:
            _guess_sides(w)
        if attempt != WARM:
            rebuild(w)
        arrived = False
        for _ in range(REFINEMENTS):
            objective, size = evaluate(w)
            if arrived and is_optimal(w):
                answer[1], answer[2] = objective, objective - duality_gap(w, size)
                if abs(answer[2]) < inf:
                    return True
            arrived = _optimise(w)
        for k in range(w.stride):
            w.primal[k] = w.dual[k] = 0.0
    return False


@compiled
def _guess_sides(w: ActiveSetWorkspace) -> None:
    """Equalities hold, and the decisions whose bounds allow both signs are loose."""
    w.pairs = w.first_slot
    for k in range(w.pairs):
        w.side[k] = LOOSE
        if w.lower[k] == w.upper[k]:
            w.side[k] = LOWER
        elif k < w.decisions and not w.lower[k] < 0 < w.upper[k]:
            w.side[k] = resting_side(w, k)


@compiled
def _optimise(w: ActiveSetWorkspace) -> bool:
    """From the evaluated point to one that seems optimal and breaks no row of the pool."""
    newton_step(w)
    for _ in range(50 + 10 * (w.stride - w.first_slot)):
        ending = follow(w)
        read_point(w)
        count = 0 if ending == STUCK else pick_broken(w, ending == RAY)
        if not count:
            return ending == ARRIVED
        for k in range(count):
            take_cut(w, w.picked[k], ending == RAY)
    return False


@compiled
def _write_answer(w: ActiveSetWorkspace, answer: Reals, width: int) -> None:
    answer[0], slope = OPTIMAL, answer + 3
    for k in range(w.incoming):
        slope[k] = w.whole_dual[k]
    if width > 3 + w.incoming:
        state, pairs = slope + w.incoming, slope + 2 * w.incoming
        for k in range(w.incoming):
            state[k] = w.whole_primal[k]
        for k in range(w.decisions):
            pairs[k] = min(max(w.primal[k], w.lower[k]), w.upper[k])
        for k in range(w.decisions, w.first_slot):
            pairs[k] = w.dual[k]
