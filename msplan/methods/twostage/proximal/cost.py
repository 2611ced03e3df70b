"""The objective of a two-stage model whose second stage has nothing to decide."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.methods.twostage.proximal.convexified import Convexified
from msplan.methods.twostage.proximal.metric import MOST_VARIABLES
from msplan.methods.twostage.proximal.problem import ConvexModel
from msplan.methods.twostage.proximal.rows import RowFunctions
from msplan.model.risk import Measure


@dataclass(frozen=True)
class DesignCost:
    """`(first + discount x risk(later)) / unit`. `later` has the cost of each second-stage node,
    and `probabilities` are those of their outcomes, end to end."""

    first: RowFunctions
    later: list[RowFunctions]
    probabilities: Floats
    discount: float
    risk: Measure
    unit: float = 1.0

    def __call__(self, point: Floats) -> "CostAt":
        return CostAt(self, point)

    def in_units_of(self, unit: float) -> "DesignCost":
        return replace(self, unit=unit)

    def total(self, parts: Sequence[Floats]) -> tuple[float, Floats]:
        """From each part's one row: the total, and the weight that it gives to each number."""
        costs = np.concatenate([part[0] for part in parts])
        weights, offset = np.ones(len(costs)), 0.0
        if not np.isfinite(costs).all():
            return np.inf, weights
        if self.later:
            later, offset = self.risk.weigh(self.probabilities, costs[1:])
            weights[1:] = self.discount * later
        return float(weights @ costs + self.discount * offset) / self.unit, weights / self.unit


@dataclass(frozen=True)
class CostAt:
    cost: DesignCost
    point: Floats

    @cached_property
    def value(self) -> float:
        return self.cost.total([rows(self.point) for rows in self._parts])[0]

    @property
    def _parts(self) -> list[RowFunctions]:
        return [self.cost.first, *self.cost.later]

    def models(self, rejected: Sequence[Any], thorough: bool) -> Iterator[ConvexModel]:
        """A risk measure is convex and nondecreasing, so it is kept as it is: section 7."""
        parts = [
            Convexified.around(rows, self.point, len(self.point) > MOST_VARIABLES)
            for rows in self._parts
        ]
        yield partial(self._cut, parts)
        for at, part in enumerate(parts if thorough else []):
            for alternative in part.alternatives():
                yield partial(self._cut, [*parts[:at], alternative, *parts[at + 1 :]])

    def _cut(self, parts: list[Convexified], point: Floats) -> tuple[Floats, Floats]:
        traces = [part(point) for part in parts]
        value, weights = self.cost.total([trace.values for trace in traces])
        shares = np.split(weights, np.cumsum([part.rows.outcomes for part in parts])[:-1])
        slopes = [t.slope_of_largest(share) for t, share in zip(traces, shares, strict=True)]
        return np.array([value]), np.sum(slopes, axis=0)[None]
