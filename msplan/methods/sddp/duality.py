"""Duality handlers: how the children's solves become cuts where the children have integers.

After Zou, Ahmed and Sun, "Stochastic dual dynamic integer programming" (2019).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.node_groups import NodeGroup
from msplan.methods.sddp.cuts import Tangents
from msplan.methods.sddp.lagrangian import LagrangianDual, LagrangianDuals
from msplan.tolerances import NEGLIGIBLE

_ENOUGH = 0.3  # The share of the Bellman residual that a cheaper cut must close.


class IntegerTrial(NamedTuple):
    """A trial state, with each branch's optimal value there, integers and all."""

    group: NodeGroup
    cost_to_go: CostToGo
    state: Floats
    values: Floats
    duals: LagrangianDuals


class DualityHandler(ABC):
    uses_bits = False
    """Whether bounded integer states are to be spelled out in binary digits."""

    @abstractmethod
    def tighten(self, trial: IntegerTrial, relaxed: Tangents) -> list[Tangents]:
        """Valid tangents that add to those of the linear relaxation."""


class Benders(DualityHandler):
    """The relaxation's duals alone."""

    def tighten(self, trial: IntegerTrial, relaxed: Tangents) -> list[Tangents]:
        return []


class StrengthenedBenders(DualityHandler):
    """The relaxation's slopes, each raised as far as it stays valid."""

    def tighten(self, trial: IntegerTrial, relaxed: Tangents) -> list[Tangents]:
        return [_improved(trial, relaxed, LagrangianDual.strengthen)]


class Lagrangian(DualityHandler):
    """The slopes that solve the Lagrangian dual, which are tight at binary states."""

    uses_bits = True

    def tighten(self, trial: IntegerTrial, relaxed: Tangents) -> list[Tangents]:
        strengthened = _improved(trial, relaxed, LagrangianDual.strengthen)
        return [strengthened, _improved(trial, strengthened, LagrangianDual.maximise)]


class Cheapest(DualityHandler):
    """At each trial state, the cheapest of the other three that makes enough progress."""

    uses_bits = True

    def tighten(self, trial: IntegerTrial, relaxed: Tangents) -> list[Tangents]:
        found, true = [relaxed], trial.group.weigh(trial.values)[1]
        before = trial.cost_to_go.value(trial.state)
        for improve in (LagrangianDual.strengthen, LagrangianDual.maximise):
            after = trial.group.weigh(found[-1].values)[1]
            is_closed = true - max(before, after) <= NEGLIGIBLE * (1 + abs(true))
            if is_closed or after - before >= _ENOUGH * (true - before):
                break
            found.append(_improved(trial, found[-1], improve))
        return found[1:]


HANDLERS: dict[str, Callable[[], DualityHandler]] = {
    "auto": Cheapest,
    "benders": Benders,
    "strengthened": StrengthenedBenders,
    "lagrangian": Lagrangian,
}


def _improved(
    trial: IntegerTrial, start: Tangents, improve: Callable[..., tuple[float, Floats]]
) -> Tangents:
    group, point = trial.group, trial.cost_to_go.lift(trial.state)
    values, slopes = start.values.copy(), start.slopes.copy()
    for branch in np.flatnonzero(trial.values - values > NEGLIGIBLE * (1 + np.abs(trial.values))):
        dual = trial.duals.of(group, trial.cost_to_go, int(group.branch_children[branch]))
        at, outcome = dual.positions, int(group.branch_outcomes[branch])
        values[branch], slopes[branch, at] = improve(
            dual, outcome, point[at], values[branch], slopes[branch, at], trial.values[branch]
        )
    return Tangents(values, slopes)
