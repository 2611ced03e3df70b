"""The backward pass: at each trial state, last first, solve the children and add a cut."""

from functools import partial
from typing import NamedTuple

import numpy as np

from msplan.arrays import Floats
from msplan.core.node_groups import NodeGroup
from msplan.lowering.model import ROOT
from msplan.methods.sddp.cuts import Tangents, joined, objectives_of, tangents_of
from msplan.methods.sddp.duality import IntegerTrial
from msplan.methods.sddp.feasibility_cuts import answer_failures
from msplan.methods.sddp.incumbents import IntegerIncumbent
from msplan.methods.sddp.trajectory import Trajectory, Trial
from msplan.methods.sddp.worker import ByChild, SddpWorker, all_optimal


def backward_pass(worker: SddpWorker, trajectory: Trajectory) -> float:
    """Returns the discounted sum of the Bellman residuals along the path, before its cuts."""
    left = len(trajectory.nodes)
    residuals = np.empty(left)
    while left:
        if worker.compiled is not None:
            left = worker.compiled.backward(trajectory, left, residuals, worker.new_cuts)
        if left:
            left -= 1
            node = int(trajectory.nodes[left])
            state = trajectory.states[left][: worker.setup.groups[node].states]
            residuals[left] = refine(worker, Trial(node, state))
    if not trajectory.is_complete or np.inf in residuals:
        return np.inf
    return trajectory.residual + float(np.maximum(residuals, 0.0) @ trajectory.weights)


def refine(worker: SddpWorker, trial: Trial) -> float:
    """Cut one cost-to-go function at one state.

    Returns the Bellman residual there: the children's value less the cuts' value. It is infinite
    if a child is infeasible, which gives a feasibility cut instead.
    """
    return worker.guarded(_refine, worker.setup.groups[trial.node], trial.state)


def _refine(worker: SddpWorker, group: NodeGroup, state: Floats) -> float:
    state, solutions = solve_trial(worker, group, state)
    if solutions is None:
        return np.inf
    cost_to_go = worker.costs_to_go[group.name]
    tangents = tangents_of(group, cost_to_go, solutions)
    _, before, after = refinement = worker.cut(group, state, tangents)
    value = after

    if any(worker.subproblems[child].program.is_integer for child in group.children):
        shortfalls, can_win = worker.duals.shortfalls, partial(worker.incumbents.can_win, state)
        if worker.setup.duality.is_content(refinement, shortfalls[group.name], can_win):
            value = np.inf  # Not known, so no safeguard may judge by it.
        else:
            value = _tighten(worker, group, state, tangents)
            if value == np.inf:
                return np.inf
            shortfalls[group.name], after = value - max(before, after), value

    for safeguard in worker.setup.safeguards:
        safeguard.after_cut(worker, group, state, solutions, value)
    return after - before


def _tighten(worker: SddpWorker, group: NodeGroup, state: Floats, relaxed: Tangents) -> float:
    """Adds the cuts that heed the children's integers. Returns their value, or inf."""
    exact = worker.incumbents.recourse(state) or worker.solve_children(group, state, exact=True)
    if not all_optimal(exact):
        answer_failures(worker, group, state, exact)
        return np.inf
    value = group.weigh(objectives_of(group, exact))[1]
    worker.incumbents.note(state, exact, value)
    bounds = joined([exact[child].bound for child in group.children])
    trial = IntegerTrial(group, worker.costs_to_go[group.name], state, bounds, worker.duals)
    for tangents in worker.setup.duality.tighten(trial, relaxed):
        worker.cut(group, state, tangents)
    return value


def solve_trial(
    worker: SddpWorker, group: NodeGroup, state: Floats
) -> tuple[Floats, ByChild | None]:
    """Where to cut, which is nearly always at `state`, and the relaxed children's solutions."""
    solutions = worker.solve_children(group, state)
    for safeguard in worker.setup.safeguards:
        state, solutions = safeguard.move_trial(worker, group, state, solutions)
    if all_optimal(solutions):
        return state, solutions
    answer_failures(worker, group, state, solutions)
    return state, None


class Bound(NamedTuple):
    """`first_stage` is that stage's solution, if it has integers and only one outcome.

    `incumbent` is the best such solution whose true cost is known.
    """

    value: float
    first_stage: Floats | None
    incumbent: IntegerIncumbent | None = None


def calculate_bound(worker: SddpWorker) -> Bound:
    """The first stage's optimal value with the current cuts, which no policy can beat."""
    return worker.guarded(_calculate_bound)


def _calculate_bound(worker: SddpWorker) -> Bound:
    root, initial = worker.setup.groups[ROOT], worker.setup.model.initial
    first, decision = worker.subproblems[root.children[0]], None
    if first.program.is_integer and len(root.probabilities) == 1:
        solution = first.exact.solve(initial[None], root.branch_outcomes)
        solutions, decision = {root.children[0]: solution}, solution.primal[0]
    else:
        solutions = worker.solve_children(root, initial, exact=True)
    if not all_optimal(solutions):
        answer_failures(worker, root, initial, solutions)  # At the root, that raises.
    bounds = joined([one.bound for one in solutions.values()])
    return Bound(root.weigh(bounds)[1], decision, worker.incumbents.best)
