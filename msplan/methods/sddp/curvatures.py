"""The curvature of every cost-to-go, carried backward through the graph."""

from collections import Counter
from collections.abc import Iterator
from functools import reduce
from typing import Literal, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from msplan.arrays import Bools, Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.node_groups import NodeGroup, children_first, distinct
from msplan.deadline import watched
from msplan.errors import InputError
from msplan.lowering.curvature import (
    LatestCurvatures,
    below_both,
    evident_diagonal,
    factor_of,
    modulus_of,
    semidefinite_part,
)
from msplan.lowering.low_rank import DiagonalPlusLowRank
from msplan.lowering.model import LoweredModel
from msplan.methods.sddp.cuts import Tangents
from msplan.methods.sddp.relaxations import Relaxations
from msplan.tolerances import NEGLIGIBLE, ROUNDING, SIGNIFICANT

Kind = Literal["matrix", "scalar"]
Curvature = Floats | DiagonalPlusLowRank
_MOST_SWEEPS = 60
_SETTLED = 1e-8
# Choosing a method derives the last stage's curvature, and training then starts with the same.
_LATEST: WeakKeyDictionary[LoweredModel, LatestCurvatures] = WeakKeyDictionary()


class Update(NamedTuple):
    """A group's new factor. Any `tangents` are at the state 0, and give a cut under it."""

    group: NodeGroup
    factor: Floats
    tangents: Tangents | None = None


