"""A stage's expressions as functions of the first stage's decision, on all outcomes at once.

What depends only on the outcome is worked out once, and what depends only on the decision once
for all outcomes. Every array has the outcomes last, or a single column that they all share.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats, Ints
from msplan.lowering.terms import DataMap, only
from msplan.model.forms import ONE, Forms
from msplan.model.tape import Layer, Op, Tape, reads

CHUNK_ENTRIES = 100_000  # Numbers worked on at once: they stay in the cache.
DENSE_ENTRIES = 400


class FixedMatrix:
    """A fixed matrix with its transpose and its absolute values, dense if that is quicker."""

    def __init__(self, entries: sparse.csr_array) -> None:
        size = entries.shape[0] * entries.shape[1]
        self.entries = entries
        self.plain = entries.toarray() if size <= DENSE_ENTRIES + 8 * entries.nnz else entries
        self.transposed = self.plain.T
        self.sizes = abs(self.plain)
        self.sizes_transposed = self.sizes.T


@dataclass(frozen=True)
class Affine:
    """`offset + shared @ s + scaled @ (coefficients * multipliers) + mixed @ m`.

    `s` is the decision followed by the functions of it alone, and `m` holds the functions of both
    the decision and the outcome. The middle term is the commonest of those, data times variables.
    """

    offset: Floats
    shared: FixedMatrix | None
    scaled: FixedMatrix | None
    mixed: FixedMatrix | None

    def __call__(self, shared: Floats, scaled: tuple[Floats, Floats], mixed: Floats) -> Floats:
        total = self.offset
        if self.shared:
            total = total + self.shared.plain @ shared
        if self.scaled:
            coefficients, multipliers = scaled
            total = total + (self.scaled.plain * multipliers) @ coefficients
        if self.mixed:
            total = total + self.mixed.plain @ mixed
        return total


@dataclass(frozen=True)
class RowLayer:
    """A layer of the tape, whose values go to `slots` among the mixed or the shared ones."""

    layer: Layer
    arguments: Affine
    is_mixed: bool
    slots: Ints

    def arranged(self, arguments: Floats) -> Floats:
        return arguments.reshape(len(self.slots), self.layer.arity, -1)


@dataclass(frozen=True)
class RowFunctions:
    """`multipliers @ [decision, 1]` are what the random `coefficients` multiply."""

    steps: list[RowLayer]
    outputs: Affine
    coefficients: Floats
    multipliers: FixedMatrix
    shared_count: int
    mixed_count: int
    outcomes: int

    @property
    def count(self) -> int:
        return len(self.outputs.offset)

    def __call__(self, point: Floats, inputs: list[Floats] | None = None) -> Floats:
        """As [row, outcome]. Each step's arguments are appended to `inputs`."""
        shared, scaled, mixed = self.blank(point)
        with np.errstate(all="ignore"):
            for step in self.steps:
                arguments = step.arranged(step.arguments(shared, scaled, mixed))
                (mixed if step.is_mixed else shared)[step.slots] = step.layer.apply(arguments)
                if inputs is not None:
                    inputs.append(arguments)
            return np.broadcast_to(self.outputs(shared, scaled, mixed), (self.count, self.outcomes))

    def blank(self, point: Floats) -> tuple[Floats, tuple[Floats, Floats], Floats]:
        """What an `Affine` reads, before any step has run."""
        shared = np.zeros((self.shared_count, 1))
        shared[: len(point), 0] = point
        scaled = self.coefficients, self.multipliers.plain @ np.append(point, 1.0)
        return shared, scaled, np.zeros((self.mixed_count, self.outcomes))

    def largest(self, point: Floats, softness: float = 0.0) -> Floats:
        """The largest row under each outcome, or infinity where one is undefined.

        With `softness` it is the log-sum-exp at that width.
        """
        largest = np.concatenate([_largest(chunk(point), softness) for chunk in self._chunks])
        largest[np.isnan(largest)] = np.inf
        return largest

    @cached_property
    def _chunks(self) -> list["RowFunctions"]:
        height = self.count + sum(len(s.arguments.offset) for s in self.steps if s.is_mixed)
        return [self.on(span) for span in _spans(self.outcomes, height)]

    def on(self, outcomes: Ints | slice) -> "RowFunctions":
        """The same rows on some of the outcomes."""

        def narrowed(affine: Affine) -> Affine:
            return replace(affine, offset=columns_of(affine.offset, outcomes))

        is_span = isinstance(outcomes, slice)
        return replace(
            self,
            steps=[replace(step, arguments=narrowed(step.arguments)) for step in self.steps],
            outputs=narrowed(self.outputs),
            coefficients=self.coefficients[:, outcomes],
            outcomes=len(range(self.outcomes)[outcomes] if is_span else outcomes),  # type: ignore
        )

    def divided(self, units: Floats) -> "RowFunctions":
        """Each row over its unit, or all over a single one."""
        factors, old = 1 / units[:, None], self.outputs
        matrices = (old.shared, old.scaled, old.mixed)
        parts = [
            part and FixedMatrix(sparse.csr_array(part.entries * factors)) for part in matrices
        ]
        return replace(self, outputs=Affine(old.offset * factors, *parts))

    @property
    def undefined(self) -> Bools:
        """The outcomes under which a function of the data alone is not finite."""
        tables = [self.coefficients, self.outputs.offset, *(s.arguments.offset for s in self.steps)]
        undefined = np.zeros(self.outcomes, bool)
        for table in tables:
            undefined |= ~np.isfinite(table).all(axis=0)
        return undefined


