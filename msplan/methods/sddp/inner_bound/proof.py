"""The inner bound of a run, found from ever more points as training goes on."""

from dataclasses import dataclass, replace

import numpy as np

from msplan.core.cost_to_go import CostToGo
from msplan.core.gap import relative_gap
from msplan.methods.sddp.inner_bound.sweep import (
    MOST_POINTS,
    affordable_points,
    inner_bound,
    sweep_effort,
)
from msplan.methods.sddp.worker import Setup

INNER_BOUND = "inner_bound"  # Its key among a result's details.
_LEAST_EFFORT = 3e5  # A second or two.
_LOOSE = 0.05


@dataclass
class InnerProof:
    """`value` is the best inner bound so far, and `points` how many a stage the last try took."""

    setup: Setup
    value: float = np.inf
    points: int = 0

    def improve(self, costs_to_go: dict[int, CostToGo], allowance: float) -> None:
        """With twice the points of the last try, or as many as this effort pays for."""
        points = affordable_points(self.setup, max(allowance, _LEAST_EFFORT))
        self.points = min(max(2 * self.points, points), MOST_POINTS)
        setup = replace(self.setup, costs_to_go=costs_to_go)
        self.value = min(self.value, inner_bound(setup, self.points))

    def can_improve(self, allowance: float) -> bool:
        return self.points < MOST_POINTS and sweep_effort(self.setup, 2 * self.points) <= allowance

    def caveat(self, bound: float) -> str | None:
        """For the user, where the inner bound says little."""
        states = max(group.states for group in self.setup.groups.values())
        if self.value == np.inf:
            return (
                f"No inner bound was found from {self.points:,} points a stage: the stages could "
                "not stay among those points under every outcome. Bounds on the states, or a "
                "penalised slack, make one possible."
            )
        if relative_gap(bound, self.value) <= _LOOSE:
            return None
        return (
            f"The inner bound interpolates {states:,} state{'s' * (states > 1)} from "
            f"{self.points:,} points a stage, and loosens quickly with more states. So the policy "
            "may be much better than the gap shows. ms.inner_bound(policy, points=) takes more."
        )
