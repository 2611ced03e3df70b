"""The way back to the constraints, when the QP has no solution or its step is refused."""

from collections.abc import Iterator

import numpy as np

from msplan.arrays import Floats
from msplan.methods.twostage.filter_sqp.curvature import BlockSr1, HessianBlocks
from msplan.methods.twostage.filter_sqp.form import FormPoint
from msplan.methods.twostage.filter_sqp.subproblems import FilterSubproblems

STATIONARY = 1e-9  # The share of the violation that a step must be predicted to remove.
SUFFICIENT = 0.1
MOST_REFUSED = 25


def restoring_steps(
    at: FormPoint, prices: Floats, blocks: HessianBlocks, solver: str
) -> Iterator[FormPoint]:
    """Ever less violated points, until the violation `prices @ excess` is stationary."""
    form, curvature, refused = at.form, BlockSr1(blocks), 0
    slopes = (prices * (at.excess > 0)) @ abs(at.jacobian) * at.scale / form.column_weights
    damping = first_damping = float(slopes.max())
    while damping > 0 and refused < MOST_REFUSED:
        step = FilterSubproblems(at, curvature, damping, solver).restoring(prices)
        if step is None:
            damping, refused = 10 * damping, refused + 5
            continue
        rows, violation = at.rows + at.jacobian @ step.direction, float(prices @ at.excess)
        predicted_reduction = violation - prices @ np.abs(
            rows - np.clip(rows, form.row_lower, form.row_upper)
        )
        if predicted_reduction <= STATIONARY * min(violation, 1.0) * min(1.0, step.length + 1e-3):
            return
        trial = at.moved(step.direction)
        actual_reduction = violation - prices @ trial.excess
        if trial.is_defined and actual_reduction >= SUFFICIENT * predicted_reduction:
            curvature.update(at, trial, step.duals, cost_weight=0.0)
            damping = max(
                damping / (4 if actual_reduction > predicted_reduction / 2 else 1),
                1e-10 * first_damping,
            )
            at, refused = trial, 0
            yield at
        else:
            damping, refused = 4 * damping, refused + 1
