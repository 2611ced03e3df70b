"""Which nodes share a cost-to-go function."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msplan.arrays import Floats, Ints, changed
from msplan.core.sample_paths import branches
from msplan.lowering.model import ROOT, LoweredModel
from msplan.model.hidden import BELIEF, regimes_by_stage
from msplan.model.risk import Expectation, Measure, weigh_checked


@dataclass(eq=False)
class NodeGroup:
    """Nodes with the same arcs and risk measure. Its first node names it.

    A branch is a child with one of its outcomes. They run over each child's outcomes in turn, in
    `branch_children`, `branch_outcomes` and `probabilities`.
    """

    nodes: list[int]
    children: list[int]
    branch_children: Ints
    branch_outcomes: Ints
    probabilities: Floats
    risk: Measure
    picks: dict[int, Ints]
    states: int

    @cached_property
    def name(self) -> int:
        return self.nodes[0]

    @cached_property
    def is_plain(self) -> bool:
        """One child, which takes the whole state in its order."""
        picks = self.picks[self.children[0]]
        return len(self.children) == 1 and np.array_equal(picks, np.arange(self.states))

    @cached_property
    def is_neutral(self) -> bool:
        return self.risk == Expectation()

    def chances(self, states: Floats) -> Floats:
        """The branches' probabilities: a row for each outgoing state, or one for all."""
        return self.probabilities[None]

    def at(self, state: Floats) -> "NodeGroup":
        """The group with the `probabilities` that hold at this outgoing state."""
        return self

    def weigh(self, costs: Floats) -> tuple[Floats, float]:
        """The risk-adjusted probabilities of the branches, and the risk of their costs."""
        if self.is_neutral:
            return self.probabilities, float(self.probabilities @ costs)
        weights, offset = weigh_checked(self.risk, self.probabilities, costs)
        return weights, float(weights @ costs) + offset


@dataclass(eq=False)
class HiddenGroup(NodeGroup):
    """The hidden regimes of one stage. The branches' probabilities are `state @ by_belief`.

    `is_uniform` says that every outcome can follow every regime.
    """

    by_belief: Floats
    is_uniform: bool

    def chances(self, states: Floats) -> Floats:
        return states[:, : self.states] @ self.by_belief

    def at(self, state: Floats) -> NodeGroup:
        return changed(self, probabilities=state @ self.by_belief)


def _hidden_group(model: LoweredModel, nodes: list[int]) -> HiddenGroup:
    every = {child: own for node in nodes for child, own in model.links[node].picks.items()}
    picks = {child: every[child] for child in sorted(every)}
    arcs = tuple((child, 1.0) for child in picks)
    children, outcomes, given_child = branches(model.definition, arcs)
    moves = np.array([[dict(model.children(n)).get(c, 0.0) for c in picks] for n in nodes])
    chances = moves[:, np.searchsorted(list(picks), children)] * given_child
    stage, symbols = model.definition.stages[nodes[0]], model.links[nodes[0]].symbols
    regimes = stage.outgoing[BELIEF].indices[[model.graph.nodes[node].regime for node in nodes]]
    by_belief = (symbols[:, None] == regimes) @ chances * model.outgoing_units(nodes[0])[:, None]
    values = np.vstack([model.definition.stages[child].outcomes for child in picks])
    same = np.unique(values, axis=0, return_inverse=True)[1].ravel()
    is_uniform = all(np.bincount(same, row).all() for row in chances)
    listed = children, outcomes, chances.mean(axis=0)
    return HiddenGroup(
        nodes, list(picks), *listed, Expectation(), picks, len(symbols), by_belief, is_uniform
    )


def root_group(model: LoweredModel) -> NodeGroup:
    return _group(model, ROOT, model.definition.risk_after(ROOT))


def _group(model: LoweredModel, node: int, risk: Measure) -> NodeGroup:
    link, arcs = model.links[node], model.children(node)
    children, listed = [child for child, _ in arcs], branches(model.definition, arcs)
    return NodeGroup([node], children, *listed, risk, link.picks, len(link.elements))


def node_groups(model: LoweredModel) -> dict[int, NodeGroup]:
    """The group of the root, and of each node that has children."""
    found = {ROOT: root_group(model)}
    if model.graph.hidden:
        for regimes in regimes_by_stage(model.graph).values():
            if nodes := [n for n in regimes if n in model.links and model.children(n)]:
                found |= dict.fromkeys(nodes, _hidden_group(model, nodes))
        return found
    by_arcs: dict[tuple, list[NodeGroup]] = defaultdict(list)
    for node in model.definition.reachable:
        if not (arcs := model.children(node)):
            continue
        risk, alike = model.definition.risk_after(node), by_arcs[arcs]
        if (group := next((group for group in alike if group.risk == risk), None)) is None:
            alike.append(group := _group(model, node, risk))
        else:
            group.nodes.append(node)
        found[node] = group
    return found


def distinct(by_node: dict[int, NodeGroup]) -> list[NodeGroup]:
    """In time order, without the root's."""
    return [group for node, group in by_node.items() if node == group.name != ROOT]


def children_first(by_node: dict[int, NodeGroup]) -> list[NodeGroup]:
    """In an acyclic graph, each group comes after those of its children."""
    return sorted(distinct(by_node), key=lambda group: group.nodes[-1], reverse=True)
