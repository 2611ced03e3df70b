"""Stages lowered with their prices as data, so that a price times a decision is a linear cost."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints, changed
from msplan.deadline import watched
from msplan.lowering.convexity import marked_if_convex
from msplan.lowering.exogenous.recognition import (
    Fixed,
    NotAPrice,
    Prices,
    readers,
    symbol_name,
    with_depths,
)
from msplan.lowering.intervals import Range, ranges
from msplan.lowering.model import ROOT, LoweredModel
from msplan.lowering.scaling import TYPICAL_VALUE
from msplan.lowering.stage import LoweredStage, lower
from msplan.lowering.terms import LINEAR, DataMap, degrees
from msplan.model.definition import ModelDefinition, StageDefinition
from msplan.model.forms import Forms
from msplan.model.tape import Op, reads, widened

_WIDEST = 1e5 * TYPICAL_VALUE  # Interval arithmetic can blow up. A wider range counts as none.
_MOST_SWEEPS = 3000  # Round a cycle, until the ranges stop growing.


class ByOutcome(NamedTuple):
    """`base[outcome] + slopes[outcome] @ prices`."""

    base: Floats
    slopes: Floats

    def at(self, prices: Floats, which: Ints) -> Floats:
        return self.base[which] + np.vecdot(self.slopes[which], prices[:, None])


@dataclass(frozen=True, eq=False)
class AtPrices(DataMap):
    """A map of outcomes and prices, with the prices filled in."""

    prices: Floats

    def __call__(self, data: Floats) -> Floats:
        return self.at(self.prices[None], data)

    def at(self, prices: Floats, outcomes: Floats) -> Floats:
        prices = np.broadcast_to(prices, (len(outcomes), prices.shape[1]))
        return super().__call__(np.hstack([outcomes, prices]))


@dataclass(eq=False)
class PriceProcess:
    """A `Process`. `range` and `typical` are of the prices that it passes on."""

    stage: LoweredStage
    incoming: Ints
    passed: Ints
    columns: Ints
    numbers: AtPrices
    following: AtPrices
    range: Range

    @cached_property
    def typical(self) -> Floats:
        definition = self.stage.definition
        return definition.probabilities @ self.following(definition.outcomes)

    @cached_property
    def priced(self) -> Ints:
        """The columns of the program's table that depend on the prices."""
        numbers, randoms = self.numbers, self.stage.definition.outcomes.shape[1]
        prices = readers(numbers.tape, numbers.inputs[numbers.sources >= randoms])
        return np.flatnonzero(reads(numbers.forms, prices))

    @cached_property
    def listed_numbers(self) -> ByOutcome:
        """Those columns."""
        return self._affine(self.numbers, self.priced)

    @cached_property
    def listed_following(self) -> ByOutcome:
        return self._affine(self.following, np.arange(len(self.passed)))

    def _affine(self, function: AtPrices, columns: Ints) -> ByOutcome:
        outcomes, count = self.stage.definition.outcomes, len(self.incoming)
        steps = np.repeat(np.eye(count + 1, count, -1), len(outcomes), axis=0)
        values = function.at(TYPICAL_VALUE * steps, np.tile(outcomes, (count + 1, 1)))
        values = values[:, columns].reshape(count + 1, len(outcomes), len(columns))
        slopes = np.moveaxis(values[1:] - values[0], 0, 2) / TYPICAL_VALUE
        return ByOutcome(values[0], np.ascontiguousarray(slopes))

    def listed_step(self, states: Floats, which: Ints) -> tuple[Floats, Floats]:
        table = self.stage.table[which]
        table[:, self.priced] = self.listed_numbers.at(states, which)
        return table, self.listed_following.at(states, which)

    def step(self, states: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
        self.stage.checked_table(outcomes)
        return self.numbers.at(states, outcomes), self.following.at(states, outcomes)


class _Rewritten(NamedTuple):
    """A stage in which the cost and all functions read `copies` of some symbols, which are data.

    The copies of the `incoming` prices are randoms after the stage's own.
    """

    stage: StageDefinition
    copies: Ints  # For each of the stage's own symbols: its copy, or itself.
    incoming: Ints
    passed: Ints

    def ranges(self, prices: Range) -> Range:
        tape, outcomes = self.stage.tape, self.stage.outcomes
        inputs = Range(np.full(tape.size, -np.inf), np.full(tape.size, np.inf))
        inputs.low[tape.symbols(Op.RANDOM)] = np.append(outcomes.min(axis=0), prices.low)
        inputs.high[tape.symbols(Op.RANDOM)] = np.append(outcomes.max(axis=0), prices.high)
        low, high = (side[self.copies] for side in ranges(tape, inputs))
        return Range(np.where(low < -_WIDEST, -np.inf, low), np.where(high > _WIDEST, np.inf, high))


def price_stages(
    model: LoweredModel, prices: Prices
) -> tuple[ModelDefinition, dict[int, LoweredStage]]:
    """The stages; and the definition with each price's derived range as its bounds."""
    definition = model.definition
    rewritten = {
        node: _rewritten(
            definition.stages[node],
            fixed,
            prices.as_data[node],
            np.flatnonzero(prices.is_price[model.incoming_elements(node)]),
            np.flatnonzero(prices.is_price[model.links[node].elements]),
        )
        for node, fixed in prices.fixed.items()
    }
    incoming = _incoming_ranges(model, rewritten)
    typical = {n: model.initial[picks] for n, picks in model.links[ROOT].picks.items()}
    bounded, stages = list(definition.stages), {}
    for node in watched(_by_distance(model), "Preparing price states"):
        own, link, stage = rewritten[node], model.links[node], definition.stages[node]
        known = own.ranges(incoming[node])
        lowered = _lowered(own, model.incoming_ranges[node], incoming[node], stage)
        data, symbols = own.stage.tape.symbols(Op.RANDOM), link.symbols[own.passed]
        forms = Forms.of_symbols(0, own.stage.tape.size).take(own.copies[symbols])
        numbers, following = (
            AtPrices(one.tape, one.forms, one.sources, typical[node][own.incoming])
            for one in (lowered.tabulate, DataMap.of(own.stage.tape, forms, data))
        )
        lowered = marked_if_convex(changed(lowered, definition=own.stage, tabulate=numbers))
        process = PriceProcess(
            lowered,
            own.incoming,
            own.passed,
            lowered.column_of[symbols],
            numbers,
            following,
            Range(known.low[symbols], known.high[symbols]),
        )
        stages[node] = changed(lowered, process=process)
        outgoing = np.zeros(len(link.symbols))
        outgoing[own.passed] = process.typical
        for child, picks in link.picks.items():
            typical.setdefault(child, outgoing[picks])
        is_copied = own.copies != np.arange(stage.tape.size)
        bounded[node] = changed(
            stage,
            lower=np.where(is_copied, known.low, stage.lower),
            upper=np.where(is_copied, known.high, stage.upper),
        )
    return replace(definition, stages=tuple(bounded)), dict(sorted(stages.items()))


def _by_distance(model: LoweredModel) -> list[int]:
    """The nodes, each after one of its parents."""
    order = list(model.links[ROOT].picks)
    seen = set(order)
    for node in order:
        order += (new := [child for child in model.links[node].picks if child not in seen])
        seen.update(new)
    return order


def _rewritten(
    stage: StageDefinition, fixed: Fixed, as_data: np.ndarray, incoming: Ints, passed: Ints
) -> _Rewritten:
    tape = stage.tape
    states = tape.symbols(Op.INCOMING)[incoming]
    variables = np.sort(fixed.variables[as_data[fixed.variables]])
    copied = np.append(states, variables)
    size, copies = tape.size + len(copied), np.arange(tape.size)
    copies[copied] = np.arange(tape.size, size)

    def reading_copies(forms: sparse.csr_array) -> sparse.csr_array:
        return Forms.of_matrix(forms)._replace(symbols=copies[forms.indices]).matrix(size)

    def grown(values: np.ndarray, of_state: object, of_variable: object) -> np.ndarray:
        more = np.full(len(states), of_state), np.full(len(variables), of_variable)
        return np.concatenate([values, *more]).astype(values.dtype)

    formulas = fixed.tape.arguments[fixed.tape.argument_rows(variables)]
    twin = changed(
        stage,
        tape=with_depths(
            grown(tape.ops, Op.RANDOM, Op.PRODUCT),
            grown(tape.arity, 0, 2),
            grown(tape.exponent, 0, 0),
            reading_copies(sparse.vstack([tape.arguments, formulas], "csr")),
        ),
        cost=reading_copies(stage.cost),
        rows=widened(stage.rows, size),
        lower=grown(stage.lower, -np.inf, -np.inf),
        upper=grown(stage.upper, np.inf, np.inf),
        integer=grown(stage.integer, False, False),
        start=grown(stage.start, np.nan, np.nan),
    )
    return _Rewritten(twin, copies, incoming, passed)


def _incoming_ranges(model: LoweredModel, rewritten: dict[int, _Rewritten]) -> dict[int, Range]:
    """Of each node's prices. From anywhere in its range, a node stays within its children's."""
    found = {
        node: Range(np.full(len(own.incoming), np.inf), np.full(len(own.incoming), -np.inf))
        for node, own in rewritten.items()
    }

    def pass_on(parent: int, outgoing: Range, *, is_last_try: bool) -> bool:
        has_grown = False
        for child, picks in model.links[parent].picks.items():
            old, at = found[child], picks[rewritten[child].incoming]
            lower, higher = outgoing.low[at] < old.low, outgoing.high[at] > old.high
            old.low[lower] = -np.inf if is_last_try else outgoing.low[at][lower]
            old.high[higher] = np.inf if is_last_try else outgoing.high[at][higher]
            has_grown |= bool(lower.any() or higher.any())
        return has_grown

    pass_on(ROOT, Range(model.initial, model.initial), is_last_try=False)
    order, sweeps = _by_distance(model) if model.graph.is_cyclic else list(rewritten), 0
    while True:
        sweeps, has_grown = sweeps + 1, False
        for node in order:
            known, symbols = rewritten[node].ranges(found[node]), model.links[node].symbols
            outgoing = Range(known.low[symbols], known.high[symbols])
            has_grown |= pass_on(node, outgoing, is_last_try=sweeps > _MOST_SWEEPS)
        if not (has_grown and model.graph.is_cyclic):
            return found


def _lowered(own: _Rewritten, states: Range, prices: Range, stage: StageDefinition) -> LoweredStage:
    """Valid over the prices' whole range, since it is lowered with their extremes as outcomes."""
    outcomes = own.stage.outcomes
    ends = np.array([prices.low, prices.high]).clip(-_WIDEST, _WIDEST)
    extremes = np.hstack([np.tile(outcomes, (2, 1)), np.repeat(ends, len(outcomes), axis=0)])
    lowered = lower(changed(own.stage, _joint=(extremes, None)), states)

    tape, names = own.stage.tape, stage.tape.symbols(Op.INCOMING)[own.incoming]
    is_priced = readers(tape, own.copies[names])
    used = np.flatnonzero(is_priced & tape.needed_by(own.stage.cost))
    is_copy = is_priced & (np.arange(tape.size) >= stage.tape.size)
    curved = degrees(tape, is_priced) > LINEAR
    if curved[is_copy].any():
        raise NotAPrice(
            f"in {stage.title}, the price {symbol_name(stage, names[0])} does not follow from "
            "earlier prices by sums and by products with randoms. Write it so, or put it on a "
            "lattice"
        )
    if curved[used].any() or (lowered.analysis.degree[used] > LINEAR).any():
        raise NotAPrice(
            f"the objective of {stage.title} ({stage.cost_line}) must be linear in the price "
            f"{symbol_name(stage, names[0])}, which may multiply only linear or piecewise-linear "
            "terms. Write it so, or put the price on a lattice"
        )
    return lowered
