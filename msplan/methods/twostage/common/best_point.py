"""The best feasible plan that a local search has met, the user's start included."""

from dataclasses import dataclass, replace

import numpy as np

from msplan.arrays import Floats
from msplan.core.sample_paths import pick
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.common.memory import Memory, Resumable
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.common.samples import Recourse, Sample
from msplan.methods.twostage.common.starting import has_given_start
from msplan.methods.twostage.common.unbounded import DivergenceTest
from msplan.solvers.interface import Status
from msplan.tolerances import FEASIBILITY

MANY_OUTCOMES, _FEW, _STANDARD_ERRORS = 200, 24, 8
SAME_POINT = 1e-4  # Of the variables' sizes. Nearer points differ by what rows are missed by.
LEAST_SIZE = 1e-3  # Of the first cost met, or of 1: what a cost near zero is measured against.


@dataclass(frozen=True)
class PlanCost:
    """The objective on one sample. It is infinite at a plan that cannot be carried out, and NaN
    where no solver could tell."""

    first: FirstStage
    oracle: Oracle
    sample: Sample

    def __call__(self, point: Floats) -> float:
        if not self.first.is_feasible(point):
            return np.inf
        found = self.oracle.attempt(point[self.first.outgoing], self.sample)
        if isinstance(found, Recourse):
            return self.first.values(point)[0] + found.mean
        return np.inf if found.status == Status.INFEASIBLE else np.nan

    @property
    def is_exact(self) -> bool:
        return self.sample is self.oracle.every

    def divergence_test(self, start: Floats) -> DivergenceTest:
        first = self.first
        bounds = first.lower, first.upper
        return DivergenceTest(self, start, first.scale, bounds, first.stage.column_names)


class BestPoint(Resumable):
    """The least `cost` met, and its `point`. A `start` that the user gave is valued only when it
    is needed, and `solves` counts the outcomes spent on that."""

    def __init__(self, cost_of: PlanCost, start: Floats, solver: str) -> None:
        self.cost_of, self._first, self._solver = cost_of, cost_of.first, solver
        self.point, self.cost, self.solves = self._first.start, np.inf, 0
        given, outgoing = has_given_start(self._first), self._first.outgoing
        self._start = start
        self._is_due = bool((given[outgoing] if len(outgoing) else given).any())
        self._is_start, self._least_size = False, 0.0

    @property
    def has_candidate(self) -> bool:
        return self._is_due or self.cost < np.inf

    def offer(self, point: Floats, cost: float) -> None:
        if cost < np.inf:
            self._least_size = self._least_size or LEAST_SIZE * min(abs(cost), 1.0)
        if cost < self.cost:
            self.point, self.cost, self._is_start = point, cost, False

    def valued(self, point: Floats, to_beat: float = np.inf) -> tuple[Floats, float]:
        """The nearest feasible point and its cost, which is left infinite if it cannot win."""
        first, oracle = self._first, self.cost_of.oracle
        point = point if first.is_feasible(point) else first.projected(point, self._solver)
        if first.values(point)[0] + oracle.least_cost > to_beat:
            return point, np.inf
        before, cost = oracle.solves, self.cost_of(point)
        self.solves, oracle.solves = self.solves + oracle.solves - before, before
        return point, cost if np.isfinite(cost) else np.inf

    def _is_start_far_worse(self, rival: Floats) -> bool:
        """By a few outcomes at both points: a pass over all may take longer than the search."""
        first, oracle, sample = self._first, self.cost_of.oracle, self.cost_of.sample
        if len(sample) <= MANY_OUTCOMES:
            return False
        start = self._start
        start = start if first.is_feasible(start) else first.projected(start, self._solver)
        rows = pick(sample.weights / sample.weights.sum(), (np.arange(_FEW) + 0.5) / _FEW)
        even = np.full(_FEW, sample.weights.sum() / _FEW)
        few = replace(sample.take(rows), weights=even)
        before, costs = oracle.solves, []
        for point in (start, rival):
            if isinstance(found := oracle.attempt(point[first.outgoing], few), Recourse):
                costs.append(first.values(point)[0] + even.sum() * found.values)
        self.solves, oracle.solves = self.solves + oracle.solves - before, before
        if len(costs) < 2:
            return False
        losses = costs[0] - costs[1]
        return bool(losses.mean() > _STANDARD_ERRORS * losses.std(ddof=1) / _FEW**0.5)

    def value_start(self, to_beat: float, rival: Floats | None = None) -> None:
        """Before a model is called infeasible, even a start that we guessed is tried.

        A few outcomes may rule the start out against a `rival`. Give none that was found on
        samples: those and these would miss the same rare outcomes.
        """
        if self._is_due and rival is not None and to_beat < np.inf:
            self._is_due = not self._is_start_far_worse(rival)
        if self._is_due or to_beat == self.cost == np.inf:
            point, cost = self.valued(self._start, to_beat + self._margin(to_beat))
            self._is_due = False
            if cost < np.inf and cost <= self.cost + self._margin(cost):
                self.point, self.cost, self._is_start = point, cost, True

    def beats(self, point: Floats, cost: float, *, is_solution: bool, ties: bool = False) -> bool:
        """With `ties`, the start also wins against a point that is no better."""
        apart = np.abs(point - self.point) / self._first.scale_at(point)
        if self.cost == np.inf or (is_solution and apart.max(initial=0.0) <= SAME_POINT):
            return False
        margin = self._margin(self.cost)
        return self.cost < cost + (margin if ties and self._is_start else -margin)

    def _margin(self, cost: float) -> float:
        return FEASIBILITY * max(abs(cost), self._least_size)

    def memory(self) -> Memory:
        return {"best": np.append(self.point, self.cost)}

    def recall(self, memory: Memory) -> None:
        if "best" in memory:  # Runs of earlier releases have none.
            self.offer(memory["best"][:-1], float(memory["best"][-1]))
