"""How far a point and its duals are from a program's optimality conditions."""

import numpy as np

from msplan.arrays import Floats
from msplan.lowering.program import Program


def residuals(program: Program, point: Floats, duals: Floats) -> tuple[float, float]:
    """The largest step that the Lagrangian's gradient makes within the bounds, relative to the
    gradient of the cost; and the largest violation of a row."""
    gradient = program.cost + program.factor.T @ (
        program.weight * (program.factor @ point + program.offset)
    )
    activity, dual_activity = program.matrix @ point, program.matrix.T @ duals
    if (terms := program.nonlinear) is not None:
        values = np.zeros(terms.tape.size)
        values[terms.column_symbols], values[terms.data_symbols] = (
            point[terms.columns],
            terms.randoms,
        )
        terms.tape.evaluate(values)
        rows = terms.rows.shape[0]
        activity[:rows] += terms.rows @ values
        for total, weights in (
            (gradient, terms.cost.toarray()[0]),
            (dual_activity, terms.rows.T @ duals[:rows]),
        ):
            total[terms.columns] += terms.tape.backpropagate(values, weights)[terms.column_symbols]
    direction = (gradient - dual_activity) / max(1.0, np.abs(gradient).max(initial=0))
    step = (point - np.clip(point - direction, program.lower, program.upper))[program.incoming :]
    excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
    return float(np.abs(step).max(initial=0)), float(excess.max(initial=0))
