"""The stopping rule for a gap that no cut can close."""

import numpy as np

from msplan.core.gap import relative_gap
from msplan.methods.sddp.stopping_rules import Progress, Rule
from msplan.methods.sddp.training import Training

_LEAST_WAIT, _WAIT = 20, 0.25  # Between checks: in iterations, and as a share of those done.
_SLOW = 0.1  # Of the gap. Progress from one check to the next that is not worth waiting for.


class DualityGapStalling(Rule):
    """Where integers read a continuous state, the bound creeps up to a limit below the optimum.

    Once the gap has all but stopped closing, this fits a policy. It then stops the run, if it may.
    """

    def __init__(self, training: Training, *, may_stop: bool) -> None:
        self._training, self._may_stop = training, may_stop
        self._checked_at, self._excess = training.iterations, np.inf

    def status(self, progress: Progress) -> str | None:
        training, target = self._training, self._training.target_gap or 0.0
        waited = training.iterations - self._checked_at
        if waited < max(_LEAST_WAIT, _WAIT * self._checked_at):
            return None
        self._checked_at = training.iterations
        # The paths' residuals estimate the gap, which spares most evaluations.
        gain = training.bound - training.bounds[-waited]
        if gain > 2 * _SLOW * np.median(training.residuals[-waited:]):
            return None
        if (gap := progress.gap()) is None:
            return None
        before, self._excess = self._excess, gap - target
        if not max((1 - _SLOW) * before, 0) < self._excess < np.inf:
            return None
        training.best.fit(training.costs_to_go, training.bound, training.iterations)
        if (
            training.best.kept
            and relative_gap(training.bound, training.best.kept.evaluation.high) <= target
        ):
            return "gap"
        return "stalled" if self._may_stop else None
