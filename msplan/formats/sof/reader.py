"""A StochOptFormat file as a model."""

from collections.abc import Hashable
from pathlib import Path

import networkx as nx
import numpy as np

from msplan.errors import warn
from msplan.files import distinct
from msplan.formats.building import normalised
from msplan.formats.sof.discounting import Discounted, discounted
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
    names, flow = _arcs(root, nodes)
    model = Model(_graph(names, flow), discount=flow.discount, bound=bound)
    initial = {name: _initial(value) for name, value in root["state_variables"].members().items()}
    weights, listed = dict(zip(names, flow.weights.tolist(), strict=True)), document["subproblems"]
    subproblems: dict[str, SubproblemReader] = {}
    for stage in model.stages:
        if stage.name in weights:
            node = nodes[stage.name].only("subproblem", "realizations", "successors")
            key = node["subproblem"].text()
            if key not in subproblems:
                subproblems[key] = SubproblemReader(listed[key], initial)
            subproblems[key].write(stage, subproblems[key].outcomes(node), weights[stage.name])
    senses = {subproblem.sense for subproblem in subproblems.values()}
    if {"min", "max"} <= senses:
        raise listed.error("some minimise and others maximise. A model has one sense.")
    if bound is not None and not np.allclose(flow.future_weights, 1, rtol=1e-9):
        model.bound = float((max if "max" in senses else min)(bound * flow.future_weights))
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


def _arcs(root: JsonValue, nodes: dict[str, JsonValue]) -> tuple[list[str], Discounted]:
    """The nodes that a path can reach, and the arcs among them."""
    first = _successors(root, nodes)
    if sum(first.values()) < PROBABILITY_SUM:
        raise root.error("it has no successors.")
    network = nx.DiGraph()
    network.add_nodes_from(nodes)
    for name, node in nodes.items():
        network.add_weighted_edges_from((name, *arc) for arc in _successors(node, nodes).items())
    reached = {name for layer in nx.bfs_layers(network, list(first)) for name in layer}
    if unreached := [name for name in nodes if name not in reached]:
        warn(f"{nodes[unreached[0]].place}: no path leads here. All such nodes are left out.")
        network.remove_nodes_from(unreached)
    names = list(network)
    flow = discounted(
        np.array([first.get(name, 0.0) for name in names]),
        nx.to_scipy_sparse_array(network, dtype=float),
        is_cyclic=not nx.is_directed_acyclic_graph(network),
    )
    if flow is None:
        raise root.error(
            "a cycle that follows never ends. To discount it, let the probabilities of some "
            "node's successors sum to less than 1."
        )
    if (flow.weights != 1).any():
        warn(
            f"{root.place}: the discounting differs from node to node. It is restated as "
            f"{flow.discount:.6g} a stage, with each node's objective rescaled to match. Total "
            "values and decisions are the same; a stage's own cost and duals are scaled."
        )
    return names, flow


def _graph(names: list[str], flow: Discounted) -> Graph:
    network, end = nx.DiGraph(), distinct([*names, "end"])[-1]
    network.add_nodes_from(names)
    arcs = flow.arcs.tocoo()
    for source, target, probability in zip(arcs.row, arcs.col, arcs.data, strict=True):
        network.add_edge(names[source], names[target], probability=probability)
    for source in np.flatnonzero(flow.ending):
        network.add_edge(names[source], end, probability=flow.ending[source])
    first: dict[Hashable, float] = {names[at]: flow.root[at] for at in np.flatnonzero(flow.root)}
    return Graph.from_networkx(network, first)
