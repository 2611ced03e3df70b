"""A constant below each cost-to-go, so that users need not guess one."""

import numpy as np

from msplan.core.node_groups import NodeGroup, children_first
from msplan.errors import InputError
from msplan.lowering.analysis import cost_floor
from msplan.lowering.model import LoweredModel
from msplan.lowering.variants import relaxed, with_free_state
from msplan.solvers.stage_solver import StageSolver

_MOST_OUTCOMES = 2000  # Beyond this, starting from a cut is cheaper than solving for a bound.


def lower_bounds(
    model: LoweredModel, groups: dict[int, NodeGroup]
) -> tuple[dict[int, float], bool]:
    """Each group's lower bound, and whether they rest on the user's `bound`.

    One of -inf will do in an acyclic graph, where a first cut can take its place.
    """
    definition, ordered = model.definition, children_first(groups)
    children = {child for group in ordered for child in group.children}
    own = {child: _least_cost(model, child) for child in children}
    start = 0.0
    if model.graph.is_cyclic:
        start = min(*own.values(), 0.0) / (1 - definition.discount)
        if start == -np.inf:
            if definition.bound is None:
                raise _needs_bound(model, min(own, key=own.__getitem__))
            return {group.name: definition.bound for group in ordered}, True
    found = {group.name: start for group in ordered}
    for group in ordered:
        found[group.name] = min(
            own[child] + definition.discount * (found[groups[child].name] if child in groups else 0)
            for child in group.children
        )
    return found, False


def _least_cost(model: LoweredModel, node: int) -> float:
    stage = model.stages[node]
    quick = cost_floor(stage.definition, stage.analysis.ranges)
    worth_solving = stage.program.nonlinear is None and len(stage.table) <= _MOST_OUTCOMES
    if quick > -np.inf or not (worth_solving or model.graph.is_cyclic):
        return quick
    free = with_free_state(relaxed(stage.program), model.incoming_ranges[node])
    solver, least, count = StageSolver(free, stage.table), np.inf, len(stage.table)
    # One unbounded outcome settles it, so the batches start small.
    for outcomes in np.split(np.arange(count), 4 ** np.arange((count.bit_length() + 1) // 2)):
        if len(outcomes):
            solutions = solver.solve(np.empty((1, 0)), outcomes)
            if solutions.status.any():
                return -np.inf
            least = min(least, float(solutions.bound.min()))
    return least


def _needs_bound(model: LoweredModel, node: int) -> InputError:
    side = "below" if model.definition.sign > 0 else "above"
    return InputError(
        f"The objective of {model.definition.stages[node].title} has no limit over its states' "
        "bounds, so none follows for the infinite horizon. Give the states lower= and upper=, or "
        f"give ms.Model(..., bound=) a value {side} that of every possible future."
    )
