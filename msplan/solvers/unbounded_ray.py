"""Evidence that a nonlinear problem is unbounded: a feasible ray on which the cost keeps falling.

A far point proves nothing. The optimum may be farther still, or the cost may level off.
"""

from collections.abc import Callable

import numpy as np

from msplan.arrays import Bools, Floats

FEWEST_DECADES, MOST_DECADES = 4, 30
STEADY = 0.999  # A logarithm gains the same in each decade, and a bounded cost ever less.
RUNNING_SHARE = 1e-6  # Of the longest move. A variable that moved less is held still.


def running(moves: Floats) -> Bools:
    return np.abs(moves) > RUNNING_SHARE * np.abs(moves).max(initial=0.0)


@np.errstate(all="ignore")
def is_unbounded_ray(
    cost: Callable[[Floats], float], point: Floats, moves: Floats, lower: Floats, upper: Floats
) -> bool:
    """Follows the `moves` that led to `point`, ten times farther each time.

    `cost` is infinite where a row is broken, and NaN where it cannot be computed.
    """
    moves = np.where(np.isinf(np.where(moves > 0, upper, lower)), moves, 0.0)
    ray, costs = np.where(running(moves), moves, 0.0), list[float]()
    for decade in range(MOST_DECADES + 1 if ray.any() else 0):
        found = cost(point + (10.0**decade - 1) * ray)
        if np.isnan(found):
            break
        if found == -np.inf:
            return True
        if not found < min(costs, default=np.inf):
            return False
        costs.append(found)
    if len(costs) <= FEWEST_DECADES:
        return False
    return costs[-2] - costs[-1] >= STEADY * (costs[-3] - costs[-2])
