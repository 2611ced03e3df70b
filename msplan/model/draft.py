"""A stage while it is being written, and the step that turns it into a definition."""

import math
import zlib
from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from msplan.arrays import Floats
from msplan.errors import mistake, user_line, warn
from msplan.model.calendar import read_unit
from msplan.model.definition import (
    Block,
    Constraint,
    Incoming,
    Limit,
    Observation,
    Random,
    Reliability,
    Rows,
    StageDefinition,
    Variable,
)
from msplan.model.expression import PLAIN_NUMBERS, Expression, operand_of
from msplan.model.forms import MOST_SHORT_TERMS, ONE, Forms, ShortForm
from msplan.model.labels import Axes, Labels, Shape, lasting
from msplan.model.operand import Operand, fitted, mixed_stages
from msplan.model.recorder import Recorder
from msplan.model.risk import Measure
from msplan.model.sharing import SharedParts, array_key
from msplan.model.tape import Op, Tape
from msplan.random_streams import Stream, generator
from msplan.scenarios.outcomes import Outcomes, Sampler, as_sampler, check_outcome_count, listed
from msplan.validation import whole_number

DEFAULT_SAMPLES = 100
_NO_COST = ShortForm((ONE,), (0.0,))
Side = Literal["lower", "upper"]
Limits = dict[Side, Operand]  # The bounds that are expressions.


class Bounds(NamedTuple):
    """What a variable's elements may be, and where they start. A float stands for all of them."""

    lower: Floats | float
    upper: Floats | float
    integer: Floats | float
    start: Floats | float | None


class Curve(NamedTuple):
    """A piecewise-linear term: `value` is a variable, which `curves.py` ties to `argument`."""

    value: Variable
    value_forms: Forms
    argument: Forms
    points: Floats
    values: Floats


