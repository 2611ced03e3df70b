"""The worst distribution within a transport budget, for the Wasserstein risk measure."""

from collections.abc import Sequence

import numpy as np

from msplan.arrays import Floats
from msplan.tolerances import ROUNDING


def distances(values: Sequence[Floats]) -> Floats:
    """Euclidean, between all outcomes. `values` has a table of outcomes for each node.

    If two nodes share an outcome, its values do not tell the nodes apart, and so nothing may move
    from one node to another.
    """
    from scipy.spatial.distance import cdist

    points = np.vstack(values)
    owner = np.repeat(np.arange(len(values)), list(map(len, values)))
    found, is_across = cdist(points, points), owner[:, None] != owner
    if (found[is_across] == 0).any():
        found[is_across] = np.inf
    return found


def worst_weights(probabilities: Floats, costs: Floats, distance: Floats, radius: float) -> Floats:
    """Maximises the mean cost over the plans that move probability at most `radius` on average.

    At a price for distance, each outcome moves to where its cost less that price is largest. The
    dual function of the price is convex and piecewise linear, so crossing its tangents ends at
    two plans, of which a mixture spends the radius exactly.
    """
    every, excess = np.arange(len(costs)), costs - costs.max()
    is_open = np.isfinite(distance)
    gains, lengths = np.where(is_open, excess, -np.inf), np.where(is_open, distance, 0.0)

    def plan(net: Floats) -> tuple[Floats, float, float]:
        to = net.argmax(axis=1)
        weights = np.bincount(to, probabilities, len(costs)).astype(float)
        return weights, float(weights @ excess), float(probabilities @ lengths[every, to])

    far, near = plan(gains), plan(np.where(lengths == 0, gains, -np.inf))
    if far[2] <= radius:
        return far[0]
    while True:
        price = (far[1] - near[1]) / (far[2] - near[2])
        new = plan(gains - price * lengths)
        if new[1] - near[1] - price * (new[2] - near[2]) <= -ROUNDING * excess.min():
            share = (radius - near[2]) / (far[2] - near[2])
            return share * far[0] + (1 - share) * near[0]
        far, near = (new, near) if new[2] > radius else (far, new)
