"""Which nodes share a cost-to-go function."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.sample_paths import branches
from msplan.lowering.model import ROOT, LoweredModel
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

    def weigh(self, costs: Floats) -> tuple[Floats, float]:
        """The risk-adjusted probabilities of the branches, and the risk of their costs."""
        if self.is_neutral:
            return self.probabilities, float(self.probabilities @ costs)
        weights, offset = weigh_checked(self.risk, self.probabilities, costs)
        return weights, float(weights @ costs) + offset


def node_groups(model: LoweredModel) -> dict[int, NodeGroup]:
    """The group of the root, and of each node that has children."""
    definition = model.definition
    found: dict[int, NodeGroup] = {}
    by_arcs: dict[tuple, list[NodeGroup]] = defaultdict(list)
    for node in (ROOT, *definition.reachable):
        if not (arcs := model.children(node)):
            continue
        risk = Expectation() if node == ROOT else definition.stages[node].risk
        alike = by_arcs[node == ROOT, arcs]
        group = next((group for group in alike if group.risk == risk), None)
        if group is None:
            link, children = model.links[node], [child for child, _ in arcs]
            group = NodeGroup(
                [], children, *branches(definition, arcs), risk, link.picks, len(link.elements)
            )
            alike.append(group)
        group.nodes.append(node)
        found[node] = group
    return found


def distinct(by_node: dict[int, NodeGroup]) -> list[NodeGroup]:
    """In time order, without the root's."""
    return [group for node, group in by_node.items() if node == group.name != ROOT]


def children_first(by_node: dict[int, NodeGroup]) -> list[NodeGroup]:
    """In an acyclic graph, each group comes after those of its children."""
    return sorted(distinct(by_node), key=lambda group: group.nodes[-1], reverse=True)
