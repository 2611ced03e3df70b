"""Scenario trees from sample paths, by clustering the paths of each node into its children."""

import heapq
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.errors import mistake, warn
from msplan.scenarios.clustering import cluster_means, kmeans
from msplan.scenarios.graph import Graph
from msplan.scenarios.layers import graph_of_layers
from msplan.scenarios.paths import PathArray
from msplan.scenarios.values import generator, spread
from msplan.validation import check_node_count, whole_number


def tree(
    paths: Any,
    branching: int | Sequence[int] | None = None,
    *,
    leaves: int | None = None,
    seed: Any = 0,
) -> Graph:
    """Build a scenario tree. Each node holds the mean of its paths, and their share as probability.

    Parameters
    ----------
    paths : DataFrame or array_like
        A table of paths, or an array `[path, stage]` or `[path, stage, series]`.
    branching : int or sequence of int, optional
        `branching[t]` is the number of stage-`t` children of each node. The first stage has one
        node if the list is one short, or is a single number.
    leaves : int, optional
        In place of `branching`. The tree widens by one factor each stage, and branches most where
        its paths differ most.
    seed : int
        The seed of the clustering.

    Examples
    --------
    >>> len(ms.scenarios.tree(history.paths(3), [1, 2, 2]).nodes)
    7
    """
    if (branching is None) == (leaves is None):
        raise mistake("a tree needs either branching, as in [1, 5, 3], or leaves, as in 100.")
    given, rng = PathArray.of(paths), generator(seed)
    count, stages, _ = given.values.shape
    factors = None if branching is None else _factors(branching, stages)
    widths = (
        list(itertools.accumulate(factors, operator.mul)) if factors else _widths(leaves, stages)
    )
    check_node_count(sum(widths), "the tree")
    scales = spread(given.values)

    members: list[Ints] = []
    parents = np.zeros(count, dtype=np.int64)
    for t, width in enumerate(widths):
        if width > (widths[t - 1] if t else 1):
            # Paths stay together until the tree next widens, so all those stages have a say.
            together = slice(t, t + widths.count(width))
            points = (given.values[:, together] / scales[together]).reshape(count, -1)
            groups = np.split(parents.argsort(kind="stable"), np.bincount(parents).cumsum()[:-1])
            shares = [factors[t]] * len(groups) if factors else _shares(points, groups, width)
            parents = _split(points, groups, shares, rng)
        members.append(parents)
    if (found := parents.max() + 1) < widths[-1]:
        warn(
            f"The tree has {found:,} leaves, not {widths[-1]:,}: some nodes had too few different "
            "paths to branch. More paths would fill it."
        )
    values = [cluster_means(given.values[:, t], members[t]) for t in range(stages)]
    return graph_of_layers(given, np.column_stack(members), values, scales)


def _factors(branching: Any, stages: int) -> list[int]:
    factors = list(branching) if np.iterable(branching) else [branching] * (stages - 1)
    if len(factors) == stages - 1:
        factors = [1, *factors]
    if len(factors) != stages:
        raise mistake(
            f"the paths have {stages} stages, but branching has {len(factors)} numbers. "
            "Give one a stage; 1 means no branching."
        )
    return [whole_number(factor, "a branching factor") for factor in factors]


def _widths(leaves: Any, stages: int) -> list[int]:
    leaves = whole_number(leaves, "the number of leaves")
    check_node_count(leaves, "the tree")
    return [round(leaves ** (t / (stages - 1))) for t in range(stages - 1)] + [leaves]


def _shares(points: Floats, groups: list[Ints], width: int) -> list[int]:
    """Hand out `width` children, each to the node whose children would be most spread out."""
    errors = [float(points[group].var(axis=0).sum()) * len(group) for group in groups]
    shares = [1] * len(groups)
    different: dict[int, int] = {}
    queue = sorted((-error, node) for node, error in enumerate(errors))
    spare = width - len(groups)
    while spare and queue:
        _, node = heapq.heappop(queue)
        if node not in different:
            different[node] = len(np.unique(points[groups[node]], axis=0))
        if shares[node] < different[node]:
            shares[node] += 1
            spare -= 1
            heapq.heappush(queue, (-errors[node] / shares[node] ** 2, node))
    return shares


def _split(points: Floats, groups: list[Ints], shares: list[int], rng: np.random.Generator) -> Ints:
    children, first = np.empty(len(points), dtype=np.int64), 0
    for group, share in zip(groups, shares, strict=True):
        clusters = kmeans(points[group], share, rng)
        children[group] = first + clusters
        first += int(clusters.max()) + 1
    return children
