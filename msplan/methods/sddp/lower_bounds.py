"""A constant below each cost-to-go, so that users need not guess one."""

from collections.abc import Hashable

import numpy as np

from msplan.core.node_groups import NodeGroup, children_first
from msplan.deadline import watched
from msplan.errors import InputError
from msplan.lowering.exogenous.price_stages import PriceProcess
from msplan.lowering.intervals import Range, range_of, ranges
from msplan.lowering.model import LoweredModel
from msplan.lowering.templates import template_of
from msplan.lowering.variants import relaxed, with_free_state
from msplan.lowering.whole_tape import WholeTape
from msplan.model.tape import Op
from msplan.solvers.stage_solver import StageSolver

_MOST_OUTCOMES = 2000  # Beyond this, starting from a cut is cheaper than solving for a bound.
_FAR = 1e15  # Summed over the stages, a lower bound beyond this would read as none to a solver.


def lower_bounds(
    model: LoweredModel, groups: dict[int, NodeGroup]
) -> tuple[dict[int, float], bool]:
    """Each group's lower bound, and whether they rest on the user's `bound`.

    One of -inf will do in an acyclic graph, where a first cut can take its place.
    """
    definition, ordered = model.definition, children_first(groups)
    children = {child for group in ordered for child in group.children}
    own = _least_by_intervals(model)
    unbounded: set[Hashable] = set()
    for child in watched(
        [c for c in sorted(children) if own[c] == -np.inf], "Bounding stage costs"
    ):
        # Where one node of a template has no limit, the others are unlikely to repay a solve.
        template = template_of(model.stages[child])
        if model.graph.is_cyclic or template not in unbounded:
            own[child] = _least_by_solving(model, child)
        if own[child] == -np.inf:
            unbounded.add(template)
    own = {child: own[child] for child in children}
    start = 0.0
    if model.graph.is_cyclic:
        start = min(*own.values(), 0.0) * definition.discounted_stages
        if start == -np.inf:
            if definition.bound is None:
                raise _needs_bound(model, min(own, key=own.__getitem__))
            return {group.name: definition.bound for group in ordered}, True
    found = {group.name: start for group in ordered}
    for group in ordered:
        found[group.name] = min(
            own[child]
            + definition.discounts[child] * (found[groups[child].name] if child in groups else 0)
            for child in group.children
        )
    return found, False


def _least_by_intervals(model: LoweredModel) -> dict[int, float]:
    """Each stage's least cost over its variables' bounds, with no solve."""
    nodes = model.definition.reachable
    whole = WholeTape([model.definition.stages[node] for node in nodes])
    inputs, ops = Range(whole.lower.copy(), whole.upper.copy()), whole.tape.ops
    for side, values in enumerate(inputs):
        values[ops == Op.INCOMING] = np.concatenate([model.incoming_ranges[n][side] for n in nodes])
        is_given = (ops == Op.RANDOM) | (ops == Op.ONE)
        values[is_given] = whole.extreme_data[is_given, side]
    if len(whole.limit_rows):
        low, high = range_of(whole.rows[whole.limit_rows], ranges(whole.tape, inputs))
        is_upper = whole.limit_is_upper
        inputs.low[whole.limit_symbols[~is_upper]] = low[~is_upper]
        inputs.high[whole.limit_symbols[is_upper]] = high[is_upper]
    least = range_of(whole.costs, ranges(whole.tape, inputs)).low
    return dict(zip(nodes, np.where(least > -_FAR, least, -np.inf).tolist(), strict=True))


def _least_by_solving(model: LoweredModel, node: int) -> float:
    stage = model.stages[node]
    is_worthwhile = stage.program.nonlinear is None and len(stage.table) <= _MOST_OUTCOMES
    if isinstance(stage.process, PriceProcess) or not (is_worthwhile or model.graph.is_cyclic):
        return -np.inf
    free = with_free_state(relaxed(stage.program), model.incoming_ranges[node])
    solver, least, count = StageSolver(free, stage.table), np.inf, len(stage.table)
    # One unbounded outcome settles it, so the batches start small.
    for outcomes in np.split(np.arange(count), 4 ** np.arange((count.bit_length() + 1) // 2)):
        if len(outcomes):
            solutions = solver.solve(np.empty((1, 0)), outcomes)
            if solutions.status.any():
                return -np.inf
            least = min(least, float(solutions.bound.min()))
    return least if least > -_FAR else -np.inf


def _needs_bound(model: LoweredModel, node: int) -> InputError:
    side = "below" if model.definition.sign > 0 else "above"
    return InputError(
        f"The objective of {model.definition.stages[node].title} has no limit over its states' "
        "bounds, so none follows for the infinite horizon. Give the states lower= and upper=, or "
        f"give ms.Model(..., bound=) a value {side} that of every possible future."
    )
