"""From the children's solutions at a trial state to cuts on a cost-to-go function."""

from typing import NamedTuple

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.cost_to_go import CostToGo
from msplan.core.node_groups import NodeGroup
from msplan.core.saddle import SaddleCostToGo
from msplan.core.sample_paths import by_node
from msplan.solvers.interface import Solutions
from msplan.tolerances import PROBABILITY_SUM


class Cut(NamedTuple):
    """A row of `CostToGo.cuts`, for the group of this name."""

    group: int
    coefficients: Floats
    intercept: float


class CutBatch(NamedTuple):
    """Cuts end to end. One small array for each would take far longer to send than to use."""

    groups: Ints
    widths: Ints
    coefficients: Floats
    intercepts: Floats

    @classmethod
    def of(cls, cut: Cut) -> "CutBatch":
        group, coefficients, intercept = cut
        return cls(
            np.array([group]), np.array([len(coefficients)]), coefficients, np.array([intercept])
        )

    @classmethod
    def joined(cls, batches: list["CutBatch"]) -> "CutBatch":
        if len(batches) == 1:
            return batches[0]
        empty = cls(*np.empty((2, 0), np.int64), *np.empty((2, 0)))
        return cls._make(map(np.concatenate, zip(empty, *batches, strict=True)))

    def add_to(self, costs_to_go: dict[int, CostToGo]) -> None:
        starts = np.cumsum(self.widths) - self.widths
        for group, at in by_node(self.groups):
            rows = self.coefficients[starts[at, None] + np.arange(self.widths[at[0]])]
            costs_to_go[group].extend(rows, self.intercepts[at])


class Tangents(NamedTuple):
    """For each branch of a group, a value at the trial state and a slope in the lifted state."""

    values: Floats
    slopes: Floats


class Refinement(NamedTuple):
    """New cuts, with the approximation's value at the trial state before and after them."""

    cuts: list[Cut]
    before: float
    after: float


def tangents_of(
    group: NodeGroup, cost_to_go: CostToGo, solutions: dict[int, Solutions]
) -> Tangents:
    """The values are dual objectives, so an inexact solve gives a weak cut and not a wrong one."""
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


def objectives_of(group: NodeGroup, solutions: dict[int, Solutions]) -> Floats:
    return joined([solutions[child].objective for child in group.children])


def joined(arrays: list[Floats]) -> Floats:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def make_cuts(
    group: NodeGroup, cost_to_go: CostToGo, state: Floats, tangents: Tangents, least_gain: float
) -> Refinement:
    """The cut at the trial state u is

        V(x) >= value + slope'(x - u) + |F(x - u)|^2 / 2,

    where `value` and `slope` are the branches' means under the risk-adjusted probabilities, and F
    is the curvature's factor: empty for SDDP. As V(x) is kept as |Fx|^2 / 2 + theta, that is

        theta + (F'Fu - slope)'x >= value - |Fu|^2 / 2 + (F'Fu - slope)'u.

    A cut is left out if it gains no more at u than `least_gain`, as a share of its value.
    """
    weights, value = group.at(state).weigh(tangents.values)
    if isinstance(cost_to_go, SaddleCostToGo):
        # Beyond the prices that cuts surround, or with belief in a regime that no path reaches.
        if not np.isfinite(tangents.values).all() or weights.sum() < 1 - PROBABILITY_SUM:
            return Refinement([], 0.0, 0.0)
        cost_to_go.place_cut(state, tangents.slopes)
    point = cost_to_go.lift(state)
    thetas, quadratic, gradient = cost_to_go.thetas(point), 0.0, None
    if len(cost_to_go.factor):
        image = cost_to_go.factor @ state
        quadratic, gradient = float(image @ image) / 2, image @ cost_to_go.factor

    def cut(part: int, value: float, slope: Floats) -> Cut:
        coefficients = np.zeros(cost_to_go.lifted + cost_to_go.parts)
        coefficients[: cost_to_go.lifted] = on_state = (
            -slope if gradient is None else gradient - slope
        )
        coefficients[cost_to_go.lifted + part] = 1.0
        return Cut(group.name, coefficients, value - quadratic + float(on_state @ point))

    before = float(thetas[0]) + quadratic
    if cost_to_go.parts == 1:
        if value - before <= least_gain * (1 + abs(value)):
            return Refinement([], before, value)
        return Refinement([cut(0, value, weights @ tangents.slopes)], before, value)

    # Multi-cut: a theta for each branch, and theta[0] at least their risk-adjusted mean.
    offset = value - float(weights @ tangents.values)
    if cost_to_go.parts <= len(weights):
        weights, tangents = _aggregated(weights, tangents, cost_to_go.parts - 1)
    gains = tangents.values - quadratic - thetas[1:]
    improving = np.flatnonzero(gains > least_gain * (1 + np.abs(tangents.values))).tolist()
    cuts = [cut(1 + j, tangents.values[j], tangents.slopes[j]) for j in improving]
    mean = np.concatenate([np.zeros(cost_to_go.lifted), [1.0], -weights])
    rows = cost_to_go.cuts.coefficients
    if not (rows[rows[:, cost_to_go.lifted] > 0] == mean).all(axis=1).any():
        cuts.append(Cut(group.name, mean, offset))
    return Refinement(cuts, before, value)


def _aggregated(weights: Floats, tangents: Tangents, runs: int) -> tuple[Floats, Tangents]:
    """Runs of branches, each as its mean. That is valid only while the weights never change."""
    starts = np.arange(runs) * len(weights) // runs
    mass = np.add.reduceat(weights, starts)
    values = np.add.reduceat(weights * tangents.values, starts) / mass
    slopes = np.add.reduceat(weights[:, None] * tangents.slopes, starts) / mass[:, None]
    return mass, Tangents(values, slopes)
