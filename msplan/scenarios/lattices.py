"""Markov lattices from sample paths: cluster each stage's values, and count the moves."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.errors import mistake, warn
from msplan.scenarios.clustering import cluster_means, kmeans
from msplan.scenarios.graph import Graph
from msplan.scenarios.layers import graph_of_layers
from msplan.scenarios.paths import PathArray
from msplan.scenarios.persistence import move_weights
from msplan.scenarios.values import generator, spread
from msplan.validation import check_node_count, whole_number

_MOST_STRETCH = 2.0


def lattice(
    paths: Any,
    nodes: int | Sequence[int],
    *,
    period: int | None = None,
    match_moments: bool = True,
    seed: Any = 0,
) -> Graph:
    """Build a Markov chain from paths, by clustering each stage's values.

    Parameters
    ----------
    paths : DataFrame or array_like
        A table of paths, or an array `[path, stage]` or `[path, stage, series]`.
    nodes : int or sequence of int
        The number of nodes in every stage, or in each.
    period : int, optional
        The last `period` stages repeat for ever, and longer paths wrap around them.
    match_moments : bool
        Cluster means vary less and persist less than the paths do, which would make a plan too
        bold. This stretches them toward each series' standard deviation, within the range of the
        paths, and tilts the transitions toward its lag-one correlation.
    seed : int
        The seed of the clustering.

    Examples
    --------
    >>> graph = ms.scenarios.lattice(history.paths(3), [1, 4, 4])
    >>> len(ms.Model(graph).stages)
    9
    """
    given, rng = PathArray.of(paths), generator(seed)
    count, stages, width = given.values.shape
    sizes = _sizes(nodes, stages, period)
    layer_of = np.arange(stages)
    if period is not None:
        lead_in = len(sizes) - period
        layer_of[lead_in:] = lead_in + (layer_of[lead_in:] - lead_in) % period

    members = np.empty((count, stages), dtype=np.int64)
    values, scales = [], np.empty((len(sizes), width))
    for layer, size in enumerate(sizes):
        times = np.flatnonzero(layer_of == layer)
        points = given.values[:, times].reshape(-1, width)
        scales[layer] = spread(points)
        clusters = kmeans(points / scales[layer], size, rng)
        members[:, times] = clusters.reshape(count, -1)
        means = cluster_means(points, clusters)
        values.append(_stretched(means, clusters, points) if match_moments else means)
    if count * stages < 5 * sum(map(len, values)):
        warn(
            f"{count:,} paths give under 5 a node, so the lattice's transitions are rough. "
            "Use fewer nodes, or fit a model and simulate more paths."
        )
    weights = _tilted_moves(given, members, values, layer_of) if match_moments else None
    return graph_of_layers(given, members, values, scales, layer_of, weights)


def _tilted_moves(paths: PathArray, members: Ints, values: list[Floats], layer_of: Ints) -> Floats:
    count, stages, width = paths.values.shape
    weights = np.empty((count, stages - 1))
    for layer in np.unique(layer_of[:-1]):
        times = np.flatnonzero(layer_of[:-1] == layer)
        moves = np.column_stack([members[:, times].ravel(), members[:, times + 1].ravel()])
        before, after = (paths.values[:, at].reshape(-1, width) for at in (times, times + 1))
        ends = values[layer], values[layer_of[times[0] + 1]]
        weights[:, times] = move_weights(moves, ends, (before, after)).reshape(count, -1)
    return weights


def _sizes(nodes: Any, stages: int, period: int | None) -> list[int]:
    layers = stages if period is None else whole_number(period, "the period")
    sizes = list(nodes) if np.iterable(nodes) else [nodes] * layers
    sizes = [whole_number(size, "the number of nodes") for size in sizes]
    check_node_count(sum(sizes), "the lattice")
    if period is None and len(sizes) != stages:
        raise mistake(f"the paths have {stages} stages, but nodes has {len(sizes)} numbers.")
    if period is not None and not period <= len(sizes) < stages:
        raise mistake(
            f"a lattice with period {period} needs at least {period} stages of nodes, and paths "
            f"that are longer, to see the step back. It got {len(sizes)} and {stages}."
        )
    return sizes


def _stretched(means: Floats, clusters: Ints, points: Floats) -> Floats:
    mean, kept = points.mean(axis=0), means[clusters].std(axis=0)
    wanted = np.divide(points.std(axis=0), kept, out=np.ones_like(kept), where=kept > 0)
    # Stretch no further than keeps the outermost nodes in range; clipping would move the mean.
    offsets = means - mean
    room = np.where(offsets > 0, points.max(axis=0), points.min(axis=0)) - mean
    allowed = np.divide(room, offsets, out=np.full_like(offsets, np.inf), where=offsets != 0)
    factor = np.minimum(wanted, allowed.min(axis=0)).clip(1, _MOST_STRETCH)
    return (mean + factor * offsets).clip(points.min(axis=0), points.max(axis=0))
