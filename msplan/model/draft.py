"""A stage while it is being written, and the step that turns it into a definition."""

import math
import zlib
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from msplan.arrays import Floats
from msplan.errors import mistake, user_line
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
from msplan.model.expression import Expression, operand_of
from msplan.model.forms import ONE, Forms, stacked
from msplan.model.labels import Axes, Labels, Shape
from msplan.model.operand import Operand, fitted, mixed_stages
from msplan.model.recorder import Recorder
from msplan.model.risk import Measure
from msplan.model.state import State
from msplan.model.tape import Op
from msplan.random_streams import Stream, generator
from msplan.scenarios.outcomes import as_sampler, check_outcome_count, listed
from msplan.validation import whole_number

DEFAULT_SAMPLES = 100


@dataclass(frozen=True)
class Bounds:
    numbers: dict[str, Floats]
    limits: dict[Literal["lower", "upper"], Operand]


class Draft:
    def __init__(self, title: str) -> None:
        self.title = title
        self.recorder = Recorder(title)
        self.states: dict[str, State] = {}
        self.incoming: list[Incoming] = []
        self.cost = Forms.of_numbers(np.zeros(1))
        self.cost_line = ""
        self.sign = 0
        self.risk: Measure | None = None
        self._lines: dict[tuple[str, str], str] = {}
        self._variables: list[tuple[Variable, dict[str, Floats]]] = []
        self._randoms: list[tuple[Random, Expression]] = []
        self._samples: int | None = None
        self._rows: list[tuple[Rows, Forms]] = []
        self._row_count = 0

    def claim(self, name: Any, kind: str = "symbol") -> None:
        if not isinstance(name, str) or not name.strip():
            raise mistake(f"A name is a string such as 'volume', not {name!r:.60}.")
        if (kind, name) in self._lines:
            raise mistake(
                f"{self.title.capitalize()} already has {name!r}, from {self._lines[kind, name]}. "
                "Choose another name, or declare them all at once as an array."
            )
        self._lines[kind, name] = user_line()

    def layout(self, name: str, shape: Shape, axes: Axes) -> Block:
        return Block(name, shape, axes, 0, self._lines["symbol", name])

    def own(self, operand: Operand, *, finite: bool = False) -> Forms:
        if operand.stage is not None and operand.stage is not self.recorder:
            raise mixed_stages(self.recorder, operand.stage)
        if finite and not np.isfinite(operand.forms.coefficients).all():
            raise mistake("This expression holds an infinite number. Check the data.")
        return operand.forms

    def numbers(self, layout: Block, what: str, given: Any, *, finite: bool = False) -> Floats:
        numbers = _spread(layout, what, given).numbers
        if numbers is None or (finite and not np.isfinite(numbers).all()):
            raise mistake(f"{what} of {layout.name!r} must be finite numbers.")
        return numbers.ravel()

    def read_bounds(
        self, layout: Block, lower: Any, upper: Any, integer: Any, start: Any
    ) -> Bounds:
        bounds = Bounds({"integer": self.numbers(layout, "integer", integer)}, {})
        if start is not None:
            bounds.numbers["start"] = self.numbers(layout, "start", start, finite=True)
        sides: Any = (("lower", lower, -np.inf), ("upper", upper, np.inf))
        for side, given, free in sides:
            bound = _spread(layout, side, free if given is None else given)
            if bound.numbers is None:
                self.own(bound, finite=True)
                bounds.limits[side] = bound
                bound = _spread(layout, side, free)
            bounds.numbers[side] = np.ravel(bound.numbers)  # type: ignore[arg-type]
        low, high = bounds.numbers["lower"], bounds.numbers["upper"]
        for at in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))[:1]:
            raise mistake(
                f"{layout.element_names()[at]} has lower={low[at]:g} and upper={high[at]:g}, "
                "which no value meets."
            )
        return bounds

    def add_variable(self, layout: Block, bounds: Bounds, *, is_state: bool) -> Expression:
        block, variable = self._add_inputs(Op.VARIABLE, layout, Variable, is_state=is_state)
        self._variables.append((block, bounds.numbers))
        for side, limit in bounds.limits.items():
            if self.recorder.may_be_decided(limit.forms):
                excess = variable._operand.plus(limit.negated())
                self.add_rows(Constraint, None, excess, sense=">=" if side == "lower" else "<=")
            else:
                self._append_rows(Limit, layout.name, limit, limit.forms, side=side)
        return variable

    def add_incoming(self, layout: Block, initial: Floats | None) -> Expression:
        block, incoming = self._add_inputs(Op.INCOMING, layout, Incoming, initial=initial)
        self.incoming.append(block)
        return incoming

    def add_random(self, name: str, outcomes: Any, probabilities: Any, samples: Any) -> Expression:
        sampler = as_sampler(name, outcomes)
        if sampler is None:
            if samples is not None:
                raise mistake(f"{name!r} lists its outcomes, so it takes no samples=.")
            source: Any = listed(name, outcomes, probabilities)
            values, probabilities = source.values.reshape(len(source), -1), source.probabilities
        else:
            if probabilities is not None:
                raise mistake(f"{name!r} is sampled, so it takes samples= and no probabilities.")
            self._agree_on_samples(samples)
            source, values, probabilities = sampler, np.empty((0, 0)), np.empty(0)
        axes = tuple(labels and Labels(labels) for labels in source.labels)
        block, random = self._add_inputs(
            Op.RANDOM,
            self.layout(name, source.shape, axes),
            Random,
            values=values,
            probabilities=probabilities,
            is_sampled=sampler is not None,
            sampler=sampler,
        )
        self._randoms.append((block, random))
        check_outcome_count(self._outcome_count(), f"{self.title} with its randoms combined")
        return random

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

    def _add_inputs(self, op: Op, layout: Block, kind: Any, **more: Any) -> tuple[Any, Expression]:
        block = kind(
            layout.name, layout.shape, layout.axes, self.recorder.size, layout.line, **more
        )
        forms = self.recorder.add_inputs(op, layout.size)
        return block, Expression(Operand(self.recorder, layout.shape, layout.axes, forms=forms))

    def add_rows(self, block: type[Rows], name: str | None, rows: Operand, **more: Any) -> None:
        sense = more.get("sense")
        forms = self.own(rows, finite=sense in (None, "=="))
        if not np.isfinite(forms.coefficients).all():
            forms = _without_infinite_limits(forms, -np.inf if sense == "<=" else np.inf)
        if name is not None:
            self.claim(name, "observation" if block is Observation else "row")
        self._append_rows(block, name or "", rows, forms, **more)

    def _append_rows(self, block: Any, name: str, like: Operand, forms: Forms, **more: Any) -> None:
        rows = block(name, like.shape, like.axes, self._row_count, user_line(), **more)
        self._rows.append((rows, forms))
        self._row_count += forms.size

    def describe(self) -> str:
        counts = {
            "variables": sum(block.size for block, _ in self._variables if not block.is_state),
            "states": sum(math.prod(state.shape) for state in self.states.values()),
            "constraints": sum(rows.size for rows, _ in self._rows if type(rows) is Constraint),
            "outcomes": self._outcome_count(),
        }
        return ", ".join(f"{n:,} {word[:-1] if n == 1 else word}" for word, n in counts.items())

    def finish(self, risk: Measure, seed: tuple[int, ...]) -> StageDefinition:
        tape = self.recorder.tape()
        defaults = {"lower": -np.inf, "upper": np.inf, "integer": False, "start": np.nan}
        by_symbol: Any = {name: np.full(tape.size, value) for name, value in defaults.items()}
        for block, numbers in self._variables:
            for name, values in numbers.items():
                by_symbol[name][block.span] = values
        declared = {name: at for at, (kind, name) in enumerate(self._lines) if kind == "symbol"}

        def blocks(kind: Any) -> Any:
            return tuple(rows for rows, _ in self._rows if type(rows) is kind)

        return StageDefinition(
            title=self.title,
            tape=tape,
            **by_symbol,
            variables=tuple(
                sorted((v for v, _ in self._variables), key=lambda v: declared[v.name])
            ),
            incoming=tuple(self.incoming),
            randoms=tuple(self._with_sample(block, seed) for block, _ in self._randoms),
            cost=self.cost.matrix(tape.size),
            cost_line=self.cost_line,
            rows=stacked([forms for _, forms in self._rows]).matrix(tape.size),
            constraints=blocks(Constraint),
            limits=blocks(Limit),
            reliabilities=blocks(Reliability),
            observations=blocks(Observation),
            risk=self.risk or risk,
        )

    def _with_sample(self, random: Random, seed: tuple[int, ...]) -> Random:
        if random.sampler is None:
            return random
        count = self._samples or DEFAULT_SAMPLES
        rng = generator(seed[0], Stream.TRAINING_SAMPLE, seed[1], zlib.crc32(random.name.encode()))
        values = random.sampler.draw(rng, count).reshape(count, -1)
        return replace(random, values=values, probabilities=np.full(count, 1 / count))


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
