"""States that no decision affects, and in which the cost-to-go is concave: prices and beliefs.

A model that has them is lowered a second time, with each stage's `Process`. Only `sddp` takes it.
"""

from copy import copy
from dataclasses import dataclass

from msplan.lowering.exogenous.beliefs import belief_stages
from msplan.lowering.exogenous.price_stages import price_stages
from msplan.lowering.exogenous.recognition import NotAPrice, find_prices
from msplan.lowering.model import LoweredModel


@dataclass(frozen=True)
class _Attempt:
    twin: LoweredModel | None = None
    obstacle: str | None = None


def with_processes(model: LoweredModel) -> LoweredModel:
    """The model itself, if it has no such states or if there is an `obstacle`."""
    return _attempt(model).twin or model


def obstacle(model: LoweredModel) -> str | None:
    """Why a state that multiplies a decision cannot be taken as a price, as a clause."""
    return _attempt(model).obstacle


def _attempt(model: LoweredModel) -> _Attempt:
    if model.has_processes:
        return _Attempt()
    if "with_processes" not in vars(model):
        try:
            vars(model)["with_processes"] = _Attempt(_twin(model))
        except NotAPrice as error:
            vars(model)["with_processes"] = _Attempt(obstacle=str(error))
    return vars(model)["with_processes"]


def _twin(model: LoweredModel) -> LoweredModel | None:
    prices = None if model.graph.hidden else find_prices(model)
    if prices is None and not model.graph.hidden:
        return None
    twin = copy(model)
    for name in ("doubt", "doubts", "incoming_ranges"):
        vars(twin).pop(name, None)
    twin.has_processes, twin._given_state = True, {}
    if prices is None:
        twin.stages = belief_stages(model)
    else:
        twin.definition, twin.stages = price_stages(model, prices)
    return twin
