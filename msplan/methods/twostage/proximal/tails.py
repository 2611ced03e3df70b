"""Chance and buffered constraints as functions that must not be positive.

Each is a statistic of the upper tail of the largest row. Its value takes one pass over all the
outcomes, and its models keep only the outcomes near the edge of that tail.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.methods.twostage.proximal.convexified import Convexified
from msplan.methods.twostage.proximal.problem import ConvexModel
from msplan.methods.twostage.proximal.rows import RowFunctions
from msplan.tolerances import ROUNDING

SIGMOID_REACH = 30.0  # In widths. Further out a sigmoid is 0 or 1.
LEAST_WEIGHT = 1e-3  # Beside the heaviest outcome's.
TIE = 1e-5
MOST_CUTS = 40
SWAP_OUTCOMES = 300  # In a larger tail a swap gains next to nothing, and only fits the sample.


@dataclass(frozen=True)
class Tail:
    """The worst outcomes of some rows, which hold `mass` of the probability."""

    rows: RowFunctions
    probabilities: Floats
    mass: float

    @cached_property
    def least(self) -> float:
        return float(self.probabilities.min())

    def worst_first(self, excess: Floats, mass: float, more: int) -> Ints:
        """Enough outcomes to cover `mass`, then `more`, then all that tie with the last."""
        count = int(min(mass / self.least, len(excess))) + 1 + more
        if count >= len(excess):
            return np.argsort(-excess, kind="stable")
        worst = np.flatnonzero(excess >= np.partition(excess, -count)[-count])
        return worst[np.argsort(-excess[worst], kind="stable")]

    def count_within(self, order: Ints, mass: float) -> int:
        """How many of these outcomes fit in `mass`. One is always left."""
        filled = np.cumsum(self.probabilities[order])
        return min(int(np.searchsorted(filled, mass + ROUNDING, side="right")), len(order) - 1)

    def local_spread(self, point: Floats) -> float:
        """How far the quantile moves between twice and half the tail's mass."""
        excess, side = self.rows.largest(point), min(self.mass, 1 - self.mass)
        low, high = self.mass - side / 2, self.mass + side
        order = self.worst_first(excess, high, 0)
        far, near = (float(excess[order[self.count_within(order, mass)]]) for mass in (low, high))
        return far - near


@dataclass(frozen=True)
class AtPoint:
    tail: Tail
    point: Floats

    @cached_property
    def excess(self) -> Floats:
        return self.tail.rows.largest(self.point)

    @property
    def _spare(self) -> int:
        return 100 + 10 * len(self.point)

    def _convexified(self, outcomes: Ints) -> Convexified:
        return Convexified.around(self.tail.rows.on(outcomes), self.point)


def with_alternatives(model: Convexified, thorough: bool) -> Iterator[Convexified]:
    yield model
    if thorough:
        yield from model.alternatives()


@dataclass(frozen=True)
class SmoothedQuantile(AtPoint):
    """The level q at which the mean of sigmoid((excess - q) / width) is the tail's mass.

    It is at most 0 just where the paper's smoothed chance constraint holds. Unlike that mean, it
    keeps its slope however far the design is from the edge. The largest row is softened by the
    same width, so that the rows' odds of failing add up.
    """

    width: float

    @cached_property
    def excess(self) -> Floats:
        return self.tail.rows.largest(self.point, self.width)

    @cached_property
    def value(self) -> float:
        tail, excess = self.tail, self.excess
        # Half an outcome more, so that the level lands on an outcome and not in a gap between two.
        mass = min((np.floor(tail.mass / tail.least + 1e-9) + 0.5) * tail.least, 1 - tail.least / 2)
        order = tail.worst_first(excess, mass, 0)
        level = float(excess[order[tail.count_within(order, mass)]])
        if not np.isfinite(level):
            return np.inf
        distance = (excess - level) / self.width
        near = np.abs(distance) < SIGMOID_REACH
        mass -= float(tail.probabilities @ (distance >= SIGMOID_REACH))
        return level + self.width * _balance(distance[near], tail.probabilities[near], mass)

    def models(self, rejected: Sequence[Any], thorough: bool) -> Iterator[ConvexModel]:
        """A weighted sum of the rows' own models, near the edge: section 5."""
        distance = np.abs(self.excess - self.value) / self.width
        edge = np.flatnonzero(distance <= distance.min() - np.log(LEAST_WEIGHT / 4))
        decay = np.exp(distance.min() - distance[edge])
        weights = self.tail.probabilities[edge] * decay / (1 + np.exp(-distance[edge])) ** 2
        model = Convexified.around(self.tail.rows.on(edge), self.point, keeps_curves=False)
        here = model(self.point)
        seeds = np.exp((here.values - self.excess[edge]) / self.width) * (weights / weights.sum())
        slope, shift = here.slopes(seeds), self.value - np.vdot(seeds, here.values)

        def tangent(point: Floats) -> tuple[Floats, Floats]:
            return self.value + slope @ (point - self.point), slope

        def cut(point: Floats) -> tuple[Floats, Floats]:
            trace = model(point)
            return np.array([shift + np.vdot(seeds, trace.values)]), trace.slopes(seeds)

        yield cut if model.has_kinks else tangent


