"""Paths through a model's graph: sampled, or every one."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.model.definition import ModelDefinition
from msplan.random_streams import Stream, generator
from msplan.scenarios.nodes import Arcs

ENDED = UNLISTED = -1
BLOCK = 2000  # Paths are drawn in whole blocks, so path i is the same however many are asked for.


@dataclass
class Paths:
    """`nodes` and `listed` are [depth, path]: the node, and the number of its outcome.

    Where an outcome is `UNLISTED`, `values[depth, node]` has a row for each path at that node.
    `recorded[depth, node]` holds likewise what was observed, by name, in place of some randoms.
    """

    nodes: Ints
    listed: Ints
    values: dict[tuple[int, int], Floats] = field(default_factory=dict)
    recorded: dict[tuple[int, int], dict[str, Floats]] = field(default_factory=dict)
    probabilities: Floats | None = None

    @property
    def count(self) -> int:
        return self.nodes.shape[1]

    def part(self, start: int, stop: int) -> "Paths":
        def rows(depth: int, node: int) -> slice:
            here = self.nodes[depth] == node
            return slice(int(here[:start].sum()), int(here[:stop].sum()))

        return Paths(
            self.nodes[:, start:stop],
            self.listed[:, start:stop],
            {key: values[rows(*key)] for key, values in self.values.items()},
            {
                key: {name: values[rows(*key)] for name, values in named.items()}
                for key, named in self.recorded.items()
            },
            None if self.probabilities is None else self.probabilities[start:stop],
        )


def by_node(nodes: Ints) -> list[tuple[int, Ints]]:
    """Each node that occurs, with where it does."""
    if len(nodes) and (nodes == nodes[0]).all():
        return [(int(nodes[0]), np.arange(len(nodes)))] * int(nodes[0] != ENDED)
    order = np.argsort(nodes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1)
    return [(int(nodes[at[0]]), at) for at in groups if len(at) and nodes[at[0]] != ENDED]


def sampled_paths(
    definition: ModelDefinition,
    seed: int,
    block: int,
    depths: int | None,
    *,
    fresh: bool,
    stream: Stream = Stream.SIMULATION,
    count: int = BLOCK,
    wanted: int | None = None,
) -> Paths:
    """One block of paths. With `fresh`, sampled randoms are drawn anew where that is possible.

    Those beyond the first `wanted` are left out, unless that would change the draws.
    """
    graph, drawn = definition.graph, count
    if not (graph.is_cyclic or (fresh and any(one.can_draw_fresh for one in definition.stages))):
        count = min(count, wanted or count)
    nodes: list[Ints] = []
    listed: list[Ints] = []
    values = {}
    arriving = [(graph.root, np.arange(count))]
    while arriving and len(nodes) != depths:
        rng = generator(seed, stream, block, len(nodes))
        for_node, for_outcome = rng.random((2, drawn))
        here, which = np.full(count, ENDED), np.full(count, UNLISTED)
        for arcs, at in arriving:
            children, probabilities = np.array(arcs).T
            here[at] = children[pick(probabilities, for_node[at])]
        arriving = []
        for node, at in by_node(here):
            stage = definition.stages[node]
            if fresh and stage.can_draw_fresh:
                values[len(nodes), node] = stage.draw(rng, len(at))
            else:
                which[at] = pick(stage.probabilities, for_outcome[at])
            if graph.nodes[node].children:
                arriving.append((graph.nodes[node].children, at))
        nodes.append(here)
        listed.append(which)
    return Paths(np.array(nodes), np.array(listed), values)


def pick(probabilities: Floats, uniform: Floats | float) -> Ints:
    """Inverse transform sampling."""
    return np.cumsum(probabilities)[:-1].searchsorted(uniform, "right")


def branches(definition: ModelDefinition, arcs: Arcs) -> tuple[Ints, Ints, Floats]:
    """All that can follow along these arcs: each child, its outcome, and their probability."""
    each = [definition.stages[child].probabilities for child, _ in arcs]
    if len(arcs) == 1:
        return np.full(len(each[0]), arcs[0][0]), np.arange(len(each[0])), arcs[0][1] * each[0]
    children, chances = map(np.array, zip(*arcs, strict=True))
    joined = np.concatenate(each)
    if len(joined) == len(arcs):  # As in a lattice of known values.
        return children, np.zeros(len(arcs), np.int64), chances * joined
    counts = np.array(list(map(len, each)))
    outcomes = np.arange(len(joined)) - (counts.cumsum() - counts).repeat(counts)
    return children.repeat(counts), outcomes, chances.repeat(counts) * joined


def every_path(definition: ModelDefinition) -> Paths:
    """The leaves of the full scenario tree, with their probabilities."""
    nodes, listed, probabilities = branches(definition, definition.graph.root)
    nodes, listed = nodes[None], listed[None]
    while True:
        growing = [
            (at, branches(definition, arcs))
            for node, at in by_node(nodes[-1])
            if (arcs := definition.graph.nodes[node].children)
        ]
        if not growing:
            return Paths(nodes, listed, probabilities=probabilities)
        copies = np.ones(len(probabilities), np.int64)
        for at, (children, _, _) in growing:
            copies[at] = len(children)
        starts = np.cumsum(copies) - copies
        probabilities = np.repeat(probabilities, copies)
        new = np.full((2, len(probabilities)), ENDED)
        for at, (children, outcomes, chances) in growing:
            places = starts[at][:, None] + np.arange(len(children))
            new[0, places], new[1, places] = children, outcomes
            probabilities[places] *= chances
        nodes = np.vstack([np.repeat(nodes, copies, axis=1), new[0]])
        listed = np.vstack([np.repeat(listed, copies, axis=1), new[1]])


def tree_size(definition: ModelDefinition, sizes: Sequence[float] | None = None) -> float:
    """The nodes of the scenario tree, each counted by its stage's entry in `sizes` if given.

    A size beyond the floats is infinite.
    """
    if definition.graph.is_cyclic:
        return np.inf
    size = [0.0] * len(definition.stages)
    for node in reversed(definition.reachable):
        below = sum(size[child] for child, _ in definition.graph.nodes[node].children)
        size[node] = len(definition.stages[node].probabilities) * (
            float(sizes[node] if sizes else 1) + below
        )
    return sum(size[node] for node, _ in definition.graph.root)
