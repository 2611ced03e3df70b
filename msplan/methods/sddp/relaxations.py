"""Curvature and first cuts in closed form, for the groups whose children are small blocks."""

from collections import Counter
from collections.abc import Hashable
from functools import reduce

import numpy as np

from msplan.arrays import Floats
from msplan.core.node_groups import NodeGroup, distinct
from msplan.lowering.blocks import Blocks, find_blocks
from msplan.lowering.curvature import always_equal
from msplan.lowering.low_rank import DiagonalPlusLowRank
from msplan.lowering.model import LoweredModel
from msplan.lowering.relaxation import BlockSolution, Future, relax
from msplan.lowering.scaling import TYPICAL_COST, TYPICAL_VALUE
from msplan.methods.sddp.cuts import Tangents
from msplan.tolerances import NEGLIGIBLE

_FAR = 1e6 * TYPICAL_COST  # A cut so far from the stages' costs would be hard on the solvers.


class Relaxations:
    """Each child's `BlockSolution`, under the quadratic last set for what follows it.

    With `is_scalar` a child's curvature is the modulus of its own cost, as in the paper.
    """

    def __init__(self, model: LoweredModel, groups: dict[int, NodeGroup], *, is_scalar: bool):
        self._model, self._groups, self._is_scalar = model, groups, is_scalar
        self._blocks: dict[Hashable, Blocks | None] = {}
        self._found: dict[int, BlockSolution | None] = {}
        self._parents = Counter(child for group in distinct(groups) for child in group.children)
        self._uses = Counter[int]()
        self._futures = {
            group.name: (_flat(group.states), -np.inf, np.zeros(group.states))
            for group in distinct(groups)
        }

    def set_future(
        self, group: NodeGroup, curvature: DiagonalPlusLowRank, tangents: Tangents | None
    ) -> None:
        value, slope = -np.inf, np.zeros(group.states)
        if tangents is not None:
            weights, value = group.weigh(tangents.values)
            slope = weights @ tangents.slopes
        own = _flat(group.states) if self._is_scalar else curvature
        self._futures[group.name] = own, value, slope
        self._uses.update(group.children)
        spent = [child for child in group.children if self._uses[child] % self._parents[child] == 0]
        for node in group.nodes + spent:
            self._found.pop(node, None)

    def curvature(self, group: NodeGroup, least: Floats) -> DiagonalPlusLowRank | None:
        """Below every mixture of the branches' that gives each its `least` weight or more."""
        is_cyclic, unassigned = self._model.graph.is_cyclic, 1 - least.sum()
        if is_cyclic and unassigned > NEGLIGIBLE:
            return None  # Round a cycle it may only grow, which `below` does not promise.
        weights, each = list[float](), list[DiagonalPlusLowRank]()
        ends = np.flatnonzero(group.branch_outcomes == 0)[1:]
        for child, shares in zip(group.children, np.split(least, ends), strict=True):
            if (found := self._of(child)) is None:
                return None
            weights += shares.tolist() if len(found.rows) > 1 else [shares.sum()]
            each += self._in_group(group, child, found)
        if unassigned > NEGLIGIBLE:
            weights.append(unassigned)
            each.append(reduce(DiagonalPlusLowRank.below, each))
        diagonal = np.array(weights) @ [one.diagonal for one in each]
        rows = np.vstack([one.rows * w**0.5 for w, one in zip(weights, each, strict=True)])
        return DiagonalPlusLowRank(diagonal, rows).compressed(is_exact=is_cyclic)

    def tangents(self, group: NodeGroup) -> Tangents | None:
        """The branches' relaxations at the state 0, if all are of moderate size."""
        if self._model.graph.is_cyclic:
            return None  # The curvature may then be the dense one, and above the relaxations'.
        values, slopes = [], []
        for child in group.children:
            found = self._of(child)
            if found is None or not (
                np.abs(found.values).max() < _FAR
                and np.abs(found.slopes).max(initial=0) * TYPICAL_VALUE < _FAR
            ):
                return None
            values.append(found.values)
            slopes.append(_over_group(group, child, found.slopes))
        return Tangents(np.concatenate(values), np.vstack(slopes))

    def _in_group(
        self, group: NodeGroup, child: int, found: BlockSolution
    ) -> list[DiagonalPlusLowRank]:
        """The curvature of each distinct outcome, over the group's state."""
        diagonals, rows = found.diagonals, found.rows
        if self._is_scalar:
            norm = self._model.incoming_units(child) ** 2 / self._model.units.cost
            moduli = [one.modulus(norm) for one in map(DiagonalPlusLowRank, diagonals, rows)]
            diagonals, rows = np.outer(moduli, norm), rows[:, :0]
        parts = (_over_group(group, child, part) for part in (diagonals, rows))
        return list(map(DiagonalPlusLowRank, *parts))

    def _of(self, child: int) -> BlockSolution | None:
        if child not in self._found:
            stage, found = self._model.stages[child], None
            if self._model.doubts[child] is None and (blocks := self._blocks_of(child)):
                found = relax(stage.program, stage.table, blocks, self._future_of(child))
            self._found[child] = found
        return self._found[child]

    def _blocks_of(self, child: int) -> Blocks | None:
        stage = self._model.stages[child]
        program = stage.program
        equalities, moving = always_equal(program, stage.table)
        equalities &= not self._is_scalar
        patterns = (program.factor, program.matrix)
        arrays = [equalities, moving, *(a for one in patterns for a in (one.indptr, one.indices))]
        if (key := (program.incoming, *(array.tobytes() for array in arrays))) not in self._blocks:
            self._blocks[key] = find_blocks(program, equalities, moving)
        return self._blocks[key]

    def _future_of(self, child: int) -> Future:
        if child not in self._groups:
            return Future(np.empty(0, np.int64), _flat(0), 0.0, np.empty(0))
        (diagonal, rows), value, slope = self._futures[self._groups[child].name]
        discount = float(self._model.definition.discounts[child])
        curvature = DiagonalPlusLowRank(discount * diagonal, discount**0.5 * rows)
        columns = self._model.outgoing_columns(child)
        return Future(columns, curvature, discount * value, discount * slope)


def _flat(states: int) -> DiagonalPlusLowRank:
    return DiagonalPlusLowRank.of_diagonal(np.zeros(states))


def _over_group(group: NodeGroup, child: int, values: Floats) -> Floats:
    """Values whose last axis is the child's incoming state, over all that the group passes on."""
    found = np.zeros((*values.shape[:-1], group.states))
    found[..., group.picks[child]] = values
    return found