def _balance(distance: Floats, probabilities: Floats, mass: float) -> float:
    """The shift at which the sigmoids add up to `mass`: Newton's method inside a bracket."""
    low, high, shift = -SIGMOID_REACH, SIGMOID_REACH, 0.0
    odds = np.exp(-distance)
    for _ in range(60):
        sigmoid = 1 / (1 + odds * np.exp(shift))
        total = probabilities @ sigmoid
        step = (total - mass) / max(total - probabilities @ sigmoid**2, 1e-300)
        if abs(step) < 1e-6:
            return float(shift + step)
        low, high = (shift, high) if step > 0 else (low, shift)
        shift = shift + step if low < shift + step < high else (low + high) / 2
    return float(shift)


@dataclass(frozen=True)
class Quantile(AtPoint):
    """The largest row among the outcomes outside the tail: the chance constraint itself.

    That is a minimum, over which outcomes to give up, of maxima. Each choice has a convex model, as
    in section 6. With a tail of mass 0 every outcome must hold.
    """

    @cached_property
    def _order(self) -> Ints:
        return self.tail.worst_first(self.excess, self.tail.mass, self._spare)

    @cached_property
    def _given_up(self) -> int:
        return self.tail.count_within(self._order, self.tail.mass) if self.tail.mass else 0

    @property
    def value(self) -> float:
        return float(self.excess[self._order[self._given_up]])

    def models(self, rejected: Sequence[Any], thorough: bool) -> Iterator[ConvexModel]:
        given_up = self._order[: self._given_up]
        watched = np.concatenate([self._order, *(trial._order for trial in rejected)])
        kept = np.setdiff1d(watched, given_up)
        for model in with_alternatives(self._convexified(kept), thorough):
            yield partial(_highest_cuts, model)
        if thorough and self.tail.mass and self.value > -TIE and len(given_up) <= SWAP_OUTCOMES:
            for released, restored in self._swaps():
                outcomes = np.append(np.setdiff1d(kept, released), restored)
                if len(outcomes):
                    yield partial(_highest_cuts, self._convexified(outcomes))

    def _swaps(self) -> Iterator[tuple[Ints, Ints]]:
        """Outcomes that hold the design back, and those that would have to hold in their place."""
        tail, count = self.tail, self._given_up
        given_up, kept = self._order[:count], self._order[count:]
        room = tail.mass + ROUNDING - tail.probabilities[given_up].sum()
        mildest = given_up[np.isfinite(self.excess[given_up])][-self._spare :]
        misses = np.maximum(tail.rows.on(mildest)(self.point) - self.value, 0).sum(axis=0)
        mildest = mildest[np.argsort(misses, kind="stable")]

        binding = kept[self.excess[kept] >= self.value - TIE]
        values = tail.rows.on(binding)(self.point)
        # Outcomes that tie exactly, as whole numbers do, are of use only if released together.
        groups = {
            tuple(binding[np.abs(values[row] - values[row, at]) <= ROUNDING])
            for at, row in np.argwhere(self.value - TIE <= values.T)[: self._spare]
        }
        for skipped in range(3):
            freed = np.cumsum(np.append(room, tail.probabilities[mildest[skipped:]]))
            for released in map(np.array, sorted(groups)):
                needed = int(np.searchsorted(freed, tail.probabilities[released].sum()))
                if needed < len(freed) and (needed or not skipped):
                    yield released, mildest[skipped : skipped + needed]


def _highest_cuts(model: Convexified, point: Floats) -> tuple[Floats, Floats]:
    """Cuts of the largest row under any outcome: each row's worst first, then the next worst."""
    trace = model(point)
    values, wanted = trace.values, min(MOST_CUTS, 2 * len(point) + 2)
    depth = min(-(-wanted // len(values)), values.shape[1])
    if depth == 1:
        outcomes = values.argmax(axis=1)
    else:
        outcomes = np.argpartition(values, -depth, axis=1)[:, -depth:].ravel()
    rows = np.repeat(np.arange(len(values)), depth)
    highest = np.argsort(-values[rows, outcomes], kind="stable")[: 2 * len(point) + 2]
    rows, outcomes = rows[highest], outcomes[highest]
    return values[rows, outcomes], trace.slopes_of(rows, outcomes)


@dataclass(frozen=True)
class Superquantile(AtPoint):
    """The mean of the tail: the paper's t + E(G - t)+ / mass, at the best t."""

    @cached_property
    def _order(self) -> Ints:
        return self.tail.worst_first(self.excess, 2 * self.tail.mass, self._spare)

    @cached_property
    def value(self) -> float:
        weights = _tail_weights(self.tail.probabilities[self._order], self.tail.mass)
        return float(weights[weights > 0] @ self.excess[self._order[weights > 0]])

    def models(self, rejected: Sequence[Any], thorough: bool) -> Iterator[ConvexModel]:
        edge = np.unique(np.concatenate([self._order, *(trial._order for trial in rejected)]))
        probabilities = self.tail.probabilities[edge]

        def cut(model: Convexified, point: Floats) -> tuple[Floats, Floats]:
            trace = model(point)
            excess, weights = trace.values.max(axis=0), np.empty(len(edge))
            order = np.argsort(-excess)
            weights[order] = _tail_weights(probabilities[order], self.tail.mass)
            return np.array([weights @ excess]), trace.slope_of_largest(weights)[None]

        return (
            partial(cut, model) for model in with_alternatives(self._convexified(edge), thorough)
        )


def _tail_weights(worst_first: Floats, mass: float) -> Floats:
    return np.diff(np.minimum(np.cumsum(worst_first) / mass, 1.0), prepend=0.0)
