"""Training with price or belief states: what is refused, and the functions that it starts from."""

from itertools import product

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.node_groups import NodeGroup, distinct
from msplan.core.saddle import SaddleCostToGo
from msplan.errors import ModelError
from msplan.lowering.exogenous.beliefs import BeliefProcess
from msplan.lowering.exogenous.price_stages import PriceProcess
from msplan.lowering.intervals import Range
from msplan.lowering.model import LoweredModel
from msplan.methods.sddp.price_slopes import price_slopes

_MOST_CORNERS = 256


def kind_of_states(model: LoweredModel) -> str:
    return "hidden regimes" if model.graph.hidden else "price states"


def saddle_refusal(model: LoweredModel, *, multi_cut: bool) -> str | None:
    definition, kind = model.definition, kind_of_states(model)
    parents = [node for node in definition.reachable if model.children(node)]
    if any(definition.stages[node].integer.any() for node in definition.reachable):
        return f"{kind} are not supported together with integer variables"
    if not definition.is_risk_neutral and (
        model.graph.hidden or any(len(model.stages[n].process.passed) for n in parents)  # type: ignore[union-attr]
    ):
        instead = "Use the mean" if model.graph.hidden else "Put the price on a lattice"
        return (
            f"{kind} are not supported together with a risk measure: the cost-to-go is then not "
            f"concave in them, and saddle cuts would give a wrong bound. {instead}"
        )
    if model.graph.hidden and model.doubt is not None:
        return (
            f"hidden regimes need convex stages, with no price states, and {model.doubt.reason} "
            f"({model.doubt.line})"
        )
    return f"{kind} are not supported together with multi_cut" if multi_cut else None


def saddle_costs_to_go(
    model: LoweredModel, groups: dict[int, NodeGroup], bounds: dict[int, float]
) -> dict[int, CostToGo]:
    """Each with its constant lower bound as cuts at its `corners`, where there is one."""
    slopes = None if model.graph.hidden else price_slopes(model, groups)
    found: dict[int, CostToGo] = {}
    for group in distinct(groups):
        process, flat = model.stages[group.name].process, np.empty((0, group.states))
        assert process is not None
        if not len(process.passed):
            found[group.name] = CostToGo(flat, bounds[group.name])
            continue
        own, domain = (
            _of_beliefs(model, group) if slopes is None else _of_prices(model, group, slopes)
        )
        one = SaddleCostToGo(flat, -np.inf, concave=process.passed, slopes=own, domain=domain)
        if bounds[group.name] > -np.inf:
            for corner in corners(model, group, one):
                one.add(np.concatenate([np.zeros(group.states), corner, [1.0]]), bounds[group.name])
        found[group.name] = one
    return found


def _of_beliefs(model: LoweredModel, group: NodeGroup) -> tuple[Range, Range]:
    """Beliefs sum to 1, so one regime needs no multiplier."""
    process = model.stages[group.name].process
    assert isinstance(process, BeliefProcess)
    regimes = [model.graph.nodes[node].regime for node in group.nodes]
    every = np.arange(len(process.passed))
    free, unlimited = np.where(np.isin(every, regimes[1:]), np.inf, 0.0), every + np.inf
    return Range(-free, free), Range(-unlimited, unlimited)


def _of_prices(
    model: LoweredModel, group: NodeGroup, by_group: dict[int, Range]
) -> tuple[Range, Range]:
    """With no limit on its slope, a cut says nothing of prices to one side of its own."""
    slopes = by_group[group.name]
    ranges = np.array([_prices(model, node).range for node in group.nodes])
    has_low, has_high = slopes.high == np.inf, slopes.low == -np.inf
    low, high = ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)
    is_open = np.isinf(low[has_low]).any() or np.isinf(high[has_high]).any()
    if is_open or 2 ** int((has_low & has_high).sum()) > _MOST_CORNERS:
        raise unlimited_slope(model, group)
    return slopes, Range(np.where(has_low, low, -np.inf), np.where(has_high, high, np.inf))


def unlimited_slope(model: LoweredModel, group: NodeGroup) -> ModelError:
    stage = model.definition.stages[group.children[0]]
    return ModelError(
        f"{stage.cost_line}: From {stage.title} on, a price state multiplies decisions that have "
        "no limit, or it grows faster than the discount. The cost-to-go then has no bound over the "
        "range that was derived for the price. Give those decisions lower= and upper=."
    )


def _prices(model: LoweredModel, node: int) -> PriceProcess:
    process = model.stages[node].process
    assert isinstance(process, PriceProcess)
    return process


def corners(model: LoweredModel, group: NodeGroup, function: SaddleCostToGo) -> Floats:
    """Concave states at which cuts bound the function at all others."""
    process = model.stages[group.name].process
    if isinstance(process, BeliefProcess):
        return np.diag(1 / process.units)[[model.graph.nodes[node].regime for node in group.nodes]]
    ends = zip(*function.domain, _prices(model, group.name).typical, strict=True)
    choices = [sorted({x for x in pair if np.isfinite(x)}) or [usual] for *pair, usual in ends]
    return np.array(list(product(*choices)))