class Draft:
    """A stage that is still being written. `shared` holds the parts of the whole model."""

    def __init__(self, title: str, shared: SharedParts) -> None:
        self.title = title
        self.recorder = Recorder(title, shared, self)
        self.states: dict[str, Any] = {}  # Each a `State`, which declares its sides here.
        self.incoming: tuple[Incoming, ...] = ()
        self.curves: tuple[Curve, ...] = ()
        self.cost: Forms | ShortForm = _NO_COST
        self.cost_line = ""
        self.sign = 0
        self.risk: Measure | None = None
        self.discount: float | None = None
        self._shared = shared
        self._lines: dict[tuple[str, str], str] = {}
        self._variables: dict[Variable, Bounds] = {}
        self._randoms: list[tuple[Random, Expression]] = []
        self._outcome_names: tuple[tuple[str, frozenset], ...] = ()
        self._samples: int | None = None
        self._row_blocks: list[Rows] = []
        self._rows: list[Forms | ShortForm] = []
        self._row_count = 0

    def copy(self) -> "Draft":
        """One that takes more variables and rows, and leaves this one as it is."""
        twin = copy(self)
        twin.recorder = self.recorder.copy_for(twin)
        twin._lines, twin._variables = self._lines.copy(), self._variables.copy()
        twin._row_blocks, twin._rows = self._row_blocks.copy(), self._rows.copy()
        return twin

    def claim(self, name: Any, kind: str = "symbol") -> None:
        if not isinstance(name, str) or not name.strip():
            raise mistake(f"A name is a string such as 'volume', not {name!r:.60}.")
        if (kind, name) in self._lines:
            raise mistake(
                f"{self.title.capitalize()} already has {name!r}, from {self._lines[kind, name]}. "
                "Choose another name, or declare them all at once as an array."
            )
        self._lines[self._shared.same((kind, name))] = self._shared.same(user_line())

    @property
    def unit_names(self) -> dict[str, str]:
        """Of the whole model: a name has one unit in all stages."""
        return self._shared.unit_names

    def set_unit(self, name: str, unit: Any) -> None:
        if read_unit(unit, "unit", "MWh") and self.unit_names.setdefault(name, unit) != unit:
            raise mistake(
                f"{name!r} is in {unit} here, but in {self.unit_names[name]} in another stage. "
                "Units are not converted, so give it one unit, or use two names."
            )

    def layout(self, name: str, shape: Shape, axes: Axes) -> Block:
        return self._shared.block(Block, name, shape, axes, 0, self._lines["symbol", name])

    def own(self, operand: Operand, *, finite: bool = False) -> Forms | ShortForm:
        if operand.stage is not None and operand.stage is not self.recorder:
            raise mixed_stages(self.recorder, operand.stage)
        rows = operand.rows
        if finite and not rows.is_finite:
            raise mistake("This expression holds an infinite number. Check the data.")
        return rows

    def numbers(
        self, layout: Block, what: str, given: Any, *, finite: bool = False
    ) -> Floats | float:
        """One number for all elements, or one for each."""
        if type(given) in PLAIN_NUMBERS and math.isfinite(given):
            return float(given)
        numbers = _spread(layout, what, given).numbers
        if numbers is None or (finite and not np.isfinite(numbers).all()):
            raise mistake(f"{what} of {layout.name!r} must be finite numbers.")
        return numbers.ravel()

    def read_bounds(
        self, layout: Block, lower: Any, upper: Any, integer: Any, start: Any
    ) -> tuple[Bounds, Limits]:
        integer = self.numbers(layout, "integer", integer)
        if start is not None:
            start = self.numbers(layout, "start", start, finite=True)
        limits: Limits = {}
        low = self._bound(layout, "lower", lower, -math.inf, limits)
        high = self._bound(layout, "upper", upper, math.inf, limits)
        empty = (low > high) | (low == math.inf) | (high == -math.inf)
        if empty is not False and layout.size and np.any(empty):
            at = int(np.argmax(empty))
            low, high = (np.broadcast_to(side, layout.size)[at] for side in (low, high))
            raise mistake(
                f"{layout.element_names()[at]} has lower={low:g} and upper={high:g}, "
                "which no value meets."
            )
        numbers = low, high, integer, start
        return self._shared.get(tuple(map(array_key, numbers)), Bounds, *numbers), limits

    def _bound(
        self, layout: Block, side: Side, given: Any, free: float, limits: Limits
    ) -> Floats | float:
        """A bound in numbers. One that is an expression joins `limits` instead."""
        if given is None:
            return free
        if type(given) in PLAIN_NUMBERS and not math.isnan(given):
            return float(given)
        bound = _spread(layout, side, given)
        if bound.numbers is not None:
            return bound.numbers.ravel()
        self.own(bound, finite=True)
        limits[side] = bound
        return free

    def add_variable(
        self, layout: Block, bounds: Bounds, limits: Limits, *, is_state: bool
    ) -> Expression:
        block, variable = self._add_inputs(Op.VARIABLE, layout, Variable, is_state)
        self._variables[block] = bounds
        for side, limit in limits.items():
            if self.recorder.may_be_decided(limit.rows):
                excess = variable._operand.plus(limit.negated())
                self.add_rows(Constraint, None, excess, ">=" if side == "lower" else "<=")
            else:
                self._append_rows(Limit, layout.name, limit, limit.rows, side)
        return variable

    def add_curve(self, argument: Operand, points: Floats, values: Floats) -> Expression:
        name = f"piecewise_{len(self.curves) + 1}"
        self.claim(name)
        layout = self.layout(name, argument.shape, tuple(map(lasting, argument.axes)))
        bounds, _ = self.read_bounds(layout, values.min(), values.max(), False, None)
        value = self.add_variable(layout, bounds, {}, is_state=False)
        block, forms = next(reversed(self._variables)), value._operand.forms
        self.own(argument, finite=True)
        self.curves += (Curve(block, forms, argument.forms, points, values),)
        return value

    def add_fractions(self, name: str, shape: Shape, *, integer: bool) -> Expression:
        """Variables from 0 to 1."""
        self.claim(name)
        layout = self.layout(name, shape, (None,) * len(shape))
        return self.add_variable(
            layout, *self.read_bounds(layout, 0, 1, integer, None), is_state=False
        )

    def add_incoming(self, layout: Block, initial: Floats | float | None) -> Expression:
        if isinstance(initial, float):
            initial = self._shared.get((layout.size, initial), np.full, layout.size, initial)
        block, incoming = self._add_inputs(Op.INCOMING, layout, Incoming, initial)
        self.incoming = self._shared.same((*self.incoming, block))
        return incoming

    def add_random(self, name: str, outcomes: Any, probabilities: Any, samples: Any) -> Expression:
        sampler = as_sampler(name, outcomes)
        is_sampled = sampler is not None
        if sampler is None:
            if samples is not None:
                raise mistake(f"{name!r} lists its outcomes, so it takes no samples=.")
            source: Any = self._listed(name, outcomes, probabilities)
            self._note_outcome_names(name, outcomes)
            values, probabilities = source.values.reshape(len(source), -1), source.probabilities
            if source.distribution is not None:
                sampler = Sampler(name, source.shape, source.labels, source.distribution)
        else:
            if probabilities is not None:
                raise mistake(f"{name!r} is sampled, so it takes samples= and no probabilities.")
            self._agree_on_samples(samples)
            source, values, probabilities = sampler, np.empty((0, 0)), np.empty(0)
        axes = tuple(labels and Labels(labels) for labels in source.labels)
        layout = self.layout(name, source.shape, axes)
        block, random = self._add_inputs(
            Op.RANDOM, layout, Random, values, probabilities, is_sampled, sampler
        )
        self._randoms.append((block, random))
        check_outcome_count(self._outcome_count(), f"{self.title} with its randoms combined")
        return random

    def _listed(self, name: str, outcomes: Any, probabilities: Any) -> Outcomes:
        """A short list that the stages repeat is checked once."""
        if _is_short_list(outcomes) and (probabilities is None or _is_short_list(probabilities)):
            key = tuple(outcomes), None if probabilities is None else tuple(probabilities)
            return self._shared.get(key, listed, name, outcomes, probabilities)
        return listed(name, outcomes, probabilities)

    def _note_outcome_names(self, name: str, outcomes: Any) -> None:
        """Two tables whose rows have the same names were likely recorded together."""
        if not isinstance(outcomes, pd.DataFrame | pd.Series) or len(outcomes) < 2:
            return
        if outcomes.index.name is None and pd.api.types.is_integer_dtype(outcomes.index.dtype):
            return
        rows = frozenset(outcomes.index)
        if other := next((other for other, known in self._outcome_names if known == rows), None):
            warn(
                f"The randoms {other!r} and {name!r} have rows of the same names, but combine as "
                "independent: each row of one meets every row of the other. If they happen "
                "together, make them one random, with pd.concat({...}, axis=1). If they are "
                "independent, give one with .reset_index(drop=True)."
            )
        self._outcome_names += ((name, rows),)

    def _agree_on_samples(self, samples: Any) -> None:
        if samples is None:
            return
        samples = whole_number(samples, "samples")
        if self._samples not in (None, samples):
            raise mistake(
                f"A stage's sampled randoms share one sample, and this one's has {self._samples} "
                f"rows, not {samples}. Give the same samples= to all, or to just one."
            )
        self._samples = samples

    def _outcome_count(self) -> int:
        counts = [len(block.values) for block, _ in self._randoms if not block.is_sampled]
        sampled = len(counts) < len(self._randoms)
        return math.prod(counts) * ((self._samples or DEFAULT_SAMPLES) if sampled else 1)

    def random_behind(self, expression: Any) -> str:
        for block, random in self._randoms:
            if random is expression:
                return block.name
        raise mistake("through= takes a random of this stage, just as stage.random returned it.")

    def _add_inputs(self, op: Op, layout: Block, kind: Any, *more: Any) -> tuple[Any, Expression]:
        name, shape, axes, size = layout.name, layout.shape, layout.axes, layout.size
        first = self.recorder.add_inputs(op, size)
        block = self._shared.block(kind, name, shape, axes, first, layout.line, *more)
        forms = self._shared.get((first, shape), _symbols, first, shape)
        return block, Expression(Operand(self.recorder, shape, axes, forms=forms))

    def add_rows(self, kind: type[Rows], name: str | None, rows: Operand, *more: Any) -> None:
        """`more` are the fields that `kind` adds to those of a block."""
        sense = more[0] if kind is Constraint else None
        forms = self.own(rows, finite=sense in (None, "=="))
        if sense != "==" and not forms.is_finite:
            forms = _without_infinite_limits(rows.forms, -np.inf if sense == "<=" else np.inf)
        if name is not None:
            self.claim(name, "observation" if kind is Observation else "row")
        self._append_rows(kind, name or "", rows, forms, *more)

    def _append_rows(
        self, kind: type[Rows], name: str, like: Operand, forms: Forms | ShortForm, *more: Any
    ) -> None:
        first, line = self._row_count, user_line()
        self._row_blocks.append(
            self._shared.block(kind, name, like.shape, like.axes, first, line, *more)
        )
        self._rows.append(forms)
        self._row_count += forms.size

    def describe(self) -> str:
        counts = {
            "variables": sum(block.size for block in self._variables if not block.is_state),
            "states": sum(math.prod(state.shape) for state in self.states.values()),
            "constraints": sum(rows.size for rows in self._row_blocks if type(rows) is Constraint),
            "outcomes": self._outcome_count(),
        }
        return ", ".join(f"{n:,} {word[:-1] if n == 1 else word}" for word, n in counts.items())

    def finish(self, risk: Measure, seed: tuple[int, ...], shared: SharedParts) -> StageDefinition:
        """`shared` holds what the stages finished so far are made of."""
        tape = self.recorder.tape(shared)
        spans = [(v.first, v.size, id(bounds)) for v, bounds in self._variables.items()]
        blocks = (*self._lines, *self._variables, *self._row_blocks)
        return StageDefinition(
            title=self.title,
            tape=tape,
            **shared.get((tape.size, *spans), _by_symbol, tape, self._variables),
            **shared.get(blocks, _by_kind, self._lines, self._variables, self._row_blocks),
            incoming=self.incoming,
            randoms=shared.same(tuple([self._with_sample(b, seed) for b, _ in self._randoms])),
            cost=shared.matrix([self.cost], tape.size),
            cost_line=shared.same(self.cost_line),
            rows=shared.matrix(self._rows, tape.size),
            risk=self.risk or risk,
        )

    def _with_sample(self, random: Random, seed: tuple[int, ...]) -> Random:
        if random.sampler is None or not random.is_sampled:
            return random
        count = self._samples or DEFAULT_SAMPLES
        rng = generator(seed[0], Stream.TRAINING_SAMPLE, seed[1], zlib.crc32(random.name.encode()))
        values = random.sampler.draw(rng, count).reshape(count, -1)
        return replace(random, values=values, probabilities=np.full(count, 1 / count))


