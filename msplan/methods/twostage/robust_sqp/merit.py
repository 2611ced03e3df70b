"""The exact penalty function `f + rho phi` that judges the steps, and the rule for its rho."""

from dataclasses import dataclass

import numpy as np

from msplan.methods.twostage.common.memory import Resumable
from msplan.methods.twostage.common.samples import Recourse
from msplan.methods.twostage.robust_sqp.feasibility import LeastViolation
from msplan.methods.twostage.robust_sqp.subproblems import Linearisation, RobustStep

MOST_EASINGS = 50  # Finitely many, so that in the end the penalty only rises, as in the paper.


@dataclass
class Merit(Resumable):
    penalty: float = 0.0
    easings: int = 0
    SAVED = ("penalty", "easings")

    def __call__(self, at: Linearisation, recourse: Recourse) -> float:
        return at.cost + recourse.mean + self.penalty * at.violation

    def predicted_reduction(self, step: RobustStep, relaxation: LeastViolation) -> float:
        return self.penalty * relaxation.gain - step.slope

    def ease(self, at: Linearisation, step: RobustStep) -> None:
        """Far above the multipliers, a penalty cuts short every step along a curved row."""
        enough = 2 * float(np.abs(step.duals) @ (1 / at.constraints.weights))
        if self.penalty > 2 * enough > 0 and self.easings < MOST_EASINGS:
            self.penalty, self.easings = max(enough, self.penalty / 10), self.easings + 1

    def ensure_descent(self, step: RobustStep, relaxation: LeastViolation) -> None:
        if relaxation.gain > 0 and self.predicted_reduction(step, relaxation) < step.curvature / 2:
            self.penalty = max(
                (step.slope + step.curvature / 2) / relaxation.gain, 2 * self.penalty
            )
