"""From paths sorted into nodes to a graph."""

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.scenarios.graph import Graph
from msplan.scenarios.nodes import Arcs, Node
from msplan.scenarios.paths import PathArray


def graph_of_layers(
    paths: PathArray,
    members: Ints,
    values: list[Floats],
    scales: Floats,
    layer_of: Ints | None = None,
    weights: Floats | None = None,
) -> Graph:
    """The graph whose arcs count the paths' moves.

    At stage `t`, path `i` is in node `members[i, t]` of the layer `layer_of[t]`, and
    `values[layer]` has a row for each node. Its next move counts `weights[i, t]` times.
    """
    layer_of = np.arange(len(values)) if layer_of is None else layer_of
    starts = np.cumsum([0, *map(len, values)])
    visited, total = members + starts[layer_of], int(starts[-1])
    weights = np.ones(visited[:, 1:].shape) if weights is None else weights
    moved = weights > 0
    children = _counted_arcs(visited[:, :-1][moved], visited[:, 1:][moved], weights[moved], total)
    root = _counted_arcs(0 * visited[:, 0], visited[:, 0], np.ones(len(visited)), total)[0]

    nodes: list[Node] = []
    for t, layer in enumerate(values):
        for regime, value in enumerate(layer):
            arcs = children.get(len(nodes), ())
            if not arcs and len(layer_of) > len(values):
                # Only the end of a path came here, yet an infinite horizon must go on.
                others = [k for k in range(starts[t], starts[t + 1]) if k in children]
                gaps = ((layer[np.array(others) - starts[t]] - value) / scales[t]) ** 2
                arcs = children[others[gaps.sum(axis=1).argmin()]]
            nodes.append(Node(t, regime, paths.node_data(value), arcs))
    squares = [
        np.mean(((paths.values[:, t] - values[layer][members[:, t]]) / scales[layer]) ** 2)
        for t, layer in enumerate(layer_of)
    ]
    return Graph(tuple(nodes), root, scales=scales, distance=float(np.sqrt(np.mean(squares))))


def _counted_arcs(sources: Ints, targets: Ints, weights: Floats, total: int) -> dict[int, Arcs]:
    moves, which = np.unique(sources * total + targets, return_inverse=True)
    counts = np.bincount(which, weights)
    source, target = np.divmod(moves, total)
    shares = counts / np.bincount(source, counts)[source]
    arcs: dict[int, list[tuple[int, float]]] = {}
    for node, child, share in zip(source.tolist(), target.tolist(), shares.tolist(), strict=True):
        arcs.setdefault(node, []).append((child, share))
    return {node: tuple(found) for node, found in arcs.items()}
