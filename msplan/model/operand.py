"""The arrays behind expressions, and what can be done with them. No user sees these."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.errors import mistake
from msplan.model import forms as affine
from msplan.model.forms import MOST_SHORT_TERMS, ONE, Forms, ShortForm
from msplan.model.labels import Axes, NumberedIndex, Shape, alignment, lasting, require_right_axis
from msplan.model.recorder import Recorder
from msplan.model.tape import Op

_MINUS_ONE = np.array(-1.0)


class Operand:
    """A labelled array of plain numbers, or else of affine forms over one stage's symbols.

    A sum stays a pair of operands until its forms are needed, so that adding n terms one at a
    time costs O(n). A scalar with few terms is worked out as a `ShortForm`.
    """

    __slots__ = ("_addends", "_forms", "_positions", "_shared", "axes", "numbers", "shape", "stage")

    def __init__(
        self,
        stage: Recorder | None,
        shape: Shape,
        axes: Axes | None = None,
        *,
        forms: Forms | ShortForm | None = None,
        numbers: Floats | None = None,
    ) -> None:
        self.stage = stage
        self.shape = shape
        self.axes: Axes = (None,) * len(shape) if axes is None else axes
        self.numbers = numbers
        self._forms = forms
        self._addends: tuple[Operand, ...] = ()
        self._positions: Ints | None = None
        self._shared = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def positions(self) -> Ints:
        if self._positions is None:
            self._positions = np.arange(self.size).reshape(self.shape)
        return self._positions

    @property
    def rows(self) -> Forms | ShortForm:
        """The forms, in whichever of the two layouts is at hand."""
        if self._forms is None:
            if self.numbers is None:
                self._forms, self._addends = self._sum_of_terms(), ()
            elif self.shape:
                self._forms = Forms.of_numbers(self.numbers)
            else:
                self._forms = ShortForm((ONE,), (float(self.numbers),))
        return self._forms

    @property
    def forms(self) -> Forms:
        rows = self.rows
        return rows.forms if isinstance(rows, ShortForm) else rows

    @property
    def short(self) -> ShortForm | None:
        if self.shape:
            return None
        rows = self.rows
        if isinstance(rows, ShortForm):
            return rows
        if len(rows.symbols) > MOST_SHORT_TERMS:
            return None
        return ShortForm(tuple(rows.symbols.tolist()), tuple(rows.coefficients.tolist()))

    def _sum_of_terms(self) -> Forms | ShortForm:
        terms, waiting = [], [self]
        while waiting:
            operand = waiting.pop()
            if operand._addends:
                waiting += operand._addends
            else:
                terms.append(operand)
        short: list[Any] = [None] if self.shape else [term.short for term in terms]
        if not all(short):
            return affine.added([term.forms for term in terms])
        total = affine.added_short(short)
        return total if len(total.symbols) <= MOST_SHORT_TERMS else total.forms

    def like(self, forms: Forms | ShortForm) -> "Operand":
        return Operand(self.stage, self.shape, self.axes, forms=forms)

    def take(self, positions: Ints, axes: Axes | None = None) -> "Operand":
        if self.numbers is not None:
            return Operand(None, positions.shape, axes, numbers=self.numbers.ravel()[positions])
        return Operand(self.stage, positions.shape, axes, forms=self.forms.take(positions.ravel()))

    def element(self, position: int) -> "Operand":
        """One of an expression's elements, by its flat position."""
        pointers, symbols, coefficients = self.forms
        span = slice(*pointers[position : position + 2].tolist())
        if span.stop - span.start > MOST_SHORT_TERMS:
            return self.take(np.array(position))
        row = ShortForm(tuple(symbols[span].tolist()), tuple(coefficients[span].tolist()))
        return Operand(self.stage, (), (), forms=row)

    def plus(self, other: "Operand") -> "Operand":
        addends = broadcast(self, other)
        for addend in addends:
            # A sum that is used twice is worked out, or x = x + x would double the tree each time.
            if addend._shared:
                addend._forms = addend.rows
            addend._shared = True
        total = Operand(stage_of(addends), addends[0].shape, addends[0].axes)
        total._addends = tuple(addends)
        return total

    def scaled(self, factors: Floats) -> "Operand":
        if self.numbers is not None:
            return Operand(None, self.shape, self.axes, numbers=self.numbers * factors)
        if not (np.isfinite(factors).all() if factors.ndim else math.isfinite(factors)):
            raise mistake("A coefficient is infinite. Check the data, and any division by zero.")
        if short := self.short:
            return self.like(short.scaled(float(factors)))
        return self.like(self.forms.scaled(factors.ravel()))

    def negated(self) -> "Operand":
        return self.scaled(_MINUS_ONE)

    def times(self, other: "Operand") -> "Operand":
        is_factor = other.numbers is not None and not other.shape and self.numbers is None
        if is_factor and NumberedIndex not in map(type, self.axes):
            return self.scaled(other.numbers)  # type: ignore[arg-type]
        left, right = broadcast(self, other)
        if left.numbers is not None:
            return right.scaled(left.numbers)
        if right.numbers is not None:
            return left.scaled(right.numbers)
        one, two = left.short, right.short
        is_square = one == two if one and two else left.forms.equals(right.forms)
        if is_square and left.stage is right.stage:
            return applied(Op.POWER, left, exponent=2.0)
        return applied(Op.PRODUCT, left, right)

    def along(self, axis: int | Sequence[int] | None) -> tuple[Forms, int, "Operand"]:
        """The rows in runs along `axis`, the length of a run, and the reduced array's layout."""
        every = range(len(self.shape))
        try:
            chosen = list(every) if axis is None else [every[at] for at in np.atleast_1d(axis)]
        except (IndexError, TypeError):
            raise mistake(f"An expression of shape {self.shape} has no axis {axis!r}.") from None
        kept = [at for at in every if at not in chosen]
        rows = self.forms.take(self.positions.transpose([*kept, *chosen]).ravel())
        shape, axes = (tuple(whole[at] for at in kept) for whole in (self.shape, self.axes))
        return rows, math.prod(self.shape[at] for at in chosen), Operand(self.stage, shape, axes)  # type: ignore[arg-type]

    def sum(self, axis: int | Sequence[int] | None = None) -> "Operand":
        if axis is None:
            whole = self.forms._replace(pointers=self.forms.pointers[[0, -1]])
            return Operand(self.stage, (), forms=whole.merged())
        rows, run, layout = self.along(axis)
        return layout.like(rows.summed(run, layout.size))

    def max(self, axis: int | Sequence[int] | None = None) -> "Operand":
        rows, run, layout = self.along(axis)
        if run == 0:
            raise mistake("An empty expression has no largest or smallest element.")
        return layout.like(rows if run == 1 else stage_of([self]).apply(Op.MAX, rows, run))


