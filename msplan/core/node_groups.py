"""Which nodes share a cost-to-go, and which can take cuts from the same solves."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.lowering.model import ROOT, LoweredModel
from msplan.model.risk import Expectation, Measure


@dataclass(eq=False)
class NodeGroup:
    """Nodes with the same arcs and risk measure. Its first node names it.

    `probabilities` run over every child's outcomes in turn. `sharers` are the families whose
    children are all among this one's, each with where its state lies within this one's.
    """

    nodes: list[int]
    children: list[int]
    probabilities: Floats
    risk: Measure
    picks: dict[int, Ints]
    states: int
    sharers: list[tuple["NodeGroup", Ints]] = field(default_factory=list)

    @cached_property
    def name(self) -> int:
        return self.nodes[0]

    @cached_property
    def is_plain(self) -> bool:
        """One child, which takes the whole state in its order."""
        picks = self.picks[self.children[0]]
        return len(self.children) == 1 and np.array_equal(picks, np.arange(self.states))


def node_groups(model: LoweredModel) -> dict[int, NodeGroup]:
    """The family of the root, and of each node that has children."""
    stages = model.definition.stages
    found: dict[int, NodeGroup] = {}
    by_arcs: dict[tuple, list[NodeGroup]] = defaultdict(list)
    for node in (ROOT, *model.definition.reachable):
        if not (arcs := model.children(node)):
            continue
        risk = Expectation() if node == ROOT else stages[node].risk
        alike = by_arcs[node == ROOT, arcs]
        group = next((group for group in alike if group.risk == risk), None)
        if group is None:
            link = model.links[node]
            probabilities = np.concatenate([p * stages[child].probabilities for child, p in arcs])
            children = [child for child, _ in arcs]
            group = NodeGroup([], children, probabilities, risk, link.picks, len(link.elements))
            alike.append(group)
        group.nodes.append(node)
        found[node] = group
    _find_sharers(model, distinct(found))
    return found


def distinct(by_node: dict[int, NodeGroup]) -> list[NodeGroup]:
    """In time order, without the root's."""
    return [group for node, group in by_node.items() if node == group.name != ROOT]


def children_first(by_node: dict[int, NodeGroup]) -> list[NodeGroup]:
    """In an acyclic graph, each family comes after those of its children."""
    return sorted(distinct(by_node), key=lambda group: group.nodes[-1], reverse=True)


def _find_sharers(model: LoweredModel, every: list[NodeGroup]) -> None:
    by_first_child = defaultdict(list)
    for group in every:
        by_first_child[group.children[0]].append(group)
    for group in every:
        own, elements = set(group.children), model.links[group.name].elements
        group.sharers = [
            (other, np.searchsorted(elements, model.links[other.name].elements))
            for child in group.children
            for other in by_first_child[child]
            if other is not group and own.issuperset(other.children)
        ]
