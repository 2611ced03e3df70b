"""A StochOptFormat file as a model."""

from collections.abc import Hashable
from pathlib import Path

import networkx as nx

from msplan.errors import warn
from msplan.formats.building import normalised
from msplan.formats.sof.document import JsonValue
from msplan.formats.sof.subproblem import SubproblemReader
from msplan.model.model import Model
from msplan.scenarios.graph import Graph
from msplan.tolerances import PROBABILITY_SUM
from msplan.validation import check_node_count

_VERSIONS = ("0.2", "0.3", "1.0")
_PARTS = ("version", "root", "nodes", "subproblems", "validation_scenarios")


def read_sof(path: Path, bound: float | None) -> Model:
    document = JsonValue.read(path)
    _check_version(document)
    document.only(*_PARTS, "name", "author", "date", "description")
    if list(document.get("validation_scenarios", [])):
        warn(
            f"The validation_scenarios of {path} are no part of the model and are not run. "
            "Simulation takes such paths as a table of scenarios."
        )
    root, nodes = (
        document["root"].only("state_variables", "successors", "name"),
        document["nodes"].members(),
    )
    check_node_count(len(nodes), "the graph")
    graph, discounts, weight = _graph(root, nodes)
    shared = set(discounts.values())
    model = Model(graph, discount=min(shared) if len(shared) == 1 else 1.0, bound=bound)
    initial = {name: _initial(value) for name, value in root["state_variables"].members().items()}
    listed = document["subproblems"]
    subproblems: dict[str, SubproblemReader] = {}
    for stage in model.stages:
        name = str(stage.name)
        node = nodes[name].only("subproblem", "realizations", "successors")
        key = node["subproblem"].text()
        if key not in subproblems:
            subproblems[key] = SubproblemReader(listed[key], initial)
        subproblems[key].write(stage, subproblems[key].outcomes(node), weight)
        if len(shared) > 1:
            stage.discount = discounts.get(name)
    senses = {subproblem.sense for subproblem in subproblems.values()}
    if {"min", "max"} <= senses:
        raise listed.error("some minimise and others maximise. A model has one sense.")
    if bound is not None:
        model.bound = weight * bound
    return model


def _check_version(document: JsonValue) -> None:
    if "nodes" not in document:
        raise document.error("this is not StochOptFormat: it has no `nodes`.")
    version = ".".join(f"{document['version'][part].number():g}" for part in ("major", "minor"))
    if version not in _VERSIONS:
        raise document.error(
            f"StochOptFormat {version} is not supported. msplan reads {', '.join(_VERSIONS)}, "
            "and SDDP.jl can write the model again as 1.0."
        )


def _initial(state: JsonValue) -> float:
    """Version 0.2 wraps the number in an object."""
    return (state["initial_value"] if isinstance(state.raw, dict) else state).number()


def _successors(owner: JsonValue, nodes: dict[str, JsonValue]) -> dict[str, float]:
    successors = owner.get("successors", {})
    arcs = {name: value.number() for name, value in successors.members().items()}
    for name in arcs:
        if name not in nodes:
            raise successors.error(f"there is no node {name!r:.60}.")
    total = sum(arcs.values())
    if total > 1 - PROBABILITY_SUM or min(arcs.values(), default=0) < 0:
        arcs = dict(zip(arcs, normalised([*arcs.values()], successors.place).tolist(), strict=True))
    return {name: probability for name, probability in arcs.items() if probability}


def _graph(root: JsonValue, nodes: dict[str, JsonValue]) -> tuple[Graph, dict[str, float], float]:
    """The nodes that a path can reach. Arcs that sum to less than 1 are a discount, so this also
    gives that of each node with successors, and the root's."""
    first, weight = _split(_successors(root, nodes))
    if not first:
        raise root.error("it has no successors.")
    network, discounts = nx.DiGraph(), {}
    network.add_nodes_from(nodes)
    for name, node in nodes.items():
        arcs, discounts[name] = _split(_successors(node, nodes))
        network.add_weighted_edges_from(((name, *arc) for arc in arcs.items()), "probability")
    reached = {name for layer in nx.bfs_layers(network, list(first)) for name in layer}
    if unreached := [name for name in nodes if name not in reached]:
        warn(f"{nodes[unreached[0]].place}: no path leads here. All such nodes are left out.")
        network.remove_nodes_from(unreached)
    fading = [name for name in network if discounts[name] < 1]
    if sum(map(len, nx.bfs_layers(network.reverse(copy=False), fading))) < len(network):
        raise root.error(
            "a cycle that follows never ends. To discount it, let the probabilities of some "
            "node's successors sum to less than 1."
        )
    if weight < 1:
        warn(f"{root.place}: its successors sum to {weight:.6g}, which scales every objective.")
    acting = {name: discounts[name] for name in network if discounts[name]}
    return Graph.from_networkx(network, first), acting, weight


def _split(arcs: dict[str, float]) -> tuple[dict[Hashable, float], float]:
    """Arcs that sum to 1, and what the given ones sum to."""
    total = sum(arcs.values())
    discount = 1.0 if total > 1 - PROBABILITY_SUM else float(f"{total:.15g}")
    return {name: probability / total for name, probability in arcs.items()}, discount