def _by_symbol(tape: Tape, variables: dict[Variable, Bounds]) -> dict[str, Any]:
    defaults = {"lower": -np.inf, "upper": np.inf, "integer": False, "start": np.nan}
    arrays = {name: np.full(tape.size, value) for name, value in defaults.items()}
    for block, bounds in variables.items():
        for name, array in arrays.items():
            if (given := getattr(bounds, name)) is not None:
                array[block.span] = given
    return arrays


def _by_kind(
    claims: Iterable[tuple[str, str]], variables: Iterable[Variable], rows: list[Rows]
) -> dict[str, Any]:
    declared = {name: at for at, (kind, name) in enumerate(claims) if kind == "symbol"}
    kinds = {
        "constraints": Constraint,
        "limits": Limit,
        "reliabilities": Reliability,
        "observations": Observation,
    }
    return {
        "variables": tuple(sorted(variables, key=lambda block: declared[block.name])),
        **{field: tuple(b for b in rows if type(b) is kind) for field, kind in kinds.items()},
    }


def _symbols(first: int, shape: Shape) -> Forms | ShortForm:
    return Forms.of_symbols(first, math.prod(shape)) if shape else ShortForm((first,), (1.0,))


def _is_short_list(given: Any) -> bool:
    is_short = type(given) in (list, tuple) and len(given) <= MOST_SHORT_TERMS
    return is_short and PLAIN_NUMBERS.issuperset(map(type, given))


def _spread(layout: Block, what: str, given: Any) -> Operand:
    """`given` with the block's shape and labels."""
    operand = operand_of(given)
    try:
        return fitted(operand, layout.shape, layout.axes)
    except (ValueError, IndexError):
        raise mistake(
            f"{what} has shape {operand.shape}, but {layout.name!r} has shape {layout.shape}. "
            "Give one value for all, or one for each element."
        ) from None


def _without_infinite_limits(forms: Forms, harmless: float) -> Forms:
    """Empty the rows such as `x <= inf`, which always hold."""
    infinite = ~np.isfinite(forms.coefficients)
    if (forms.coefficients[infinite] != harmless).any() or (forms.symbols[infinite] != ONE).any():
        raise mistake("This constraint has an infinite side that nothing can meet.")
    row_of_entry = np.repeat(np.arange(forms.size), forms.lengths)
    emptied = np.isin(row_of_entry, row_of_entry[infinite])
    return forms._replace(coefficients=np.where(emptied, 0.0, forms.coefficients))