def stage_of(operands: Sequence[Operand]) -> Recorder:
    first = None
    for operand in operands:
        if first is None:
            first = operand.stage
        elif operand.stage is not first and operand.stage is not None:
            raise mixed_stages(first, operand.stage)
    assert first is not None
    return first


def mixed_stages(one: Recorder, other: Recorder) -> Exception:
    if one.title == other.title:
        return mistake("This mixes expressions of two models. Declare the variable in this one.")
    return mistake(
        f"This mixes {one.title} with {other.title}, but a stage sees only its own variables. "
        "To pass a value on, declare x = stage.state(name) in both, set x.outgoing in the "
        "earlier stage and read x.incoming in the later."
    )


def applied(op: Op, *arguments: Operand, exponent: Floats | float = 0.0) -> Operand:
    """A function, element by element, of arguments that have one shape."""
    stage, first = stage_of(arguments), arguments[0]
    forms: Forms | ShortForm
    if not all(one.rows.is_finite for one in arguments):
        raise mistake("A function's argument holds an infinite number. Leave that term out.")
    short: list[Any] = [one.short for one in arguments]
    if all(short):
        forms = stage.apply_to_scalars(op, short, exponent)
    else:
        each = [one.forms for one in arguments]
        rows = affine.interleaved(each) if each[1:] else each[0]
        forms = stage.apply(op, rows, len(arguments), exponent)
    return Operand(stage, first.shape, first.axes, forms=forms)


def broadcast(*operands: Operand) -> Sequence[Operand]:
    """The operands with one shape and one set of labels, by numpy's rules after alignment."""
    first = operands[0]
    for operand in operands:
        if operand.shape != first.shape or (operand.shape and any(operand.axes)):
            break
    else:
        return operands
    try:
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    except ValueError:
        for operand in operands[1:]:  # Labels that differ say more than lengths that do.
            list(map(alignment, first.axes[::-1], operand.axes[::-1]))
        shapes = " and ".join(str(operand.shape) for operand in operands)
        raise mistake(
            f"Shapes {shapes} do not fit together. Counting from the last axis, lengths must be "
            "equal or 1; add an axis with x[:, None]."
        ) from None
    axes: list[Any] = [None] * len(shape)
    for operand in sorted(operands, key=lambda operand: operand.stage is None):
        for at in range(-len(operand.shape), 0):
            if axes[at] is None and operand.shape[at] == shape[at]:
                axes[at] = lasting(operand.axes[at])
    return [fitted(operand, shape, tuple(axes)) for operand in operands]


