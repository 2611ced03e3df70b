"""Algorithm 1 of Sempere, de Oliveira and Royset as published, and their chance constraint."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from msplan.arrays import Floats
from msplan.errors import SolverError
from msplan.methods.twostage.common.textbook import NO_STEP
from msplan.methods.twostage.proximal.algorithm import DESCENT, Descent
from msplan.methods.twostage.proximal.bundle import (
    INEXACTNESS,
    Controls,
    ProximalSubproblem,
    SubproblemError,
)
from msplan.methods.twostage.proximal.convexified import Convexified
from msplan.methods.twostage.proximal.problem import ConvexModel
from msplan.methods.twostage.proximal.steering import LEAST_REACH
from msplan.methods.twostage.proximal.tails import AtPoint

THETA = 0.1  # The sigmoid's width, in units of a row's spread over the outcomes.


class TextbookDescent(Descent):
    """A proximal term that only doubles, on the improvement function with its fixed rho."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        excess = abs(self.centre.excess) if self.centre.constraints else 0.0
        self.controls = Controls(weight=1.0, rho=abs(self.centre.cost) / (1 + excess))
        self._thorough = True

    def iterate(self) -> None:
        subproblem = ProximalSubproblem(self.problem, self.centre, self.controls)
        try:
            trial = self._best_trial(subproblem)
        except SubproblemError:
            raise SolverError(NO_STEP) from None
        enough = (DESCENT - INEXACTNESS) / 2 * trial.length**2
        if trial.length <= self._options.tolerance:
            self.has_ended = True
        elif (to := self._candidate(trial)) and subproblem.improvement.reduction_to(to) >= enough:
            self.centre = to
            self.controls = replace(self.controls, reach=max(trial.length, LEAST_REACH))
        else:
            self.controls = replace(self.controls, proximity=2 * self.controls.proximity)


@dataclass(frozen=True)
class SigmoidMean(AtPoint):
    """The mean of the largest `sigmoid(row / THETA)`, as a share of the tail's mass, less 1."""

    @cached_property
    def value(self) -> float:
        return float(self.tail.probabilities @ expit(self.excess / THETA)) / self.tail.mass - 1

    def models(self, rejected: Sequence[Any], thorough: bool) -> Iterator[ConvexModel]:
        """A sum of maxima, with each sigmoid linearised: section 5."""
        tail, defined = self.tail, np.flatnonzero(np.isfinite(self.excess))
        model = Convexified.around(tail.rows.on(defined), self.point, keeps_curves=False)
        here, weights = model(self.point).values, tail.probabilities[defined] / tail.mass
        heights = expit(here / THETA)
        rates, shift = heights * (1 - heights) / THETA, self.value - weights @ heights.max(axis=0)

        def cut(point: Floats) -> tuple[Floats, Floats]:
            trace = model(point)
            levels = heights + rates * (trace.values - here)
            is_largest = np.arange(len(levels))[:, None] == levels.argmax(axis=0)
            value = shift + weights @ levels.max(axis=0)
            return np.array([value]), trace.slopes(is_largest * rates * weights)

        yield cut
