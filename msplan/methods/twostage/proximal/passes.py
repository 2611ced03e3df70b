"""The problems that the proximal method is run on, one after another, each from the last's end.

The sigmoids narrow, and then give way to the chance constraints themselves. If no design has met
the targets by then, further passes raise the reliability as far as it will go.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from msplan.arrays import Floats
from msplan.methods.twostage.proximal.problem import Function, ProximalProblem
from msplan.methods.twostage.proximal.statement import DesignProblem, Requirement
from msplan.methods.twostage.proximal.tails import Quantile, SmoothedQuantile, Superquantile, Tail
from msplan.methods.twostage.proximal.textbook import SigmoidMean
from msplan.methods.twostage.proximal.units import ProblemUnits

WIDTHS = (0.3, 0.12, 0.05, 0.02)  # The paper's theta, as shares of the spread at the tail's edge.
# On few outcomes a chance constraint has many local solutions, and other widths lead to others.
RETRIES = ((1.5, 0.5, 0.2, 0.08, 0.02), (0.1, 0.03), (0.02,))
FEW_OUTCOMES, FEW_VARIABLES = 1000, 20
RESCUE_WIDTHS = (0.2, 0.2, 0.1, 0.05, 0.02, 0.0, 0.0)


@dataclass(frozen=True)
class HomotopyPass:
    """The aim "save" lowers the cost. The others are for when needed: "mend" meets the constraints
    that must always hold, "rescue" raises the reliability, and "finish" lowers the cost again."""

    aim: Literal["save", "mend", "rescue", "finish"]
    width: float = 0.0
    is_rough: bool = True
    attempt: int = 0  # Each begins anew.
    is_textbook: bool = False

    @property
    def lowers_cost(self) -> bool:
        return self.aim in ("save", "finish")

    @property
    def tolerance(self) -> float:
        return max(self.width / 30, 1e-4)

    def most_iterations(self, is_feasible: bool) -> int:
        """Feasibility that is slow to come is better sought without an eye on the cost."""
        return 3000 if self.is_textbook or (is_feasible and not self.is_rough) else 80


def plan(statement: DesignProblem, *, may_retry: bool) -> list[HomotopyPass]:
    has_chance = any(requirement.kind == "chance" for requirement in statement.requirements)
    widths = WIDTHS if has_chance else WIDTHS[:1]
    is_small = statement.outcomes <= FEW_OUTCOMES and len(statement.region.lower) <= FEW_VARIABLES
    routes = [widths, *(RETRIES if may_retry and has_chance and is_small else ())]
    return [
        *(
            HomotopyPass("save", width, is_rough=width > 0, attempt=attempt)
            for attempt, route in enumerate(routes)
            for width in (*route, 0.0)
        ),
        HomotopyPass("mend"),
        *(HomotopyPass("rescue", width) for width in RESCUE_WIDTHS),
        *(HomotopyPass("finish", width) for width in widths),
        HomotopyPass("finish", is_rough=False),
    ]


def problem_of(
    statement: DesignProblem,
    one: HomotopyPass,
    units: ProblemUnits,
    anchor: Floats,
    failures: list[float],
) -> ProximalProblem:
    """`failures` has the probability with which each requirement fails at `anchor`."""
    hard: list[Function] = []
    reliable: list[Function] = []
    for requirement, unit, failure in zip(
        statement.requirements, units.rows, failures, strict=True
    ):
        tail = replace(requirement.tail, rows=requirement.tail.rows.divided(unit))
        if one.aim == "rescue" and requirement.kind != "always":
            tail = replace(tail, mass=_within_reach(tail, failure))
        side = hard if requirement.kind == "always" else reliable
        side.append(_function(requirement, tail, one, anchor))
    if one.aim == "mend":
        return ProximalProblem(hard, [], statement.region, units.variables)
    if one.aim == "rescue":
        return ProximalProblem(reliable, hard, statement.region, units.variables)
    cost = statement.cost.in_units_of(units.cost)
    return ProximalProblem([cost], hard + reliable, statement.region, units.variables)


def _within_reach(tail: Tail, failure: float) -> float:
    """A tail a little smaller than what now fails. Pushing its edge down makes less fail."""
    step = max(tail.least / 2, 0.02 * failure)
    return max(tail.mass, failure - step)


def _function(requirement: Requirement, tail: Tail, one: HomotopyPass, anchor: Floats) -> Function:
    if requirement.kind == "buffered":
        return partial(Superquantile, tail)
    if requirement.kind == "chance" and one.is_textbook and tail.mass:
        return partial(SigmoidMean, tail)
    if requirement.kind == "always" or not (width := one.width):
        return partial(Quantile, tail)
    spread = tail.local_spread(anchor)
    return partial(SmoothedQuantile, tail, width=width * (spread if 1e-3 < spread < np.inf else 1))
