"""A design judged on the training outcomes as they are, with no smoothing and no scaling."""

from dataclasses import dataclass

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.reliability import NUDGE, ReliabilityEstimate, assess, is_rounding
from msplan.methods.twostage.common.unbounded import DivergenceTest
from msplan.methods.twostage.proximal.statement import DesignProblem, Requirement
from msplan.model.definition import Reliability
from msplan.tolerances import NEGLIGIBLE, ROUNDING


@dataclass(frozen=True)
class Design:
    """`failures` has each requirement's probability of failing, buffered where it is. `broken`
    has those that must always hold and do not, with by how much."""

    point: Floats
    cost: float
    failures: list[float]
    reliability: list[ReliabilityEstimate]
    broken: list[tuple[Requirement, float]]

    @classmethod
    def at(cls, statement: DesignProblem, point: Floats) -> "Design":
        failures, reliability, broken = [], [], []
        for requirement in statement.requirements:
            block, tail = requirement.block, requirement.tail
            excess = tail.rows.largest(point)
            if isinstance(block, Reliability):
                missed, values, nudged = _misses(requirement, point, excess)
                excess[missed[is_rounding(values, nudged).all(axis=0)]] = 0.0
                reliability.append(assess(block, excess, tail.probabilities))
                probability = reliability[-1].probability
                failures.append(1 - probability if block.kind == "chance" else probability)
            else:
                failures.append(0.0)
                if _is_broken(requirement, point, excess):
                    broken.append((requirement, float(excess.max())))
        return cls(point, statement.cost(point).value, failures, reliability, broken)

    @property
    def missed(self) -> list[ReliabilityEstimate]:
        return [one for one in self.reliability if one.shortfall]

    @property
    def is_feasible(self) -> bool:
        return not self.broken and not self.missed

    @property
    def rank(self) -> tuple[float, float, float]:
        """Lower is better."""
        shortfall = sum(abs(one.probability - one.target) for one in self.missed)
        cost = self.cost if self.is_feasible else 0.0
        return sum(amount for _, amount in self.broken), round(shortfall, 12), cost


def divergence_test(statement: DesignProblem, origin: Floats, scale: Floats) -> DivergenceTest:
    first, region = statement.first, statement.region

    def cost(point: Floats) -> float:
        design = Design.at(statement, point)
        return design.cost if design.is_feasible and region.holds(point) else np.inf

    def names() -> list[str]:
        return [name for one in first.stage.definition.variables for name in one.element_names()]

    return DivergenceTest(cost, origin, scale, (region.lower, region.upper), names)


def _is_broken(requirement: Requirement, point: Floats, excess: Floats) -> bool:
    _, values, nudged = _misses(requirement, point, excess)
    return not (is_rounding(values, nudged, NEGLIGIBLE) | (values <= ROUNDING)).all()


def _misses(requirement: Requirement, point: Floats, excess: Floats) -> tuple[Ints, Floats, Floats]:
    """The outcomes that fail, with the rows under them at the design and at a nudge from it."""
    missed = np.flatnonzero(excess > 0)
    if not len(missed):
        return missed, np.empty((0, 0)), np.empty((0, 0))
    rows = requirement.tail.rows.on(missed)
    return missed, rows(point), rows(point * (1 - NUDGE))


def unmet(design: Design) -> str:
    """What a design that is not feasible lacks, to follow "a design that"."""
    if design.broken:
        requirement, amount = design.broken[0]
        block = requirement.block
        return f"meets {block.title} at {block.line}. The nearest misses it by {amount:.6g}."
    misses = [
        f"{one.name!r} holds with probability {one.probability:.5g}, for a target of {one.target:g}"
        if one.kind == "chance"
        else f"{one.name!r} has a buffered failure probability of {one.probability:.5g}, for a "
        f"target of {one.target:g}"
        for one in design.missed
    ]
    return (
        f"is reliable enough. In the best found, {'; '.join(misses)}. Ask for less, or loosen "
        "the first stage's limits. The search is local, so another start= may also do better."
    )
