"""A few outcomes that stand for many.

Fast forward selection is that of Heitsch and Römisch (2003), "Scenario reduction algorithms in
stochastic programming". It makes the same choices here without their matrix of all distances.
"""

import heapq
from typing import Any, Literal, get_args

import numpy as np

from msplan.arrays import Floats
from msplan.errors import mistake
from msplan.scenarios.clustering import cluster_means, kmeans
from msplan.scenarios.outcomes import Outcomes, as_sampler, listed
from msplan.scenarios.values import generator, nearest_centre, spread, squared_distances
from msplan.validation import whole_number

Method = Literal["forward", "kmeans"]
MAX_FORWARD_OUTCOMES = 50_000


def reduce(
    outcomes: Any,
    count: int,
    probabilities: Any = None,
    *,
    method: Method = "forward",
    standardize: bool = False,
    seed: Any = 0,
) -> Outcomes:
    """Replace many outcomes by a few. The result's `distance` is the Wasserstein-1 distance.

    Parameters
    ----------
    outcomes : Outcomes, DataFrame or array_like
        One outcome a row.
    count : int
        The most outcomes to keep.
    probabilities : array_like, optional
        Those of `outcomes`. By default they are equal.
    method : {"forward", "kmeans"}
        "forward" keeps some of the given outcomes. "kmeans" makes new ones, and keeps the mean.
    standardize : bool
        Measure Euclidean distance in standard deviations, and not in the outcomes' units.
    seed : int
        The seed of k-means.

    Examples
    --------
    >>> few = ms.scenarios.reduce([1, 2, 3, 10], 2)
    >>> print(few.values, few.probabilities, few.distance)
    [ 2. 10.] [0.75 0.25] 0.5
    """
    if method not in get_args(Method):
        raise mistake(f"the reduction method {method!r} is not one of {get_args(Method)}.")
    if as_sampler("outcomes", outcomes) is not None:
        raise mistake("reduce takes listed outcomes. Draw them first, with ms.scenarios.sample.")
    count = whole_number(count, "the number of outcomes to keep")
    given = listed("outcomes", outcomes, probabilities)
    values, weights = _merged(given)
    if count >= len(values):
        return Outcomes(values.reshape(-1, *given.shape), weights, given.labels, 0.0)

    scale = spread(values, weights) if standardize else np.ones(values.shape[1])
    points = values / scale
    if method == "forward":
        kept = values[_forward_selection(points, weights, count)]
        clusters = nearest_centre(points, kept / scale)
    else:
        clusters = kmeans(points, count, generator(seed), weights)
        kept = cluster_means(values, clusters, weights)
    distance = float(weights @ np.linalg.norm(points - kept[clusters] / scale, axis=1))
    gathered = np.bincount(clusters, weights, minlength=len(kept)).astype(float)
    return Outcomes(kept.reshape(-1, *given.shape), gathered, given.labels, distance)


def _merged(outcomes: Outcomes) -> tuple[Floats, Floats]:
    """The different outcomes that can happen, flat, and their probabilities."""
    possible = outcomes.probabilities > 0
    flat = outcomes.values.reshape(len(outcomes), -1)[possible]
    values, which = np.unique(flat, axis=0, return_inverse=True)
    return values, np.bincount(which.ravel(), outcomes.probabilities[possible]).astype(float)


def _forward_selection(points: Floats, weights: Floats, count: int) -> list[int]:
    """Keep, again and again, the point that most shortens the mean distance to a kept point."""
    if len(points) > MAX_FORWARD_OUTCOMES:
        raise mistake(
            f"forward selection compares all pairs, so it takes at most {MAX_FORWARD_OUTCOMES:,} "
            f"outcomes, not {len(points):,}. Use method='kmeans', or sample fewer."
        )
    block = max(1, 2**18 // len(points))

    def distances(candidates: Any) -> Floats:
        return np.sqrt(squared_distances(points[candidates], points))

    totals = [distances(slice(i, i + block)) @ weights for i in range(0, len(points), block)]
    kept = [int(np.concatenate(totals).argmin())]
    to_kept = distances(kept)[0]

    # A point's gain only falls as others are kept. So a gain from an earlier round is an upper
    # bound, and only the top of the queue needs to be brought up to date.
    queue = [(-np.inf, point, 0) for point in range(len(points)) if point != kept[0]]
    while len(kept) < count:
        if queue[0][2] == len(kept):
            kept.append(heapq.heappop(queue)[1])
            to_kept = np.minimum(to_kept, distances(kept[-1:])[0])
            continue
        stale = [heapq.heappop(queue)[1] for _ in range(min(block, 32, len(queue)))]
        gains = np.maximum(to_kept - distances(stale), 0) @ weights
        for point, gain in zip(stale, gains.tolist(), strict=True):
            heapq.heappush(queue, (-gain, point, len(kept)))
    return kept
