"""Cuts that keep a node away from states at which a child is infeasible."""

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.cost_to_go import row_sizes
from msplan.core.failures import Failure
from msplan.core.node_groups import HiddenGroup, NodeGroup
from msplan.errors import Error, ModelError
from msplan.lowering.model import ROOT
from msplan.methods.sddp.cuts import Cut
from msplan.methods.sddp.worker import ByChild, SddpWorker, Unbounded
from msplan.solvers.interface import Status
from msplan.tolerances import NEGLIGIBLE

_MOST_CUTS = 5  # For one child in one step.
_MOST_OUTCOMES_TRIED = 200
_NO_CUT = (
    "The model may well be feasible, but this state lies between feasible ones, so no cut can keep "
    "the earlier stages away from it. Make the states integer and bounded, add a penalised slack, "
    "or use the method extensive."
)
_BY_BELIEF = (
    "Some hidden regimes rule this stage's outcomes out, so which states are feasible depends on "
    "the belief, and feasibility cuts cannot follow that. Add a penalised slack, or give every "
    "outcome some probability in every regime."
)


def answer_failures(worker: SddpWorker, group: NodeGroup, state: Floats, found: ByChild) -> None:
    """Add feasibility cuts for the infeasible children, and raise for any other failure."""
    for child, solutions in found.items():
        subproblem, incoming = worker.subproblems[child], state[group.picks[child]]
        if len(infeasible := np.flatnonzero(solutions.status == Status.INFEASIBLE)):
            _cut_off(worker, group, child, state, infeasible[:_MOST_OUTCOMES_TRIED])
        elif solutions.status.any():
            outcome = int(np.flatnonzero(solutions.status)[0])
            if solutions.status[outcome] == Status.UNBOUNDED and subproblem.cost_to_go is not None:
                raise Unbounded(child, outcome, incoming)
            raise subproblem.failure(solutions.status[outcome], outcome, incoming).error()


def _cut_off(
    worker: SddpWorker, group: NodeGroup, child: int, state: Floats, outcomes: Ints
) -> None:
    """With d(u) the distance from u to the child's feasible states, and g its subgradient at the
    trial state, the cut is d(u) + g'(x - u) <= 0."""
    subproblem, incoming = worker.subproblems[child], state[group.picks[child]]
    failure = subproblem.failure(Status.INFEASIBLE, outcomes[0], incoming)
    if subproblem.cost_to_go is None or not subproblem.cost_to_go.feasibility:
        worker.dead_end = failure
    if group.name == ROOT or not len(incoming):
        raise infeasible_model(worker, failure)
    if isinstance(group, HiddenGroup) and not group.is_uniform:
        raise ModelError(str(failure.error(_BY_BELIEF)))
    distance = subproblem.nearest_feasible(incoming[None], outcomes)
    if distance.status.any():
        hopeless = outcomes[np.flatnonzero(distance.status)[0]]
        raise infeasible_model(worker, subproblem.failure(Status.INFEASIBLE, hopeless, incoming))
    slopes: list[Floats] = []
    for at in np.argsort(-distance.bound, kind="stable"):
        slope = np.zeros(group.states)
        slope[group.picks[child]] = -distance.slope[at]
        is_new = not any(np.allclose(slope, other) for other in slopes)
        if distance.bound[at] > NEGLIGIBLE and is_new and len(slopes) < _MOST_CUTS:
            slopes.append(slope)
            _add(worker, group, slope, distance.bound[at] + slope @ state)
    if slopes:
        return
    if not subproblem.program.is_integer:
        raise failure.error()
    case = group, worker.costs_to_go[group.name], child, int(outcomes[0])
    if worker.duals.is_never_feasible(*case):
        raise infeasible_model(worker, failure)
    if (row := worker.duals.exclusion(*case, state)) is None:
        raise ModelError(str(failure.error(_NO_CUT)))
    _add(worker, group, *row)


def _add(worker: SddpWorker, group: NodeGroup, slope: Floats, intercept: float) -> None:
    """`slope @ state >= intercept`."""
    cost_to_go, size = worker.costs_to_go[group.name], float(row_sizes(slope))
    coefficients = np.zeros(cost_to_go.lifted + cost_to_go.parts)
    coefficients[: len(slope)] = slope / size
    worker.add(Cut(group.name, coefficients, intercept / size))


def infeasible_model(worker: SddpWorker, failure: Failure) -> Error:
    """Blame the stage whose own rows conflict, which may lie after the one that failed."""
    model = worker.setup.model
    if worker.dead_end is not None and not failure.is_infeasible_alone():
        failure = worker.dead_end
    first = {model.stages[node] for node, _ in model.graph.root}
    if failure.stage in first and not model.graph.is_cyclic:
        return failure.error()
    return failure.error(
        "No earlier decisions avoid this for all outcomes. Loosen one of these limits, or "
        "add a penalised slack such as unmet demand."
    )
