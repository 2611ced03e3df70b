"""A whole model lowered: each node's program, and how states flow along the arcs."""

from collections import defaultdict
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.deadline import watched
from msplan.lowering.analysis import symbol_ranges
from msplan.lowering.convexity import Doubt, convexity_doubt, marked_if_convex
from msplan.lowering.intervals import Range
from msplan.lowering.local import for_local_solver
from msplan.lowering.scaling import Units, scaled
from msplan.lowering.stage import LoweredStage, lower
from msplan.lowering.templates import lower_all
from msplan.model.definition import Block, ModelDefinition
from msplan.model.labels import Axes
from msplan.model.operand import Operand, fitted
from msplan.model.tape import Op

ROOT = -1


@dataclass(frozen=True, eq=False)
class Link:
    """What a node passes on: the state elements that any child reads, by their numbers in the
    whole model, sorted. Nodes with the same children therefore pass the same vector."""

    elements: Ints
    symbols: Ints  # Where each is in the node's own tape.
    picks: dict[int, Ints]  # A child's incoming state is `outgoing[picks[child]]`.


class LoweredModel:
    """A model's stages as programs, lowered on first use, and the links between them.

    `links[ROOT]` and `initial` lead into the first stage. A model from `scaled` has its `units`,
    and the user's own as `original`. Any other is its own original, with units of 1.
    """

    def __init__(self, definition: ModelDefinition) -> None:
        self.definition = definition
        self.graph = definition.graph
        self._numbered: dict[tuple, tuple[int, Axes]] = {}
        self._count = 0
        self._numbers_of: dict[tuple[Block, ...], Ints] = {}
        self._like_links: dict[tuple, tuple[Ints, Ints, dict[int, Ints]]] = {}
        self._given_state: dict[int, LoweredStage] = {}
        self._incoming = [self.element_numbers(stage.incoming) for stage in definition.stages]
        self.links = {node: self._link(node) for node in definition.reachable}
        self.links[ROOT], self.initial = self._root_link()
        self.original = self
        self.has_processes = False  # Whether its stages carry prices or beliefs as a `Process`.
        self.units = Units(1.0, np.ones(self._count))

    def scaled(self) -> "LoweredModel":
        states = {
            node: (
                np.append(self.definition.stages[node].tape.symbols(Op.INCOMING), link.symbols),
                np.append(self._incoming[node], link.elements),
            )
            for node, link in self.links.items()
            if node != ROOT
        }
        first = self.links[ROOT].picks
        twin = copy(self)
        for name in ("stages", "doubt", "doubts", "incoming_ranges", "with_processes"):
            vars(twin).pop(name, None)
        twin.definition, twin.units = scaled(
            self.definition, states, {node: self.initial[picks] for node, picks in first.items()}
        )
        twin.initial, twin._given_state = self.initial / twin.outgoing_units(ROOT), {}
        return twin

    def incoming_elements(self, node: int) -> Ints:
        return self._incoming[node]

    def incoming_units(self, node: int) -> Floats:
        return self.units.states[self._incoming[node]]

    def outgoing_units(self, node: int) -> Floats:
        if node == ROOT:
            return np.concatenate([self.incoming_units(first) for first, _ in self.graph.root])
        return self.units.states[self.links[node].elements]

    def children(self, node: int) -> tuple[tuple[int, float], ...]:
        return self.graph.root if node == ROOT else self.graph.nodes[node].children

    @cached_property
    def stages(self) -> dict[int, LoweredStage]:
        """The reachable nodes, in time order."""
        stages = {node: self.definition.stages[node] for node in self.definition.reachable}
        lowered = lower_all(stages, self.incoming_ranges)
        return {node: marked_if_convex(stage) for node, stage in lowered.items()}

    def given_state(self, node: int) -> LoweredStage:
        """The node lowered for solves at known states, with no need of cuts.

        If the incoming state is all that makes it nonconvex or nonlinear, the state becomes data.
        """
        if node not in self._given_state:
            self._given_state[node] = self._simplest(node)
        return self._given_state[node]

    def _simplest(self, node: int) -> LoweredStage:
        stage = self.stages[node]
        if stage.process or (self.doubts[node] is None and stage.program.nonlinear is None):
            return stage
        as_data = lower(stage.definition, self.incoming_ranges[node], incoming_as_data=True)
        simpler = as_data.program.nonlinear is None and convexity_doubt(as_data) is None
        return as_data if simpler else for_local_solver(stage)

    def outgoing_columns(self, node: int) -> Ints:
        return self.stages[node].column_of[self.links[node].symbols]

    @cached_property
    def doubt(self) -> Doubt | None:
        """About the first stage in time that is not shown to be convex."""
        return next(filter(None, self.doubts.values()), None)

    @cached_property
    def doubts(self) -> dict[int, Doubt | None]:
        return {
            node: None if stage.program.is_linear else convexity_doubt(stage)
            for node, stage in watched(self.stages.items(), "Checking convexity")
        }

    @cached_property
    def incoming_ranges(self) -> dict[int, Range]:
        """What the parents' bounds, or `initial`, say of each node's incoming state."""
        outgoing = {ROOT: Range(self.initial, self.initial)}
        for node in self.definition.reachable:
            stage, symbols = self.definition.stages[node], self.links[node].symbols
            low, high = stage.lower, stage.upper
            if any(limit.name in stage.outgoing for limit in stage.limits):
                low, high = symbol_ranges(stage, None)
            outgoing[node] = Range(low[symbols], high[symbols])
        return self.hull(outgoing)

    def hull(self, outgoing: dict[int, Range]) -> dict[int, Range]:
        """For each child of these nodes, the range that covers what they pass."""
        # Most parents pass the same range in the same way, so each distinct case is worked once.
        heard: dict[int, dict[tuple, tuple[Range, Ints]]] = defaultdict(dict)
        for node, own in outgoing.items():
            content = own.low.tobytes() + own.high.tobytes()
            for child, picks in self.links[node].picks.items():
                heard[child][content, id(picks)] = own, picks
        hulls: dict[tuple, Range] = {}
        for cases in heard.values():
            if (key := tuple(cases)) not in hulls:
                ends = np.array(
                    [(low[picks], high[picks]) for (low, high), picks in cases.values()]
                )
                hulls[key] = Range(ends[:, 0].min(axis=0), ends[:, 1].max(axis=0))
        return {child: hulls[tuple(cases)] for child, cases in heard.items()}

    def element_numbers(self, blocks: tuple[Block, ...]) -> Ints:
        """Number each state element, so that a label means the same in every stage."""
        if blocks not in self._numbers_of:
            self._numbers_of[blocks] = self._numbered_anew(blocks)
        return self._numbers_of[blocks]

    def _numbered_anew(self, blocks: tuple[Block, ...]) -> Ints:
        numbers = [np.empty(0, np.int64)]
        for block in blocks:
            key = (block.name, block.shape)
            if key not in self._numbered:
                self._numbered[key] = self._count, (None,) * len(block.shape)
                self._count += block.size
            first, axes = self._numbered[key]
            axes = tuple(known or new for known, new in zip(axes, block.axes, strict=True))
            self._numbered[key] = first, axes
            same = tuple(
                known if new is not None and set(known or ()) == set(new) else None
                for known, new in zip(axes, block.axes, strict=True)
            )
            positions = np.arange(block.size, dtype=float).reshape(block.shape)
            order = fitted(
                Operand(None, block.shape, same, numbers=positions), block.shape, block.axes
            )
            numbers.append(first + np.ravel(order.numbers).astype(np.int64))  # type: ignore[arg-type]
        return np.concatenate(numbers)

    def _link(self, node: int) -> Link:
        read = {child: id(self._incoming[child]) for child, _ in self.children(node)}
        states = tuple(self.definition.stages[node].outgoing.values())
        if (key := (states, frozenset(read.values()))) not in self._like_links:
            incoming = {name: self._incoming[child] for child, name in read.items()}
            elements = np.unique(np.concatenate([np.empty(0, np.int64), *incoming.values()]))
            own = self.element_numbers(states)
            symbols = np.concatenate([np.empty(0, np.int64), *(block.indices for block in states)])
            order = np.argsort(own)
            symbols = symbols[order[np.searchsorted(own[order], elements)]]
            picks = {name: np.searchsorted(elements, one) for name, one in incoming.items()}
            self._like_links[key] = elements, symbols, picks
        elements, symbols, picks = self._like_links[key]
        return Link(elements, symbols, {child: picks[name] for child, name in read.items()})

    def _root_link(self) -> tuple[Link, Floats]:
        # First stages may start from different values, so each has its own part of the vector.
        values: list[Floats] = [np.empty(0)]
        picks = {}
        for node, _ in self.graph.root:
            picks[node] = sum(map(len, values)) + np.arange(len(self._incoming[node]))
            blocks = self.definition.stages[node].incoming
            values += [block.initial for block in blocks if block.initial is not None]
        initial = np.concatenate(values)
        return Link(np.arange(len(initial)), np.empty(0, np.int64), picks), initial
