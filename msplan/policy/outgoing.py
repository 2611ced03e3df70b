"""The state that a node passes on: its elements' names and limits, and what each is worth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msplan.arrays import Bools, Floats, Ints
from msplan.core.cost_to_go import CostToGo
from msplan.core.cut_values import highest_cuts, is_cut_off, values_at
from msplan.lowering.model import LoweredModel
from msplan.lowering.scaling import TYPICAL_VALUE
from msplan.model.definition import Block, StageDefinition

# A slope is read this share of a state's usual size to one side of it. That is clear of the
# solvers' tolerances, so at a kink it is the slope of that side and not some value in between.
_SIDESTEP = 1e-5


@dataclass(frozen=True)
class OutgoingState:
    """The elements of a node's cost-to-go, in its order and in the user's units.

    `places[block]` says where that state's elements are, and `sizes` are their usual sizes.
    """

    places: dict[Block, Ints]
    names: list[str]
    lower: Floats
    upper: Floats
    integer: Bools
    sizes: Floats

    @classmethod
    def of(cls, model: LoweredModel, node: int) -> "OutgoingState":
        stage, symbols = model.original.definition.stages[node], model.links[node].symbols
        passed = set(symbols.tolist())
        blocks = [
            block for block in stage.outgoing.values() if block.size and block.first in passed
        ]
        return cls._over(stage, blocks, symbols, TYPICAL_VALUE * model.outgoing_units(node))

    @classmethod
    def unread(cls, stage: StageDefinition, blocks: Sequence[Block]) -> "OutgoingState":
        """Some states of a last stage."""
        symbols = np.array([symbol for block in blocks for symbol in block.indices], np.int64)
        return cls._over(stage, blocks, symbols, np.ones(len(symbols)))

    @classmethod
    def _over(
        cls, stage: StageDefinition, blocks: Sequence[Block], symbols: Ints, sizes: Floats
    ) -> "OutgoingState":
        position = np.zeros(stage.tape.size, np.int64)
        position[symbols] = np.arange(len(symbols))
        places, names = {b: position[b.span] for b in blocks}, np.empty(len(symbols), object)
        for block, at in places.items():
            names[at] = block.element_names()
        limits = stage.lower[symbols], stage.upper[symbols], stage.integer[symbols]
        return cls(places, names.tolist(), *limits, sizes)

    def stepped(self, function: CostToGo, states: Floats, element: int) -> Floats:
        """With a little more of one element; or a little less, where no more is possible."""
        step = np.zeros(len(self.names))
        step[element] = 1.0 if self.integer[element] else _SIDESTEP * self.sizes[element]
        more = states + step
        is_full = (more[:, element] > self.upper[element]) | is_cut_off(function, more)
        has_less = states[:, element] - step[element] >= self.lower[element]
        return np.where((is_full & has_less)[:, None], states - step, more)

    def marginal_values(self, function: CostToGo, states: Floats, element: int) -> Floats:
        """The cost that one more unit of the element saves, at each state."""
        beside = self.stepped(function, states, element)
        if self.integer[element]:
            saved = values_at(function, states) - values_at(function, beside)
            return saved / (beside - states)[:, element] + 0.0
        curved = states @ function.factor.T @ function.factor[:, element]
        return 0.0 - highest_cuts(function, beside).slopes[:, element] - curved
