"""Policy graphs to and from networkx."""

from collections import Counter
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import networkx as nx

from msplan.errors import mistake, warn
from msplan.scenarios.nodes import Arcs, Node, arcs_to
from msplan.tolerances import PROBABILITY_SUM
from msplan.validation import check_node_count

_OUR_ATTRIBUTES = ("t", "regime", "name")


def to_networkx(nodes: tuple[Node, ...], root: Arcs, **attributes: Any) -> nx.DiGraph:
    names = [node.name for node in nodes]
    named = None not in names and len(set(names)) == len(names)
    keys: list[Any] = names if named else list(range(len(names)))
    network = nx.DiGraph(root={keys[node]: p for node, p in root}, **attributes)
    for key, node in zip(keys, nodes, strict=True):
        network.add_node(key, t=node.t, regime=node.regime, data=node.data, name=node.name)
    for key, node in zip(keys, nodes, strict=True):
        for child, probability in node.children:
            network.add_edge(key, keys[child], probability=node.survival * probability)
    return network


def from_networkx(network: Any, root: Any) -> dict[str, Any]:
    """The arguments of `Graph`."""
    if not isinstance(network, nx.DiGraph) or network.is_multigraph() or not len(network):
        raise mistake(f"from_networkx needs a networkx DiGraph with nodes, not {network}.")
    check_node_count(len(network), "the graph")
    first, stages = _first_stages(network, network.graph.get("root") if root is None else root)
    arcs = {key: _probabilities(stages, key) for key in stages}
    depth = _depths(stages, arcs, first)
    order = sorted(stages, key=depth.__getitem__)
    index = {key: i for i, key in enumerate(order)}

    def indexed(targets: Mapping[Hashable, float], what: str) -> Any:
        children = [index[key] for key in targets]
        return tuple(sorted(arcs_to(children, [*targets.values()], what))) if targets else ()

    nodes, seen = [], Counter[int]()
    for key in order:
        attributes, t = stages.nodes[key], depth[key]
        name = attributes.get("name", key)
        survival = _survival(stages, key, arcs[key])
        if survival < 1:
            arcs[key] = {child: p / survival for child, p in arcs[key].items()}
        children = indexed(arcs[key], f"the arcs out of node {key!r}")
        name = None if name is None else str(name)
        nodes.append(Node(t, seen[t], _data(attributes), children, name, survival))
        seen[t] += 1
    scales = network.graph.get("scales")
    return {
        "nodes": tuple(nodes),
        "root": indexed(first, "the first stages"),
        "scales": scales if scales is not None and len(scales) == len(seen) else None,
        "distance": network.graph.get("distance"),
        "hidden": "root" in network.graph and bool(network.graph.get("hidden")),
    }


def _first_stages(network: nx.DiGraph, root: Any) -> tuple[dict[Hashable, float], nx.DiGraph]:
    """The first nodes with their probabilities, and the part of the network that is stages."""
    if root is None:
        sources = [key for key, degree in network.in_degree if degree == 0]
        if len(sources) > 1:
            raise mistake(
                f"no arc enters the nodes {sources[:5]}, so the start is unclear. "
                "Pass root={node: probability, ...}."
            )
        root = sources[0] if sources else next(iter(network))
    first = dict(root) if isinstance(root, Mapping) else None
    for key in [root] if first is None else first:
        if key not in network:
            raise mistake(f"the root {key!r} is not a node of the graph.")
    if first:
        return first, network
    if first is not None:
        raise mistake("root must name at least one node.")
    only_a_start = root == "root" and _data(network.nodes[root]) is None
    if only_a_start and not network.in_degree[root] and network.out_degree[root]:
        stages = network.copy()
        stages.remove_node(root)
        return _probabilities(network, root), stages
    return {root: 1.0}, network


def _probabilities(network: nx.DiGraph, key: Hashable) -> dict[Hashable, float]:
    given = {
        child: arc.get("probability", arc.get("weight")) for child, arc in network[key].items()
    }
    unmarked = [child for child, p in given.items() if p is None]
    if not unmarked:
        return given
    # An arc with other attributes only may have a misspelt probability, so nothing is assumed.
    if len(given) == 1 or not any(network[key].values()):
        return dict.fromkeys(given, 1 / len(given))
    raise mistake(f"the arc {key!r} -> {unmarked[0]!r} needs an attribute named 'probability'.")


def _survival(network: nx.DiGraph, key: Hashable, arcs: Mapping[Hashable, Any]) -> float:
    """On a cycle, arcs may sum to less than 1. Anywhere else that is taken for a slip."""
    if not all(isinstance(p, Real) for p in arcs.values()):
        return 1.0
    total = float(sum(arcs.values()))
    is_short = 0 < total < 1 - PROBABILITY_SUM
    if not is_short or not any(nx.has_path(network, child, key) for child in arcs):
        return 1.0
    if "root" not in network.graph:
        warn(
            f"The arcs out of node {key!r} sum to {total:.6g}, so with probability "
            f"{1 - total:.6g} nothing follows it. That counts as a discount of {total:.6g}."
        )
    return total


def _depths(
    stages: nx.DiGraph, arcs: Mapping[Hashable, Mapping[Hashable, float]], first: Mapping[Any, Any]
) -> dict[Hashable, int]:
    """The longest path from the root in an acyclic graph, and the shortest in a cyclic one."""
    depth = dict(stages.nodes(data="t"))
    if "root" not in stages.graph or not all(isinstance(t, int) for t in depth.values()):
        # Only a graph from `to_networkx` keeps its own `t`, since it may have unreachable nodes.
        layers = nx.bfs_layers(stages, list(first))
        depth = {key: t for t, layer in enumerate(layers) for key in layer}
    for key in stages:
        if key not in depth:
            raise mistake(f"no path leads from the root to node {key!r}. Link or remove it.")
    possible = nx.DiGraph((key, child) for key in arcs for child, p in arcs[key].items() if p)
    if nx.is_directed_acyclic_graph(possible):
        for key in nx.topological_sort(possible):
            for child in possible[key]:
                depth[child] = max(depth[child], depth[key] + 1)
    return depth


def _data(attributes: Mapping[str, Any]) -> Any:
    if "data" in attributes:
        return attributes["data"]
    return {key: value for key, value in attributes.items() if key not in _OUR_ATTRIBUTES} or None