def fitted(operand: Operand, shape: Shape, axes: Axes) -> Operand:
    if operand.shape == shape and operand.axes == axes:
        return operand
    if operand.numbers is not None and not operand.shape:
        return Operand(None, shape, axes, numbers=np.full(shape, operand.numbers))
    positions = operand.positions
    for at in range(-len(operand.shape), 0):
        require_right_axis(operand.axes[at], axes[at], axes)
        if (order := alignment(axes[at], operand.axes[at])) is not None:
            positions = positions.take(order, axis=at)
    return operand.take(np.broadcast_to(positions, shape), axes)


def rearranged(operands: Sequence[Operand], arrange: Callable[[list[Ints]], Ints]) -> Operand:
    """Any numpy function that only moves elements about, or fills in zeros."""
    firsts = np.cumsum([1, *(operand.size for operand in operands)])
    try:
        positions = np.asarray(
            arrange([one.positions + first for one, first in zip(operands, firsts, strict=False)])
        )
    except (ValueError, TypeError) as error:
        raise mistake(f"The shapes do not fit: {error}.") from None
    rows = affine.stacked([Forms.of_numbers(np.zeros(1)), *(one.forms for one in operands)])
    return Operand(stage_of(operands), positions.shape, forms=rows.take(positions.ravel()))


def matmul(left: Operand, right: Operand) -> Operand:
    """`left @ right`. Either may hold a scipy.sparse matrix as its numbers."""
    if not (1 <= len(left.shape) <= 2 and 1 <= len(right.shape) <= 2):
        raise mistake(
            f"@ takes vectors and matrices, not shapes {left.shape} and {right.shape}. "
            "Use * to multiply element by element."
        )
    require_right_axis(right.axes[0], left.axes[-1], left.axes)
    require_right_axis(left.axes[-1], right.axes[0], right.axes)
    order = alignment(left.axes[-1], right.axes[0])
    if left.shape[-1] != right.shape[0]:
        raise mistake(
            f"Shapes {left.shape} and {right.shape} do not fit @: the left's last axis must be "
            "as long as the right's first."
        )
    shape = left.shape[:-1] + right.shape[1:]
    axes = tuple(map(lasting, left.axes[:-1] + right.axes[1:]))
    rows, inner, columns = math.prod(left.shape[:-1]), right.shape[0], math.prod(right.shape[1:])
    order = np.arange(inner) if order is None else order
    if left.numbers is not None:
        matrix = _sparse(left.numbers, (rows, inner))
        forms = right.forms.take(right.positions[order].ravel())
        forms = forms.mapped(_for_each_column(matrix, columns))
    elif right.numbers is not None:
        numbers = right.numbers.tocsr() if sparse.issparse(right.numbers) else right.numbers  # type: ignore[attr-defined]
        matrix = _sparse(numbers[order].T, (columns, inner))
        forms = left.forms.mapped(_for_each_row(matrix, rows, inner))
    else:
        each_left = left.take(left.positions.reshape(rows, inner, 1))
        each_right = right.take(right.positions[order].reshape(1, inner, columns))
        forms = each_left.times(each_right).sum(axis=1).forms
    return Operand(stage_of([left, right]), shape, axes, forms=forms)


def _sparse(numbers: Any, shape: Shape) -> Forms:
    """A matrix's rows. scipy's constructors would take most of a small product's time."""
    if sparse.issparse(numbers):
        matrix = Forms.of_matrix(sparse.csr_array(numbers.reshape(shape), dtype=float))
    else:
        rows, columns = np.nonzero(numbers := numbers.reshape(shape))
        matrix = Forms(rows.searchsorted(np.arange(shape[0] + 1)), columns, numbers[rows, columns])
    if not matrix.is_finite:
        raise mistake("A coefficient is infinite or NaN. Check the data.")
    return matrix


def _for_each_column(matrix: Forms, count: int) -> Forms:
    """`kron(matrix, identity(count))`."""
    if count == 1:
        return matrix
    rows, copies = np.indices((matrix.size, count)).reshape(2, -1)
    spread = matrix.take(rows)
    symbols = spread.symbols.astype(np.int64) * count + copies.repeat(spread.lengths)
    return spread._replace(symbols=symbols)


def _for_each_row(matrix: Forms, count: int, width: int) -> Forms:
    """`kron(identity(count), matrix)`."""
    if count == 1:
        return matrix
    copies, rows = np.indices((count, matrix.size)).reshape(2, -1)
    spread = matrix.take(rows)
    return spread._replace(symbols=spread.symbols + width * copies.repeat(spread.lengths))
