"""The one definition of the gap, for stopping rules, summaries, notes and the report."""

import math

from msplan.tolerances import FEASIBILITY


def relative_gap(bound: float, cost: float, unit: float = 1.0) -> float:
    """`(cost - bound) / max(|cost|, |bound|)`, for a lower bound on a cost.

    A difference that the solvers cannot resolve counts as none, so that an optimum of zero can
    be reached. `unit` is the scaled model's unit of cost, if these values are in the user's.
    """
    if not math.isfinite(cost - bound):
        return math.inf
    return (
        0.0 if cost - bound <= FEASIBILITY * unit else (cost - bound) / max(abs(cost), abs(bound))
    )
