"""From the children's answers at a trial state to cuts on a cost-to-go."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.node_groups import NodeGroup
from msplan.model.risk import weigh_checked
from msplan.solvers.interface import Solutions

_NEGLIGIBLE = 1e-11  # A cut that lifts the model by less than this share is not worth its row.


class Cut(NamedTuple):
    group: int
    coefficients: Floats
    intercept: float


class CutBatch(NamedTuple):
    """Cuts end to end. One small array for each would take far longer to send than to use."""

    node_groups: list[int]
    ends: list[int]
    coefficients: Floats
    intercepts: list[float]

    @classmethod
    def of(cls, cuts: list[Cut]) -> "CutBatch":
        rows = [cut.coefficients for cut in cuts]
        return cls(
            [cut.group for cut in cuts],
            list(accumulate(map(len, rows))),
            np.concatenate(rows) if rows else np.empty(0),
            [float(cut.intercept) for cut in cuts],
        )

    def add_to(self, costs_to_go: dict[int, CostToGo]) -> None:
        start = 0
        for group, end, intercept in zip(self.node_groups, self.ends, self.intercepts, strict=True):
            costs_to_go[group].add(self.coefficients[start:end], intercept)
            start = end


class Tangents(NamedTuple):
    """For each outcome of a family, a value at the trial state and a slope in the lifted state."""

    values: Floats
    slopes: Floats


class Proposal(NamedTuple):
    """The cuts that improve the model, with its value at the trial state before and after."""

    cuts: list[Cut]
    before: float
    after: float


def tangents_of(
    group: NodeGroup, cost_to_go: CostToGo, solutions: dict[int, Solutions]
) -> Tangents:
    if group.is_plain and cost_to_go.lifted == group.states:
        only = solutions[group.children[0]]
        return Tangents(only.bound, only.slope)
    values = joined([solutions[child].bound for child in group.children])
    slopes, row = np.zeros((len(values), cost_to_go.lifted)), 0
    for child in group.children:
        slope = solutions[child].slope
        slopes[row : row + len(slope), group.picks[child]] = slope
        row += len(slope)
    return Tangents(values, slopes)


def joined(arrays: list[Floats]) -> Floats:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def propose(group: NodeGroup, cost_to_go: CostToGo, state: Floats, tangents: Tangents) -> Proposal:
    weights, offset = weigh_checked(group.risk, group.probabilities, tangents.values)
    value = float(weights @ tangents.values) + offset
    point = cost_to_go.lift(state)
    known, curved, bend = cost_to_go.thetas(point), 0.0, None
    if len(cost_to_go.factor):
        image = cost_to_go.factor @ state
        curved, bend = float(image @ image) / 2, image @ cost_to_go.factor

    def cut(part: int, intercept: float, slope: Floats) -> Cut:
        # The quadratic is split off, so that the cut itself stays a linear row.
        coefficients = np.zeros(cost_to_go.lifted + cost_to_go.parts)
        coefficients[: cost_to_go.lifted] = falling = -slope if bend is None else bend - slope
        coefficients[cost_to_go.lifted + part] = 1.0
        return Cut(group.name, coefficients, intercept - curved + float(falling @ point))

    before = float(known[0]) + curved
    if cost_to_go.parts == 1:
        improves = value - before > _NEGLIGIBLE * abs(value)
        return Proposal(
            [cut(0, value, weights @ tangents.slopes)] if improves else [], before, value
        )
    if cost_to_go.parts <= len(weights):
        weights, tangents = _grouped(weights, tangents, cost_to_go.parts - 1)
    gains = tangents.values - curved - known[1:]
    improving = np.flatnonzero(gains > _NEGLIGIBLE * np.abs(tangents.values)).tolist()
    cuts = [cut(1 + j, tangents.values[j], tangents.slopes[j]) for j in improving]
    mixture = np.concatenate([np.zeros(cost_to_go.lifted), [1.0], -weights])
    mixing = cost_to_go.cuts.coefficients[:, cost_to_go.lifted] > 0
    if not (cost_to_go.cuts.coefficients[mixing] == mixture).all(axis=1).any():
        cuts.append(Cut(group.name, mixture, offset))
    return Proposal(cuts, before, value)


def _grouped(weights: Floats, tangents: Tangents, groups: int) -> tuple[Floats, Tangents]:
    """Runs of outcomes, each as its mean. That is valid only while the weights never change."""
    starts = np.arange(groups) * len(weights) // groups
    mass = np.add.reduceat(weights, starts)
    values = np.add.reduceat(weights * tangents.values, starts) / mass
    slopes = np.add.reduceat(weights[:, None] * tangents.slopes, starts) / mass[:, None]
    return mass, Tangents(values, slopes)


def feasibility_cut(group: NodeGroup, cost_to_go: CostToGo, slope: Floats, intercept: float) -> Cut:
    """`slope @ state >= height`."""
    coefficients = np.zeros(cost_to_go.lifted + cost_to_go.parts)
    coefficients[: len(slope)] = slope
    return Cut(group.name, coefficients, intercept)
