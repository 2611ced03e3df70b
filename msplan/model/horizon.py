"""How long a cyclic graph goes on, once its discounts and exits are counted."""

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.scenarios.graph import Graph


def expected_stages(graph: Graph, discounts: Floats, nodes: list[int]) -> float:
    """The most discounted stages to expect from any of these nodes on, itself included.

    It is infinite if from some node no path meets a discount below 1 or an end.
    """
    from scipy.sparse.csgraph import dijkstra
    from scipy.sparse.linalg import spsolve

    arcs = [(node, *arc) for node in nodes for arc in graph.nodes[node].children]
    parents, children, chances = map(np.array, zip(*arcs, strict=True))
    shape = (len(graph.nodes),) * 2
    step = sparse.csr_matrix((discounts[parents] * chances, (parents, children)), shape)
    fading = [n for n in nodes if discounts[n] < 1 or not graph.nodes[n].children]
    if not fading or np.isinf(dijkstra(step.T, indices=fading, min_only=True)[nodes]).any():
        return np.inf
    lengths = spsolve(sparse.identity(shape[0], format="csr") - step, np.ones(shape[0]))
    return float(lengths[nodes].max())


def most_stages(graph: Graph, discounts: Floats, nodes: list[int]) -> float:
    """At least the discounted stages of any one path. Infinite if some cycle has no discount."""
    parents = [node for node in nodes if graph.nodes[node].children]
    undiscounted, run = {node for node in parents if discounts[node] == 1}, 0
    while undiscounted:  # Peels off the ends of undiscounted stretches, to find the longest.
        inner = {
            node
            for node in undiscounted
            if any(child in undiscounted for child, _ in graph.nodes[node].children)
        }
        if inner == undiscounted:
            return np.inf
        undiscounted, run = inner, run + 1
    weakest = max((discounts[node] for node in parents if discounts[node] < 1), default=0.0)
    return (1 + run) / (1 - float(weakest))
