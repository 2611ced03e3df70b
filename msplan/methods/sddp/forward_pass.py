"""The forward pass: follow the current policy along one sampled path, to find trial states."""

from functools import partial

import numpy as np

from msplan.arrays import Floats
from msplan.core.node_groups import NodeGroup
from msplan.core.rollout import with_observed
from msplan.core.subproblem import Subproblem
from msplan.lowering.model import ROOT
from msplan.methods.sddp.cuts import objectives_of
from msplan.methods.sddp.sampling import Branching, InSample, RiskAdjusted, Scheme, Unlisted
from msplan.methods.sddp.smoothing import Smoothing
from msplan.methods.sddp.trajectory import Trajectory, Trial
from msplan.methods.sddp.worker import SddpWorker, all_optimal
from msplan.solvers.interface import Solutions


def forward_pass(
    worker: SddpWorker,
    sampling: Scheme,
    start: Trial | None = None,
    smoothing: Smoothing | None = None,
) -> Trajectory:
    """From the initial state or from `start`, until the horizon ends or a stage has no optimum."""
    is_plain = start is None and smoothing is None
    if is_plain and worker.compiled is not None and type(sampling) in (InSample, RiskAdjusted):
        by_risk = type(sampling) is RiskAdjusted and RiskAdjusted._is_on(
            worker.iteration + worker.number
        )
        if (compiled := worker.compiled.forward(worker.rng, by_risk=by_risk)) is not None:
            return compiled
        worker.restart_random_numbers()

    setup, trajectory = worker.setup, Trajectory()
    graph, discounts = setup.model.graph, setup.model.definition.discounts
    node, state = start or (ROOT, setup.model.initial)
    first_cycle = graph.nodes[-1].t + 1 if graph.is_cyclic else np.inf
    branching = Branching(setup.model, worker.rng, worker.iteration + worker.number)
    weight = 1.0
    while (group := setup.groups.get(node)) is not None:
        if node != ROOT:
            discount = float(discounts[node])
            if smoothing is not None:
                state = smoothing.trial_state(group, state)
            trajectory.nodes.append(node)
            trajectory.states.append(state)
            trajectory.weights.append(weight * discount)
            # An endless path goes once round, and then ends by chance in place of the discount.
            if branching.depth <= first_cycle:
                weight *= discount
            elif worker.rng.random() > discount:
                break
            for safeguard in setup.safeguards:
                safeguard.after_forward_step(worker, trajectory)

        group = group.at(state)
        drawn = branching._draw(sampling, group, partial(_branch_costs, worker, group, state))
        if drawn is None:
            break
        node = drawn.node if isinstance(drawn, Unlisted) else int(group.branch_children[drawn])
        subproblem, incoming = worker.subproblems[node], state[group.picks[node]][None]
        if isinstance(drawn, Unlisted):
            solution = _solve_unlisted(worker, subproblem, incoming, drawn)
        else:
            solution = subproblem.solve(incoming, group.branch_outcomes[drawn : drawn + 1])
        if solution.status[0]:
            # The backward pass meets the same failure, and answers it.
            trajectory.is_complete = False
            break

        state = solution.primal[0][subproblem.outgoing]
        later = float(subproblem.cost_to_go_value(solution.primal[0], state))
        trajectory.cost += weight * (float(solution.objective[0]) - subproblem.discount * later)
    trajectory.is_fair = branching._is_fair
    return trajectory


def _branch_costs(worker: SddpWorker, group: NodeGroup, state: Floats) -> Floats | None:
    solutions = worker.solve_children(group, state)
    return objectives_of(group, solutions) if all_optimal(solutions) else None


def _solve_unlisted(
    worker: SddpWorker, subproblem: Subproblem, incoming: Floats, drawn: Unlisted
) -> Solutions:
    model, outcomes = worker.setup.model, drawn.values[None]
    if drawn.observed:
        stage = model.original.definition.stages[drawn.node]
        observed = {name: values[None] for name, values in drawn.observed.items()}
        outcomes = with_observed(
            stage, incoming * model.incoming_units(drawn.node), outcomes, observed
        )
    return subproblem.solve_unlisted(incoming, outcomes)
