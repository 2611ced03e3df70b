"""The curvature of every cost-to-go, carried backward through the graph."""

from collections import Counter
from collections.abc import Iterator
from functools import reduce
from typing import Literal

import numpy as np

from msplan.arrays import Bools, Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.node_groups import NodeGroup, children_first, distinct
from msplan.deadline import watched
from msplan.errors import InputError
from msplan.lowering.curvature import below_both, curvatures, factor_of, semidefinite_part
from msplan.lowering.model import LoweredModel

Kind = Literal["matrix", "scalar"]
_MOST_SWEEPS = 60
_SETTLED = 1e-8


class Curvatures:
    """`factors[group.name]` is the latest factor of that group's curvature."""

    def __init__(
        self, model: LoweredModel, node_groups: dict[int, NodeGroup], kind: Kind, *, multi_cut: bool
    ) -> None:
        self._model = model
        self._groups = node_groups
        self._kind = kind
        self._multi_cut = multi_cut
        self._by_child: dict[int, list[tuple[Floats, Bools]]] = {}
        self._parents = Counter(child for f in distinct(node_groups) for child in f.children)
        self.factors: dict[int, Floats] = {
            f.name: np.empty((0, f.states)) for f in distinct(node_groups)
        }
        self.is_proven = True

    def updates(self, modulus: float | None = None) -> Iterator[tuple[NodeGroup, Floats]]:
        """Each group with its new factor, last first, and round and round on a cyclic graph.

        Starting from zero, every update is valid given those before it.
        """
        stages = self._model.stages.values()
        if modulus is None and not any(stage.program.is_quadratic for stage in stages):
            return
        for _ in range(_MOST_SWEEPS if self._model.graph.is_cyclic else 1):
            settled = True
            for group in watched(children_first(self._groups), "Deriving curvature"):
                old, matrix = self.factors[group.name], self._derive(group)
                if modulus is not None:
                    matrix = self._stated(group, matrix, modulus)
                if np.abs(matrix - old.T @ old).sum() > _SETTLED * np.abs(matrix).sum():
                    self.factors[group.name], settled = factor_of(matrix), False
                    for node in group.nodes:
                        self._by_child.pop(node, None)
                    yield group, self.factors[group.name]
            if settled:
                return

    def _derive(self, group: NodeGroup) -> Floats:
        """A matrix below every mixture of the outcomes' that the risk measure can choose."""
        least = group.risk.least_weights(group.probabilities) * (not self._multi_cut)
        unassigned, old = 1 - least.sum(), self.factors[group.name]
        total = np.zeros((group.states,) * 2)
        common: Floats | None = None
        for weight, matrix in self._weighted(group, least):
            total += weight * matrix
            if unassigned > 1e-9 and not len(old):
                common = matrix if common is None else below_both(common, matrix)
        if unassigned <= 1e-9 or not len(old):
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
        is_matrix, norm = self._kind == "matrix", self._users_norm(model.incoming_units(child))
        for matrix, alike in curvatures(program, stage.table, through_equalities=is_matrix):
            yield (matrix if is_matrix else _modulus(matrix, norm) * norm), alike

    def _stated(self, group: NodeGroup, derived: Floats, modulus: float) -> Floats:
        norm = self._users_norm(self._model.outgoing_units(group.name))
        shown = _modulus(derived, norm)
        if group.states and modulus > shown * (1 + 1e-6):
            stages = [self._model.stages[child] for child in group.children]
            if all(stage.program.nonlinear is None for stage in stages):
                raise InputError(
                    f"modulus={modulus:g} is too large: the cost of {stages[0].definition.title} "
                    f"has modulus {shown:.6g} in its incoming state. Give at most that, or leave "
                    "the option out and it is derived."
                )
            self.is_proven = False
            return modulus * norm
        return min(modulus, shown) * norm

    def _users_norm(self, units: Floats) -> Floats:
        """The identity matrix of the user's units, in which a modulus is stated."""
        return np.diag(units**2 / self._model.units.cost)


def _modulus(matrix: Floats, norm: Floats) -> float:
    """The largest multiple of a diagonal `norm` that is at most `matrix`."""
    if not len(matrix):
        return 0.0
    # By the largest eigenvalue of the inverse, which stays accurate however the units differ.
    try:
        root = np.linalg.inv(np.linalg.cholesky(matrix)) * np.sqrt(norm.diagonal())
    except np.linalg.LinAlgError:
        return 0.0
    return float(1 / np.linalg.eigvalsh(root.T @ root)[-1])