@np.errstate(all="ignore")
def _largest(values: Floats, softness: float) -> Floats:
    top = values.max(axis=0)
    if not softness or len(values) == 1:
        return top
    # Exponentials that underflow are many times slower.
    odds = np.exp(np.maximum((values - top) / softness, -50.0))
    return top + softness * np.log(odds.sum(axis=0))


def columns_of(array: Floats, outcomes: Ints | slice) -> Floats:
    if array.shape[-1] == 1:
        return array
    return array[..., outcomes] if isinstance(outcomes, slice) else array.take(outcomes, axis=-1)


def _spans(count: int, height: int) -> Iterator[slice]:
    width = max(CHUNK_ENTRIES // (height + 1), 256)
    return (slice(start, start + width) for start in range(0, count, width))


@dataclass(frozen=True)
class TapeInputs:
    """How a stage's tape is fed. `column[symbol]` is where a symbol is in a decision of `size`
    numbers, or -1. `data` has a row for each outcome, with the values of `data_symbols`."""

    tape: Tape
    column: Ints
    size: int
    data_symbols: Ints
    data: Floats

    def rows(self, forms: sparse.csr_array) -> RowFunctions:
        return _Sorter(self, forms).rows()


class _Sorter:
    """Sorts the symbols that some forms need by what they depend on."""

    def __init__(self, inputs: TapeInputs, forms: sparse.csr_array) -> None:
        tape, self._inputs, self._forms = inputs.tape, inputs, forms
        is_variable = inputs.column >= 0
        self._decided = tape.depends_on(*np.unique(tape.ops[is_variable]))
        self._random = tape.depends_on(Op.RANDOM)
        computed = tape.needed_by(forms) & self._decided & ~is_variable

        products = np.flatnonzero(computed & self._random & (tape.ops == Op.PRODUCT))
        sides = tape.arguments[tape.argument_rows(products)]
        is_plain = is_variable | (np.arange(tape.size) == ONE)
        plain = ~reads(sides, ~is_plain).reshape(-1, 2)
        is_scaled = (plain & ~reads(sides, self._decided).reshape(-1, 2)[:, ::-1]).any(axis=1)
        variable_side = 2 * np.flatnonzero(is_scaled) + plain[is_scaled, 1]
        self._variable_sides, self._data_sides = sides[variable_side], sides[variable_side ^ 1]
        computed[products[is_scaled]] = False

        self._is_shared, self._is_mixed = computed & ~self._random, computed & self._random
        self._slot = inputs.column.copy()
        self._slot[self._is_shared] = inputs.size + np.arange(self._is_shared.sum())
        self._slot[self._is_mixed] = np.arange(self._is_mixed.sum())
        self._shared_count = inputs.size + int(self._is_shared.sum())
        shared = np.flatnonzero(self._is_shared | is_variable)
        picks = (np.ones(len(shared)), (shared, self._slot[shared]))
        self._to_shared = sparse.csr_array(picks, shape=(tape.size, self._shared_count))
        self._scaled = products[is_scaled]

    def rows(self) -> RowFunctions:
        steps = []
        for layer in self._inputs.tape.layers:
            for is_mixed, wanted in ((False, self._is_shared), (True, self._is_mixed)):
                if (kept := wanted[layer.symbols]).any():
                    arguments = layer.arguments[np.repeat(kept, layer.arity)]
                    symbols, exponent = layer.symbols[kept], layer.exponent[kept]
                    part = Layer(layer.op, symbols, layer.arity, arguments, exponent)
                    steps.append(
                        RowLayer(part, self._affine(arguments), is_mixed, self._slot[symbols])
                    )
        sides, outcomes = self._variable_sides, len(self._inputs.data)
        variables = (sides @ self._to_shared)[:, : self._inputs.size]
        return RowFunctions(
            steps,
            self._affine(self._forms),
            self._tabulated(self._data_sides) if len(self._scaled) else np.empty((0, outcomes)),
            FixedMatrix(sparse.hstack([variables, sides[:, [ONE]]], "csr")),
            self._shared_count,
            int(self._is_mixed.sum()),
            outcomes,
        )

    def _affine(self, forms: sparse.csr_array) -> Affine:
        parts = (forms @ self._to_shared, forms[:, self._scaled], forms[:, self._is_mixed])
        offset = self._tabulated(only(forms, ~self._decided))
        return Affine(offset, *(FixedMatrix(part) if part.nnz else None for part in parts))

    def _tabulated(self, forms: sparse.csr_array) -> Floats:
        inputs = self._inputs
        evaluate = DataMap.of(inputs.tape, Forms.of_matrix(forms), inputs.data_symbols)
        data = inputs.data if reads(forms, self._random).any() else inputs.data[:1]
        table = np.empty((forms.shape[0], len(data)))
        for span in _spans(len(data), evaluate.tape.size):
            table[:, span] = evaluate(data[span]).T
        return table
