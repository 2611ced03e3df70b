"""A design judged on the training outcomes as they are, with no smoothing and no scaling."""

from dataclasses import dataclass

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.reliability import NUDGE, Achieved, assess, is_rounding
from msplan.methods.twostage.proximal.statement import Requirement, Statement
from msplan.model.definition import Reliability

VIOLATION = 1e-9  # Of a constraint that must always hold, beside the size of its terms.


@dataclass(frozen=True)
class Design:
    """`failures` has each requirement's probability of failing, buffered where it is. `broken`
    has those that must always hold and do not, with by how much."""

    point: Floats
    cost: float
    failures: list[float]
    achieved: list[Achieved]
    broken: list[tuple[Requirement, float]]

    @classmethod
    def at(cls, statement: Statement, point: Floats) -> "Design":
        failures, achieved, broken = [], [], []
        for requirement in statement.requirements:
            block, tail = requirement.block, requirement.tail
            excess = tail.rows.largest(point)
            if isinstance(block, Reliability):
                missed, values, nudged = _misses(requirement, point, excess)
                excess[missed[is_rounding(values, nudged).all(axis=0)]] = 0.0
                achieved.append(assess(block, excess, tail.probabilities))
                probability = achieved[-1].probability
                failures.append(1 - probability if block.kind == "chance" else probability)
            else:
                failures.append(0.0)
                if _is_broken(requirement, point, excess):
                    broken.append((requirement, float(excess.max())))
        return cls(point, statement.cost(point).value, failures, achieved, broken)

    @property
    def missed(self) -> list[Achieved]:
        return [one for one in self.achieved if one.shortfall]

    @property
    def is_feasible(self) -> bool:
        return not self.broken and not self.missed

    @property
    def rank(self) -> tuple[float, float, float]:
        """Lower is better."""
        shortfall = sum(abs(one.probability - one.target) for one in self.missed)
        cost = self.cost if self.is_feasible else 0.0
        return sum(amount for _, amount in self.broken), round(shortfall, 12), cost


def _is_broken(requirement: Requirement, point: Floats, excess: Floats) -> bool:
    _, values, nudged = _misses(requirement, point, excess)
    return not (is_rounding(values, nudged, VIOLATION) | (values <= 1e-12)).all()


def _misses(requirement: Requirement, point: Floats, excess: Floats) -> tuple[Ints, Floats, Floats]:
    """The outcomes that fail, with the rows under them at the design and at a nudge from it."""
    missed = np.flatnonzero(excess > 0)
    if not len(missed):
        return missed, np.empty((0, 0)), np.empty((0, 0))
    rows = requirement.tail.rows.on(missed)
    return missed, rows(point), rows(point * (1 - NUDGE))
