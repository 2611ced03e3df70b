"""Outcomes that lead where sampled paths did not go.

A sample says nothing of what a rare outcome costs, so those are looked for and followed.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from msplan.arrays import Floats
from msplan.core.node_groups import NodeGroup
from msplan.lowering.model import ROOT
from msplan.methods.sddp.backward_pass import Backward
from msplan.methods.sddp.cuts import joined
from msplan.model.risk import weigh_checked

_ROUNDING = 1e-9


class Stray(NamedTuple):
    """A state that a node passes on. `weight` is how much it counts in the model's value, and
    `novelty` how far it lies from those sampled, from 0 to 1."""

    node: int
    state: Floats
    weight: float
    novelty: float


def strays(backward: Backward, visits: Iterable[tuple[int, Floats, float]]) -> list[Stray]:
    """The most telling first. A visit is a node, the state that it passed on, and its weight."""
    setup = backward.setup
    states: dict[int, list[Floats]] = defaultdict(list)
    weights: dict[int, float] = defaultdict(float)
    for node, state, weight in [(ROOT, setup.model.initial, 1.0), *visits]:
        states[setup.node_groups[node].name].append(state)
        weights[setup.node_groups[node].name] += weight
    boxes = {name: (np.min(seen, axis=0), np.max(seen, axis=0)) for name, seen in states.items()}
    found = [
        stray._replace(weight=stray.weight * weights[name])
        for name, seen in states.items()
        for stray in _after(backward, setup.node_groups[name], seen[0], boxes)
    ]
    return sorted(found, key=lambda stray: -stray.weight * stray.novelty)


def _after(
    backward: Backward, group: NodeGroup, state: Floats, boxes: dict[int, tuple[Floats, Floats]]
) -> Iterator[Stray]:
    """For each child, the outcome that takes it furthest out of its box, for its weight."""
    setup, solvers = backward.setup, backward.solvers
    if not any(child in setup.node_groups for child in group.children):
        return
    solutions = {
        child: solvers[child].solve(state[picks][None], np.arange(len(solvers[child].stage.table)))
        for child, picks in ((child, group.picks[child]) for child in group.children)
    }
    if any(found.status.any() for found in solutions.values()):
        return
    values = joined([found.objective for found in solutions.values()])
    chances = np.maximum(
        group.probabilities, weigh_checked(group.risk, group.probabilities, values)[0]
    )
    ends = np.cumsum([len(found.status) for found in solutions.values()])
    for (child, found), weights in zip(
        solutions.items(), np.split(chances, ends[:-1]), strict=True
    ):
        if child in setup.node_groups:
            outgoing = found.primal[:, solvers[child].outgoing]
            novelty = _novelty(outgoing, boxes.get(setup.node_groups[child].name))
            at = np.argmax(weights * novelty)
            if novelty[at] > 0:
                yield Stray(child, outgoing[at], float(weights[at]), float(novelty[at]))


def _novelty(states: Floats, box: tuple[Floats, Floats] | None) -> Floats:
    if box is None:
        return np.ones(len(states))
    low, high = box
    beyond = np.maximum(low - states, states - high) - _ROUNDING * (1 + np.abs(states))
    shares = np.divide(beyond, beyond + high - low, np.zeros_like(beyond), where=beyond > 0)
    return shares.max(axis=1, initial=0)