class Curvatures:
    """`factors[group.name]` is the latest factor of that group's curvature.

    `Relaxations` derives it where the stages are small blocks, and dense algebra elsewhere.
    """

    def __init__(
        self, model: LoweredModel, node_groups: dict[int, NodeGroup], kind: Kind, *, multi_cut: bool
    ) -> None:
        self._model = model
        self._groups = node_groups
        self._kind = kind
        self._multi_cut = multi_cut
        self._by_child: dict[int, list[tuple[Floats, Bools]]] = {}
        self._parents = Counter(child for f in distinct(node_groups) for child in f.children)
        self._relaxations = Relaxations(model, node_groups, is_scalar=kind == "scalar")
        self._latest = _LATEST.setdefault(model, LatestCurvatures())
        self.factors: dict[int, Floats] = {
            f.name: np.empty((0, f.states)) for f in distinct(node_groups)
        }
        self.is_proven = True

    def updates(self, modulus: float | None = None) -> Iterator[Update]:
        """Each group with its new factor, last first, and round and round on a cyclic graph.

        Starting from zero, every update is valid given those before it.
        """
        stages = self._model.stages.values()
        if modulus is None and not any(stage.program.is_quadratic for stage in stages):
            return
        for _ in range(_MOST_SWEEPS if self._model.graph.is_cyclic else 1):
            settled = True
            for group in watched(children_first(self._groups), "Deriving curvature"):
                if (update := self._update(group, modulus)) is not None:
                    settled = False
                    yield update
            if settled:
                break
        _LATEST.pop(self._model, None)

    def _update(self, group: NodeGroup, modulus: float | None) -> Update | None:
        old = self.factors[group.name]
        curvature = self._curvature(group) if modulus is None else self._stated(group, modulus)
        if len(old) and _is_settled(old, curvature):
            return None
        if not isinstance(curvature, DiagonalPlusLowRank):
            factor = factor_of(curvature)
            curvature = DiagonalPlusLowRank.of_factor(factor)
        else:
            factor = curvature.factor()
        tangents = self._relaxations.tangents(group)
        self._relaxations.set_future(group, curvature, tangents)
        if not len(factor):
            return None
        self.factors[group.name] = factor
        for node in group.nodes:
            self._by_child.pop(node, None)
        return Update(group, factor, tangents)

    def _curvature(self, group: NodeGroup) -> Curvature:
        """A matrix below every mixture of the outcomes' that the risk measure can choose."""
        least = group.risk.least_weights(group.probabilities) * (not self._multi_cut)
        found = self._relaxations.curvature(group, least)
        return self._dense(group, least) if found is None else found

    def _dense(self, group: NodeGroup, least: Floats) -> Floats:
        unassigned, old = 1 - least.sum(), self.factors[group.name]
        total = np.zeros((group.states,) * 2)
        common: Floats | None = None
        for weight, matrix in self._weighted(group, least):
            total += weight * matrix
            if unassigned > NEGLIGIBLE and not len(old):
                common = matrix if common is None else below_both(common, matrix)
        if unassigned <= NEGLIGIBLE or not len(old):
            return total if common is None else total + unassigned * common
        # Round a cycle, other curvatures already rest on the old one, so it may only grow.
        known = old.T @ old
        gains = (total + unassigned * matrix - known for _, matrix in self._weighted(group, least))
        return known + reduce(below_both, (semidefinite_part(gain, known) for gain in gains))

    def _weighted(self, group: NodeGroup, weights: Floats) -> Iterator[tuple[float, Floats]]:
        """Each distinct matrix over the group's state, with the weight of its outcomes."""
        start = 0
        for child in group.children:
            outcomes = len(self._model.stages[child].table)
            for own, alike in self._of_child(child):
                matrix = np.zeros((group.states,) * 2)
                matrix[np.ix_(group.picks[child], group.picks[child])] = own
                yield weights[start : start + outcomes][alike].sum(), matrix
            start += outcomes

    def _of_child(self, child: int) -> Iterator[tuple[Floats, Bools]] | list[tuple[Floats, Bools]]:
        if child in self._by_child:
            return self._by_child[child]
        found = self._outcomes_of(child)
        if self._parents[child] == 1:
            return found
        return self._by_child.setdefault(child, list(found))

    def _outcomes_of(self, child: int) -> Iterator[tuple[Floats, Bools]]:
        model, stage = self._model, self._model.stages[child]
        program, states = stage.program, stage.program.incoming
        if model.doubts[child] is not None:
            yield np.zeros((states, states)), np.ones(len(stage.table), bool)
            return
        if self._kind == "matrix" and child in self._groups:
            cost_to_go = CostToGo(self.factors[self._groups[child].name], -np.inf)
            program, _ = cost_to_go.attach(
                program, model.outgoing_columns(child), model.definition.discounts[child]
            )
        is_matrix, units = self._kind == "matrix", model.incoming_units(child)
        norm = units**2 / model.units.cost
        for matrix, alike in self._latest.of(program, stage.table, through_equalities=is_matrix):
            yield (matrix if is_matrix else np.diag(modulus_of(matrix, norm) * norm)), alike

    def _stated(self, group: NodeGroup, modulus: float) -> DiagonalPlusLowRank:
        """The modulus is in the user's units. It is checked, and derived only if that takes it."""
        norm = self._model.outgoing_units(group.name) ** 2 / self._model.units.cost
        if all(self._is_evident(group, child, modulus * norm) for child in group.children):
            return DiagonalPlusLowRank.of_diagonal(modulus * norm)
        derived = self._curvature(group)
        if isinstance(derived, DiagonalPlusLowRank):
            shown = derived.modulus(norm)
        else:
            shown = modulus_of(derived, norm)
        if group.states and modulus > shown * (1 + SIGNIFICANT):
            stages = [self._model.stages[child] for child in group.children]
            if all(stage.program.nonlinear is None for stage in stages):
                raise InputError(
                    f"modulus={modulus:g} is too large: the cost of {stages[0].definition.title} "
                    f"has modulus {shown:.6g} in its incoming state. Give at most that, or leave "
                    "the option out and it is derived."
                )
            self.is_proven, shown = False, modulus
        return DiagonalPlusLowRank.of_diagonal(min(modulus, shown) * norm)

    def _is_evident(self, group: NodeGroup, child: int, diagonal: Floats) -> bool:
        stage, picks = self._model.stages[child], group.picks[child]
        if len(picks) < group.states or self._model.doubts[child] is not None:
            return False
        own = evident_diagonal(stage.program, stage.table)
        return bool((own * (1 + ROUNDING) >= diagonal[picks]).all())


def _is_settled(old: Floats, new: Curvature) -> bool:
    matrix = new.matrix() if isinstance(new, DiagonalPlusLowRank) else new
    before = DiagonalPlusLowRank.of_factor(old).matrix()
    return bool(np.abs(matrix - before).sum() <= _SETTLED * np.abs(matrix).sum())
