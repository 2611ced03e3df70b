"""A cost-to-go approximation's values and slopes, at many states at once."""

from typing import NamedTuple

import numpy as np

from msplan.arrays import Bools, Floats, Ints
from msplan.core.cost_to_go import CostToGo
from msplan.core.saddle import SaddleCostToGo
from msplan.tolerances import SIGNIFICANT

_MOST_ENTRIES = 2**17  # Of a table of cuts by states, so that it stays in the cache.


class HighestCuts(NamedTuple):
    """At each state, the piecewise-linear part's value and slope, and the cut that gives them.

    That is -1 where the constant lower bound does.
    """

    values: Floats
    slopes: Floats
    rows: Ints


def values_at(function: CostToGo, states: Floats) -> Floats:
    """One for each row of `states`."""
    return highest_cuts(function, states).values + function.quadratic(states)


def highest_cuts(function: CostToGo, states: Floats) -> HighestCuts:
    """Any bits are held fixed. Saddle cuts act together, so no one of them is named."""
    if isinstance(function, SaddleCostToGo):
        return HighestCuts(*function.values_and_slopes(states), np.full(len(states), -1))
    rows, points = function.cuts.coefficients, _lifted(function, states)
    values = np.full((function.parts, len(states)), function.lower_bound)
    slopes, highest = np.zeros((function.parts, *states.shape)), np.full(len(states), -1)
    for part in reversed(range(function.parts)):  # The first theta mixes the others.
        own = np.flatnonzero(rows[:, function.lifted + part] > 0)
        if not len(own):
            continue
        others = np.arange(1, function.parts if part == 0 else 1)
        on_points, weights = -rows[own, : function.lifted], -rows[own][:, function.lifted + others]
        # An outcome with no cut yet has no weight.
        inputs = np.column_stack([np.ones(len(states)), points, values[others].T.clip(-1e300)])
        best, heights = _largest(inputs, np.c_[function.cuts.intercepts[own], on_points, weights])
        slope = on_points[best, : function.states]
        slope += np.einsum("sp,psx->sx", weights[best], slopes[others])
        at = heights >= values[part]
        values[part, at], slopes[part, at] = heights[at], slope[at]
        if part == 0:
            highest[at] = own[best[at]]
    return HighestCuts(values[0], slopes[0], highest)


def _largest(inputs: Floats, rows: Floats) -> tuple[Ints, Floats]:
    """For each input, the row with the largest product, and that product."""
    pieces = np.array_split(inputs, 1 + len(inputs) * len(rows) // _MOST_ENTRIES)
    columns = np.ascontiguousarray(rows.T)
    best = np.concatenate([(piece @ columns).argmax(axis=1) for piece in pieces])
    return best, np.vecdot(inputs, rows[best])


def is_cut_off(function: CostToGo, states: Floats) -> Bools:
    """Whether a feasibility cut excludes each state."""
    rows = function.cuts.coefficients[function.feasibility, : function.lifted]
    needed, points = function.cuts.intercepts[function.feasibility], _lifted(function, states)
    noise = SIGNIFICANT * (np.abs(needed) + np.abs(points) @ np.abs(rows).T)
    return (points @ rows.T < needed - noise).any(axis=1)


def _lifted(function: CostToGo, states: Floats) -> Floats:
    if function.lifted == function.states:
        return states
    return np.array([function.lift(state) for state in states]).reshape(-1, function.lifted)
