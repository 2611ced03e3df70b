"""Duality handlers: how the children's solves become cuts where the children have integers.

After Zou, Ahmed and Sun, "Stochastic dual dynamic integer programming" (2019), and Angulo,
Ahmed and Dey, "Improving the integer L-shaped method" (2016).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.node_groups import NodeGroup
from msplan.methods.sddp.cuts import Refinement, Tangents
from msplan.methods.sddp.lagrangian import LagrangianDual, LagrangianDuals
from msplan.tolerances import NEGLIGIBLE

_ENOUGH = 0.3  # The share of the Bellman residual that a cheaper cut must close.
_STALLED = 1e-3  # A relaxation's cut that gains a smaller share of its value needs the integers.


class IntegerTrial(NamedTuple):
    """A trial state, with each branch's proven bound there, integers and all."""

    group: NodeGroup
    cost_to_go: CostToGo
    state: Floats
    values: Floats
    duals: LagrangianDuals


class DualityHandler(ABC):
    uses_bits = False
    """Whether bounded integer states are to be spelled out in binary digits."""

    def is_content(
        self, relaxed: Refinement, last_shortfall: float, can_win: Callable[[float], bool]
    ) -> bool:
        """Whether the relaxation's cut will do for now, with no search for integers.

        `last_shortfall` is what such a cut left open when the integers were last searched.
        `can_win` says whether the state, with a given cost-to-go, might beat the incumbent.
        """
        return False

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
    """At each trial state, the cheapest kind that makes enough progress.

    The last resort is an integer L-shaped cut where the state is binary, and else a Lagrangian one.
    """

    uses_bits = True

    def is_content(
        self, relaxed: Refinement, last_shortfall: float, can_win: Callable[[float], bool]
    ) -> bool:
        gain = relaxed.after - relaxed.before
        is_progress = gain > max(_STALLED * abs(relaxed.after), _ENOUGH * (gain + last_shortfall))
        return is_progress or not can_win(relaxed.after)

    def tighten(self, trial: IntegerTrial, relaxed: Tangents) -> list[Tangents]:
        group, misses = trial.group, trial.duals.misses
        true, before = group.weigh(trial.values)[1], trial.cost_to_go.value(trial.state)

        def is_enough(tangents: Tangents) -> bool:
            return group.weigh(tangents.values)[1] - before >= _ENOUGH * (true - before)

        if true - before <= NEGLIGIBLE * (1 + abs(true)):
            return []
        is_binary = trial.duals.is_binary(group)
        found = [relaxed]
        misses[group.name] += 1
        # Where there is a cut that needs no search, one that keeps missing is tried ever less.
        if not is_binary or misses[group.name].bit_count() == 1:
            found.append(_improved(trial, relaxed, LagrangianDual.strengthen))
            if is_enough(found[-1]):
                misses[group.name] = 0
        if is_binary:
            found.append(_l_shaped(trial, found[-1]))
        elif not is_enough(found[-1]):
            found.append(_improved(trial, found[-1], LagrangianDual.maximise))
        return found[1:]


HANDLERS: dict[str, Callable[[], DualityHandler]] = {
    "auto": Cheapest,
    "benders": Benders,
    "strengthened": StrengthenedBenders,
    "lagrangian": Lagrangian,
}


def _improved(trial: IntegerTrial, start: Tangents, improve: Callable[..., Tangents]) -> Tangents:
    group, point = trial.group, trial.cost_to_go.lift(trial.state)
    values, slopes = start.values.copy(), start.slopes.copy()
    is_short = trial.values - values > NEGLIGIBLE * (1 + np.abs(trial.values))
    for child in np.unique(group.branch_children[is_short]).tolist():
        dual = trial.duals.of(group, trial.cost_to_go, child)
        branches = np.flatnonzero(is_short & (group.branch_children == child))
        at = np.ix_(branches, dual.positions)
        values[branches], slopes[at] = improve(
            dual,
            group.branch_outcomes[branches],
            point[dual.positions],
            Tangents(values[branches], slopes[at]),
            trial.values[branches],
        )
    return Tangents(values, slopes)


def _l_shaped(trial: IntegerTrial, valid: Tangents) -> Tangents:
    """Laporte and Louveaux's cut, with a valid cut in place of their constant lower bound.

    It adds `shortfall * (1 - the elements that differ from the trial state's)`, which is positive
    at no other state.
    """
    shortfalls = np.maximum(trial.values - valid.values, 0.0)
    signs = 2 * np.rint(trial.state) - 1
    return Tangents(valid.values + shortfalls, valid.slopes + np.outer(shortfalls, signs))
