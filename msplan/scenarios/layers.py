"""From paths sorted into nodes to a graph, and from a graph back to paths."""

from typing import Any

import numpy as np
import pandas as pd

from msplan.arrays import Floats, Ints
from msplan.errors import mistake
from msplan.scenarios.graph import Arcs, Graph, Node
from msplan.scenarios.paths import PathArray
from msplan.scenarios.values import generator
from msplan.validation import check_number_count, whole_number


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


def walk(graph: Graph, count: int, stages: int | None, seed: Any) -> pd.DataFrame:
    """The data along `count` random walks from the root, as a table of paths."""
    count = whole_number(count, "the number of paths")
    depth = max(node.t for node in graph.nodes) + 1
    stages = whole_number(depth if stages is None else stages, "the number of stages")
    data = [graph.numbers(node) for node in range(len(graph.nodes))]
    if len({len(numbers) for numbers in data}) > 1:
        raise mistake("to make paths, every node's data needs equally many numbers.")
    check_number_count(count * stages * len(data[0]), "the paths")
    rng = generator(seed)
    visited = np.full((count, stages + 1), -1)
    for t in range(stages):
        order = visited[:, t].argsort(kind="stable")
        places, firsts = np.unique(visited[order, t], return_index=True)
        for place, walkers in zip(places, np.split(order, firsts[1:]), strict=True):
            arcs = graph.nodes[place].children if t else graph.root
            if not arcs:
                raise mistake(f"the graph has paths of only {t} stages, not {stages}.")
            children, probabilities = zip(*arcs, strict=True)
            visited[walkers, t + 1] = rng.choice(children, len(walkers), p=probabilities)
    return PathArray(np.array(data)[visited[:, 1:]], graph.series).to_table()
