"""Step halving, until the filter accepts the point."""

from dataclasses import dataclass

import numpy as np

from msplan.methods.twostage.filter_sqp.filter import Filter
from msplan.methods.twostage.filter_sqp.form import FormPoint
from msplan.methods.twostage.filter_sqp.subproblems import FilterStep, FilterSubproblems

SUFFICIENT = 1e-4  # The share of the predicted reduction that a descent step must bring.
UNSEEN = 1e-10  # Of the cost.
LONGEST = 10.0
HALVINGS = 13


@dataclass(frozen=True)
class AcceptedStep:
    """`is_descent`: the step was for the cost's sake, and not mainly for the constraints'."""

    to: FormPoint
    step: FilterStep
    step_size: float
    is_descent: bool


def line_search(
    subproblems: FilterSubproblems,
    step: FilterStep,
    filter: Filter,
    epsilon: float,
    halvings: int = HALVINGS,
) -> AcceptedStep | None:
    at = subproblems.at
    slope, priced_violation = at.gradient @ step.direction, np.abs(step.duals) @ at.excess

    def move_to(trial: FormPoint, step_size: float) -> AcceptedStep | None:
        is_descent = bool(-step_size * slope > priced_violation)
        if not (np.isfinite(trial.cost) and filter.accepts(trial, beside=at)):
            return None
        if is_descent and trial.cost > at.cost + SUFFICIENT * step_size * slope + at.rounding:
            return None
        # The filter takes any point that is as feasible, so a climb that no row asks for is barred.
        if (
            slope > 2 * priced_violation
            and trial.cost > at.cost + 2 * priced_violation + UNSEEN * at.cost_size
        ):
            return None
        return AcceptedStep(trial, step, step_size, is_descent) if trial.is_defined else None

    for step_size in LONGEST / max(step.length, LONGEST) * 0.5 ** np.arange(halvings + 1):
        trial = at.moved(step_size * step.direction)
        if move := move_to(trial, step_size):
            return move
        if step_size == 1 and filter.violation(trial) > filter.violation(at) and trial.is_defined:
            # A second-order correction, lest curved rows refuse the full steps near the end.
            shifted_rows = trial.rows - at.jacobian @ step.direction
            corrected = subproblems.descent(step.gradient, shifted_rows, epsilon)
            if corrected and (move := move_to(at.moved(corrected.direction), 1.0)):
                return move
    return None
