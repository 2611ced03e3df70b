"""Solves a whole batch in one call."""

from math import nan

from msplan.solvers.compiled.dual_simplex.kernel.basis import (
    choose_slack_basis,
    compute_duals,
    follow_reshaped_columns,
    invert,
)
from msplan.solvers.compiled.dual_simplex.kernel.blocks import screen_new_rows
from msplan.solvers.compiled.dual_simplex.kernel.pivoting import BLOCKED, FINE
from msplan.solvers.compiled.dual_simplex.kernel.proof import prove
from msplan.solvers.compiled.dual_simplex.kernel.simplex import (
    optimise,
    phase_one,
    place,
    place_all,
)
from msplan.solvers.compiled.dual_simplex.workspace import SimplexWorkspace, Workspace
from msplan.solvers.compiled.jit.memory import Indices, Reals
from msplan.solvers.compiled.jit.simd import compiled, is_null, prefetch
from msplan.solvers.interface import Status

OPTIMAL, FAILED = float(Status.OPTIMAL), float(Status.FAILED)
WARM, REINVERTED, COLD, COLD_REINVERTED = range(4)


def solve_batch(
    w: Workspace,
    incoming: Reals,
    incoming_step: int,
    which: Indices,
    order: Indices,
    count: int,
    answers: Reals,
    width: int,
) -> None:
    """An answer is the status, objective, bound, slope and, if `width` allows, the solution."""
    if w.screen_count < w.pool_count:
        screen_new_rows(w)
    for turn in range(count):
        i = turn if is_null(order) else order[turn]
        answer = answers + i * width
        if turn + 1 < count:  # Taken out of order, each row of the table would miss the cache.
            following = which[turn + 1 if is_null(order) else order[turn + 1]]
            prefetch(w.table, following * w.table_width)
            prefetch(w.table, (following + 1) * w.table_width - 1)
        if 0 <= which[i] < w.table_rows:
            write_data(w, incoming + i * incoming_step, w.table + which[i] * w.table_width)
            if _solve(w, answer):
                write_answer(w, answer, width)
                continue
        answer[0] = FAILED
        for k in range(1, width):
            answer[k] = nan


@compiled
def write_data(w: SimplexWorkspace, incoming: Reals, outcome: Reals) -> None:
    for k in range(w.table_width):
        w.data[w.outcome_place[k]] = outcome[k] * w.outcome_scale[k]
    for j in range(w.incoming):
        w.x[j] = w.lower[j] = w.upper[j] = incoming[j] / w.scale[j]


@compiled
def _solve(w: Workspace, answer: Reals) -> bool:
    """Starts from the last basis, then from slacks; after each, goes on with a fresh inverse."""
    first = WARM
    if not w.started:
        first = COLD
    elif w.pivots - w.pivots_at_inversion > 200 + 4 * w.rows or not follow_reshaped_columns(w):
        first = REINVERTED
    w.started = 1
    for start in range(first, COLD_REINVERTED + 1):
        if not _prepare(w, start):
            phase_one(w)
        result = optimise(w)
        if result == FINE and prove(w, answer):
            return True
        if result == BLOCKED and start != WARM and start != COLD:
            return False  # Most likely infeasible, which leaves the basis fit for the next solve.
    w.started = 0
    return False


@compiled
def _prepare(w: Workspace, start: int) -> bool:
    """Brings the basis up to date with the data. True if it is dual feasible."""
    if start == COLD:
        choose_slack_basis(w)
    if start != WARM:
        invert(w)
    if start != WARM or w.duals_vary:
        compute_duals(w)
        return place_all(w)
    feasible = True
    for k in range(w.moving_count):
        feasible &= place(w, w.moving[k])
    return feasible


@compiled
def write_answer(w: SimplexWorkspace, answer: Reals, width: int) -> None:
    answer[0] = OPTIMAL
    for j in range(w.incoming):
        answer[3 + j] = w.reduced[j] / w.scale[j]
    if width > 3 + w.incoming:
        primal = answer + 3 + w.incoming
        for j in range(w.columns):
            primal[j] = w.x[j] * w.scale[j] + 0.0
        for row in range(w.own_rows):
            primal[w.columns + row] = w.duals[row] / w.scale[w.columns + row] + 0.0
