"""Array expressions and comparisons, with the manners of numpy arrays."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import wraps
from typing import Any, ClassVar, Literal, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from msplan.errors import mistake
from msplan.model import misuse
from msplan.model.labels import Shape, labels_of_index, resolve_key
from msplan.model.operand import Operand, applied, broadcast, matmul, rearranged
from msplan.model.tape import Op

Sense = Literal["==", "<=", ">="]
Axis = int | tuple[int, ...] | None
PLAIN_NUMBERS = frozenset({bool, int, float, np.int64, np.float64})


class Expression(misuse.NotANumber):
    """An array of functions of one stage's variables, incoming states and randoms.

    It broadcasts, indexes and does arithmetic as a numpy array does, and aligns by its labels.
    Comparing it by `==`, `<=` or `>=` gives a constraint.
    """

    __slots__ = ("_operand",)
    __pandas_priority__ = 5000

    def __init__(self, operand: Operand) -> None:
        self._operand = operand

    @property
    def shape(self) -> Shape:
        """The length of each axis."""
        return self._operand.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return self._operand.size

    @property
    def labels(self) -> tuple[tuple | None, ...]:
        """For each axis its labels, or None."""
        return self._operand.axes

    @property
    def loc(self) -> "_ByLabel":
        """Index by label, also where the labels are whole numbers."""
        return _ByLabel(self)

    @property
    def T(self) -> "Expression":
        """The transpose."""
        return Expression(self._operand.take(self._operand.positions.T, self._operand.axes[::-1]))

    def reshape(self, *shape: Any) -> "Expression":
        """The same elements in another shape, without labels.

        Parameters
        ----------
        *shape : int
            The length of each axis. One may be -1.

        Examples
        --------
        >>> ms.Model(1).stages[0].variable("x", 6).reshape(2, -1).shape
        (2, 3)
        """
        return Expression(rearranged([self._operand], lambda each: each[0].reshape(*shape)))

    def ravel(self) -> "Expression":
        """The elements as one vector, row by row.

        Examples
        --------
        >>> ms.Model(1).stages[0].variable("x", (2, 3)).ravel().shape
        (6,)
        """
        return self.reshape(-1)

    flatten = ravel

    def sum(self, axis: Axis = None) -> "Expression":
        """The sum of the elements.

        Parameters
        ----------
        axis : int, optional
            The axis to sum over. By default, all.

        Examples
        --------
        >>> ms.Model(1).stages[0].variable("x", (2, 3)).sum(axis=0).shape
        (3,)
        """
        return Expression(self._operand.sum(axis))

    def mean(self, axis: Axis = None) -> "Expression":
        """The mean of the elements. It is not a mean over outcomes.

        Parameters
        ----------
        axis : int, optional
            As for `sum`.

        Examples
        --------
        >>> ms.Model(1).stages[0].variable("x", (2, 3)).mean(axis=1).shape
        (2,)
        """
        total = self.sum(axis)
        return total / (self.size / max(total.size, 1))

    def max(self, axis: Axis = None) -> "Expression":
        """The largest element. A convex use becomes linear rows.

        Parameters
        ----------
        axis : int, optional
            As for `sum`.

        Examples
        --------
        >>> (stage,) = ms.Model(1).stages
        >>> stage.minimize(stage.variable("load", 24, lower=0).max())
        """
        return Expression(self._operand.max(axis))

    def min(self, axis: Axis = None) -> "Expression":
        """The smallest element. A concave use becomes linear rows.

        Parameters
        ----------
        axis : int, optional
            As for `sum`.

        Examples
        --------
        >>> (stage,) = ms.Model(1).stages
        >>> stage.maximize(stage.variable("share", 3, upper=1).min())
        """
        return -(-self).max(axis)

    def __getitem__(self, key: Any) -> "Expression":
        shape = self._operand.shape
        if type(key) is int and len(shape) == 1 and 0 <= key < shape[0]:
            return Expression(self._operand.element(key))
        return self._select(key, by_label=False)

    def _select(self, key: Any, *, by_label: bool) -> "Expression":
        misuse.require_plain_index(key)
        key, axes = resolve_key(key, self._operand.axes, by_label=by_label)
        try:
            positions = np.asarray(self._operand.positions[key])
        except (IndexError, TypeError) as error:
            raise mistake(
                f"This index does not fit shape {self.shape}: {error}. Whole numbers are "
                "positions from 0; x.loc[...] takes labels."
            ) from None
        if not positions.ndim:
            return Expression(self._operand.element(int(positions)))
        known = axes is not None and len(axes) == positions.ndim
        return Expression(self._operand.take(positions, axes if known else None))

    def __len__(self) -> int:
        if not self.shape:
            raise misuse.ScalarError
        return self.shape[0]

    def __iter__(self) -> Iterator["Expression"]:
        return (self[position] for position in range(len(self)))

    def __neg__(self) -> "Expression":
        return Expression(self._operand.negated())

    def __pos__(self) -> "Expression":
        return self

    def __abs__(self) -> "Expression":
        return Expression(applied(Op.MAX, self._operand, self._operand.negated()))

    def __add__(self, other: Any) -> "Expression":
        return Expression(self._operand.plus(operand_of(other)))

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Expression":
        return Expression(self._operand.plus(operand_of(other).negated()))

    def __rsub__(self, other: Any) -> "Expression":
        return -self + other

    def __mul__(self, other: Any) -> "Expression":
        if isinstance(other, sparse.spmatrix):
            return self @ other
        return Expression(self._operand.times(operand_of(other)))

    def __rmul__(self, other: Any) -> "Expression":
        return self.__rmatmul__(other) if isinstance(other, sparse.spmatrix) else self * other

    def __truediv__(self, other: Any) -> "Expression":
        divisor = operand_of(other)
        if divisor.numbers is None:
            return self * Expression(divisor) ** -1
        if not divisor.numbers.all():
            raise mistake("This divides by zero. Check the data.")
        inverse = Operand(None, divisor.shape, divisor.axes, numbers=1 / divisor.numbers)
        return Expression(self._operand.times(inverse))

    def __rtruediv__(self, other: Any) -> "Expression":
        return self**-1 * other

    def __pow__(self, exponent: Any) -> "Expression":
        base, power = broadcast(self._operand, operand_of(exponent))
        if power.numbers is None:
            return Expression(applied(Op.EXP, power.times(applied(Op.LOG, base))))
        numbers = power.numbers
        curved = (numbers != 0) & (numbers != 1)
        if curved.size and curved.all():
            return Expression(applied(Op.POWER, base, exponent=numbers.ravel()))
        plain = Expression(base) * (numbers == 1) + (numbers == 0)
        if not curved.any():
            return plain
        powers = applied(Op.POWER, base, exponent=np.where(curved, numbers, 2.0).ravel())
        return plain + Expression(powers) * curved

    def __rpow__(self, base: Any) -> "Expression":
        exponent, given = broadcast(self._operand, operand_of(base))
        if given.numbers is None:
            return Expression(given) ** self
        if (given.numbers <= 0).any():
            raise mistake("Only a positive number can be raised to the power of an expression.")
        return Expression(applied(Op.EXP, exponent.scaled(np.log(given.numbers))))

    def __matmul__(self, other: Any) -> "Expression":
        return Expression(matmul(self._operand, operand_of(other, keep_sparse=True)))

    def __rmatmul__(self, other: Any) -> "Expression":
        return Expression(matmul(operand_of(other, keep_sparse=True), self._operand))

    dot = __matmul__

    def __eq__(self, other: Any) -> "Relation":  # type: ignore[override]
        return Relation((self - other)._operand, "==")

    def __le__(self, other: Any) -> "Relation":
        return Relation((self - other)._operand, "<=")

    def __ge__(self, other: Any) -> "Relation":
        return Relation((self - other)._operand, ">=")

    def __lt__(self, other: Any) -> NoReturn:
        raise mistake(
            "Write <= or >=, because a constraint cannot be strict: expressions compare with <=, "
            ">= and == only. For the built-in max and min, write ms.maximum(a, b) and "
            "ms.minimum(a, b); for an `if`, use a constraint."
        )

    __gt__ = __ne__ = __lt__
    __hash__ = object.__hash__

    def __bool__(self) -> NoReturn:
        raise mistake(
            f"{misuse.NO_VALUE}, so Python's `if` cannot test it. Write a constraint instead."
        )

    __int__ = __round__ = __floor__ = __ceil__ = __trunc__ = misuse.as_rounded
    __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = __divmod__ = misuse.as_rounded

    def __invert__(self, other: Any = None) -> NoReturn:
        raise mistake(
            "Expressions have no ~, &, | or ^. For a power, write **. For binary variables, "
            "write 1 - x, or constraints such as z <= x and z >= x + y - 1."
        )

    __and__ = __rand__ = __or__ = __ror__ = __xor__ = __rxor__ = __invert__

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        raise mistake("An expression cannot be assigned to. Write stage.constrain(x[i] == value).")

    def __repr__(self) -> str:
        stage = self._operand.stage
        return f"<Expression of shape {self.shape} in {stage.title if stage else 'no stage'}>"

    # `numpy_calls.py` sets these, since numpy's functions are built on this class.
    __array_ufunc__: ClassVar[Callable[..., Any]]
    __array_function__: ClassVar[Callable[..., Any]]


@dataclass(frozen=True)
class _ByLabel:
    expression: Expression

    def __getitem__(self, key: Any) -> Expression:
        return self.expression._select(key, by_label=True)


@dataclass(eq=False, repr=False, slots=True)
class Relation(misuse.NotANumber):
    """`difference` (left minus right) against zero, for `stage.constrain`."""

    difference: Operand
    sense: Sense

    def __bool__(self) -> NoReturn:
        raise mistake(
            "A comparison of expressions is neither true nor false, so `if`, `and` and a chain "
            "such as 0 <= x <= 1 cannot use it. Pass each comparison to stage.constrain, or give "
            "lower= and upper=. For a choice, use ms.maximum, ms.minimum or an integer variable."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = misuse.as_number
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __matmul__ = __rmatmul__ = misuse.as_number
    __and__ = __rand__ = __or__ = __ror__ = __invert__ = __float__ = __int__ = misuse.as_number
    __le__ = __ge__ = __lt__ = __gt__ = __iter__ = __abs__ = misuse.as_number
    sum = mean = any = all = astype = __array_ufunc__ = misuse.as_number

    def __repr__(self) -> str:
        return f"<Relation ({self.sense}) of shape {self.difference.shape}>"


def operand_of(value: Any, *, keep_sparse: bool = False) -> Operand:
    if isinstance(value, Expression):
        return value._operand
    if type(value) in PLAIN_NUMBERS and not math.isnan(value):
        return Operand(None, (), (), numbers=np.array(value, float))
    if isinstance(value, Operand):
        return value
    if isinstance(value, Relation):
        misuse.as_number()
    if sparse.issparse(value):
        if keep_sparse:
            return Operand(None, value.shape, numbers=value)
        value = value.toarray()
    if isinstance(value, dict):
        value = pd.Series(value)
    if isinstance(value, list | tuple) and any(isinstance(one, Expression) for one in value):
        return rearranged([operand_of(one) for one in value], np.stack)
    axes = None
    if isinstance(value, pd.Series | pd.DataFrame):
        axes = tuple(map(labels_of_index, value.axes))
    try:
        array = np.asarray(value)
        if array.dtype == object and any(isinstance(one, Expression) for one in array.flat):
            forms = operand_of(list(array.flat))
            return forms.take(forms.positions.reshape(array.shape), axes)
        numbers = np.array(array, float) if array.dtype.kind in "biufO" else None
    except (TypeError, ValueError):
        numbers = None
    if numbers is None or value is None:
        raise mistake(f"Expected numbers or an expression, but got {repr(value)[:80]}.")
    if np.isnan(numbers).any():
        raise mistake("The data here holds a NaN (a missing value). Fill it in or leave it out.")
    return Operand(None, numbers.shape, axes, numbers=numbers)


def _make_pandas_defer_matmul() -> None:
    # pandas honours __pandas_priority__ for every operator but @, where it would drop the labels.
    for table in (pd.Series, pd.DataFrame):

        def product(self: Any, other: Any, original: Any = table.__matmul__) -> Any:
            return NotImplemented if isinstance(other, Expression) else original(self, other)

        def dot(self: Any, other: Any, original: Any = table.dot) -> Any:
            return self @ other if isinstance(other, Expression) else original(self, other)

        table.__matmul__, table.dot = product, wraps(table.dot)(dot)


_make_pandas_defer_matmul()
