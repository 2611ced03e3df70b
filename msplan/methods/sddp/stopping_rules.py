"""When the forward and backward passes have done enough. No rule here reads the clock.

A small tree is evaluated exactly, which proves the gap. A large one gets a statistical gap. Under
nested risk there is none, so training ends when the bound and the residuals have both settled.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from msplan.core.method import Job

OPTIMAL_GAP = 1e-8
DEFAULT_GAP = 5e-3  # For a large tree; that much again for each further `_SLOW` paths.
EXACT_DEFAULT_GAP = 1e-4  # Enough for a small tree once it is clear that convergence is slow.
_SLOW = 300  # Iterations.
_CHEAP_EFFORT = 300_000  # Linear solves. Until then, a run aims for full accuracy.
_WINDOW = 20
_MOST_TIE_ROUNDS = 30
_FEWEST_PATHS, _MOST_PATHS = 30, 200


@dataclass(frozen=True)
class Evaluation:
    """A policy's cost. `interval` is None if that is exact, and `size` is then the mean sum of
    its stage costs' magnitudes."""

    objective: float
    interval: tuple[float, float] | None
    size: float = np.inf

    @property
    def high(self) -> float:
        return self.objective if self.interval is None else self.interval[1]


class Progress(Protocol):
    """A run so far. The lists have an entry an iteration."""

    bounds: list[float]
    residuals: list[float]
    sizes: list[float]
    fruitless: int
    """Iterations since the last new cut."""
    iteration_effort: float
    """Of one iteration, in linear solves."""
    exact_cost: float
    """Of one exact evaluation, in iterations; infinite if that is out of reach."""

    def evaluate_exactly(self) -> Evaluation | None: ...

    def has_costly_ties(self, allowed: float) -> bool: ...

    def estimate(self, paths: int) -> Evaluation | None: ...

    def scout(self, paths: int, allowed: float) -> float: ...


class Stopping:
    def __init__(self, job: Job, run: Progress, stall: int | None, stall_tolerance: float) -> None:
        self._job = job
        self._run = run
        self._stall = stall
        self._stall_tolerance = stall_tolerance
        self._evaluated_at = self._tie_rounds = 0
        self._is_settled = False
        self._exact_gaps: list[tuple[int, float]] = []

    @property
    def scale(self) -> float:
        """What a gap is relative to: the bound, unless costs and gains cancel in it."""
        sizes = sorted(self._run.sizes[-_WINDOW:])
        usual = sizes[(len(sizes) - 1) // 4]  # Not the mean: early paths can fly far out.
        return max(abs(self._run.bounds[-1]), 0.01 * usual * (len(sizes) > 4), 1e-9)

    def verdict(self) -> str | None:
        if self._stall is not None and self._rise(self._stall) <= self._stall_tolerance:
            return "stalled"
        if not self._job.stops_itself:
            # Sampled paths have nothing more to teach, but the rest of a small tree may.
            if self._run.fruitless > 1 and self._run.exact_cost < np.inf and not self._is_settled:
                self._is_settled = self._by_exact_gap() is not None
            return None
        return self._by_exact_gap() if self._run.exact_cost < np.inf else self._by_sampling()

    def _rise(self, iterations: int) -> float:
        bounds = self._run.bounds
        if len(bounds) <= iterations:
            return np.inf
        return (bounds[-1] - bounds[-1 - iterations]) / self.scale

    def _target(self, default: float) -> float:
        """A time limit alone asks for all that the time allows."""
        if self._job.gap is not None:
            return self._job.gap
        return OPTIMAL_GAP if self._job.time_limit is not None else default

    def _by_exact_gap(self) -> str | None:
        run, done = self._run, len(self._run.bounds)
        target = self._target(OPTIMAL_GAP if done < _SLOW else EXACT_DEFAULT_GAP)
        looks_done = run.residuals[-1] <= target * self.scale or run.fruitless > 0
        wait = max(1.0, min(run.exact_cost, 10.0)) if looks_done else max(run.exact_cost, 5.0)
        if done - self._evaluated_at < min(wait, 50.0) + done / 50:
            return None
        self._evaluated_at, evaluation = done, run.evaluate_exactly()
        # Recent paths may have cost far more than the policy now does.
        own = max(abs(run.bounds[-1]), 0.01 * evaluation.size, 1e-9) if evaluation else np.inf
        scale = min(self.scale, own)
        gap = (evaluation.objective - run.bounds[-1]) / scale if evaluation else np.inf
        if gap <= (allowed := max(target, OPTIMAL_GAP)):
            self._tie_rounds += 1
            if self._tie_rounds <= _MOST_TIE_ROUNDS and run.has_costly_ties(allowed * scale):
                return None
            return "optimal" if gap <= OPTIMAL_GAP else "gap"
        # Each evaluation sends the next iteration to the states where the cuts fall short.
        self._exact_gaps.append((done, gap))
        if len(self._exact_gaps) > 2 and run.fruitless >= done - self._exact_gaps[-3][0]:
            return "optimal" if gap <= 100 * OPTIMAL_GAP else "stalled"
        return "stalled" if self._has_stalled_for_good() else None

    def _by_sampling(self) -> str | None:
        run, done = self._run, len(self._run.bounds)
        is_cheap = done < min(_SLOW, _CHEAP_EFFORT / run.iteration_effort)
        patience = max(1.0, done * self._job.forward_paths / _SLOW)
        target = self._target(OPTIMAL_GAP if is_cheap else DEFAULT_GAP * patience)
        if run.fruitless >= 5 * _WINDOW or self._has_stalled_for_good():
            return "stalled"
        window = max(_WINDOW, done // 5)
        recent = np.mean(run.residuals[-window:]) / self.scale
        if done < _WINDOW or recent > target or done < 1.2 * self._evaluated_at:
            return None
        if not self._job.model.definition.is_risk_neutral:
            if self._rise(window) > target / 5:
                return None
            self._evaluated_at, allowed = done, target * self.scale
            return "stalled" if run.scout(self.paths, allowed) <= allowed else None
        self._evaluated_at, evaluation = done, run.estimate(self.paths)
        met = evaluation and evaluation.high - run.bounds[-1] <= target * self.scale
        return "gap" if met else None

    def _has_stalled_for_good(self) -> bool:
        """The last half of a long run gained next to nothing."""
        done, job = len(self._run.bounds), self._job
        least = min(job.gap or np.inf, DEFAULT_GAP) / 100
        return done >= 3 * _SLOW and job.time_limit is None and self._rise(done // 2) <= least

    @property
    def paths(self) -> int:
        """For an estimate, which costs about as much as that many forward paths' iterations."""
        trained = len(self._run.bounds) * self._job.forward_paths
        return int(np.clip(trained // 3, _FEWEST_PATHS, _MOST_PATHS))
