"""Step halving, until the filter accepts the point."""

from dataclasses import dataclass

import numpy as np

from msplan.methods.twostage.filter_sqp.filter import Filter
from msplan.methods.twostage.filter_sqp.form import Iterate
from msplan.methods.twostage.filter_sqp.subproblems import Step, Subproblems

SUFFICIENT = 1e-4  # The share of the promised fall in cost that a descent step must bring.
UNSEEN = 1e-10  # Of the cost.
LONGEST = 10.0
HALVINGS = 13


@dataclass(frozen=True)
class Move:
    """`is_descent`: the step was for the cost's sake, and not mainly for the constraints'."""

    to: Iterate
    step: Step
    step_size: float
    is_descent: bool


def line_search(
    subproblems: Subproblems, step: Step, filter: Filter, epsilon: float, halvings: int = HALVINGS
) -> Move | None:
    at = subproblems.at
    slope, owed = at.gradient @ step.direction, np.abs(step.duals) @ at.excess

    def move_to(trial: Iterate, step_size: float) -> Move | None:
        is_descent = bool(-step_size * slope > owed)
        if not (np.isfinite(trial.cost) and filter.accepts(trial, beside=at)):
            return None
        if is_descent and trial.cost > at.cost + SUFFICIENT * step_size * slope + at.rounding:
            return None
        # The filter takes any point that is as feasible, so a climb that no row asks for is barred.
        if slope > 2 * owed and trial.cost > at.cost + 2 * owed + UNSEEN * at.cost_size:
            return None
        return Move(trial, step, step_size, is_descent) if trial.is_defined else None

    for step_size in LONGEST / max(step.length, LONGEST) * 0.5 ** np.arange(halvings + 1):
        trial = at.form.at(at.point + step_size * step.direction)
        if move := move_to(trial, step_size):
            return move
        if step_size == 1 and filter.violation(trial) > filter.violation(at) and trial.is_defined:
            # A second-order correction, lest curved rows refuse the full steps near the end.
            bent = trial.rows - at.jacobian @ step.direction
            corrected = subproblems.descent(step.gradient, bent, epsilon)
            if corrected and (move := move_to(at.form.at(at.point + corrected.direction), 1.0)):
                return move
    return None
