"""Functions of expressions. Given plain numbers, each returns plain numbers."""

from collections.abc import Callable, Iterable
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from msplan.arrays import Floats
from msplan.errors import mistake
from msplan.model.expression import Expression, operand_of
from msplan.model.labels import Labels, lasting
from msplan.model.operand import Operand, applied, broadcast, fitted, rearranged, stage_of
from msplan.model.tape import Op
from msplan.validation import brief


def _value(given: Any) -> Any:
    operand = operand_of(given)
    return Expression(operand) if operand.numbers is None else operand.numbers


def _labelled(given: Any) -> Any:
    """As `_value`, but numbers keep their labels, by which they may yet be aligned."""
    operand = operand_of(given)
    if operand.numbers is None or not any(operand.axes) or len(operand.shape) > 2:
        return _value(operand)
    table = pd.Series if len(operand.shape) == 1 else pd.DataFrame
    return table(operand.numbers, *(labels and list(labels) for labels in operand.axes))


def _smooth(op: Op, of_numbers: Callable[[Any], Any], given: Any) -> Any:
    operand = operand_of(given)
    return Expression(applied(op, operand)) if operand.numbers is None else of_numbers(given)


def exp(x: Any) -> Any:
    """e to the power `x`, element by element. It is convex.

    Parameters
    ----------
    x : Expression or array_like
        The exponent.

    Examples
    --------
    >>> (stage,) = ms.Model(1).stages
    >>> x = stage.variable("x")
    >>> stage.minimize(ms.exp(x) - 2 * x)
    """
    return _smooth(Op.EXP, np.exp, x)


def log(x: Any) -> Any:
    """The natural logarithm, element by element. It is concave.

    Parameters
    ----------
    x : Expression or array_like
        Positive values.

    Examples
    --------
    >>> (stage,) = ms.Model(1).stages
    >>> spent = stage.variable("spent", lower=0, upper=100)
    >>> stage.maximize(ms.log(spent))
    """
    return _smooth(Op.LOG, np.log, x)


def sin(x: Any) -> Any:
    """The sine, element by element. Of a decision, it makes the stage nonconvex.

    Parameters
    ----------
    x : Expression or array_like
        Angles in radians.

    Examples
    --------
    >>> print(ms.sin(np.pi / 2))
    1.0
    """
    return _smooth(Op.SIN, np.sin, x)


def cos(x: Any) -> Any:
    """The cosine, element by element. Of a decision, it makes the stage nonconvex.

    Parameters
    ----------
    x : Expression or array_like
        Angles in radians.

    Examples
    --------
    >>> print(ms.cos(np.pi))
    -1.0
    """
    return _smooth(Op.COS, np.cos, x)


def sqrt(x: Any) -> Any:
    """The square root, element by element. It is concave.

    Parameters
    ----------
    x : Expression or array_like
        Values that are at least 0.

    Examples
    --------
    >>> print(ms.sqrt([4, 9]))
    [2. 3.]
    """
    return _labelled(x) ** 0.5


def abs(x: Any) -> Any:
    """The absolute value, element by element. A convex use becomes linear rows.

    Parameters
    ----------
    x : Expression or array_like
        Any values.

    Examples
    --------
    >>> (stage,) = ms.Model(1).stages
    >>> stage.minimize(ms.abs(stage.variable("output") - 50))
    """
    return _labelled(x).__abs__()


def maximum(first: Any, second: Any, *more: Any) -> Any:
    """The largest of the arguments, element by element. A convex use becomes linear rows.

    Parameters
    ----------
    first, second, *more : Expression or array_like
        Values that broadcast to one shape.

    Examples
    --------
    >>> print(ms.maximum([-2, 3], 0))
    [0. 3.]
    """
    operands = broadcast(*map(operand_of, (first, second, *more)))
    if all(operand.numbers is not None for operand in operands):
        largest = reduce(np.maximum, map(_value, operands))
        return _labelled(Operand(None, operands[0].shape, operands[0].axes, numbers=largest))
    return Expression(applied(Op.MAX, *operands))


def minimum(first: Any, second: Any, *more: Any) -> Any:
    """The smallest of the arguments, element by element. A concave use becomes linear rows.

    Parameters
    ----------
    first, second, *more : Expression or array_like
        Values that broadcast to one shape.

    Examples
    --------
    >>> (stage,) = ms.Model(1).stages
    >>> stock, demand = stage.variable("stock", lower=0), stage.random("demand", [2, 4])
    >>> stage.maximize(5 * ms.minimum(stock, demand) - stock)
    """
    return -maximum(*(operand_of(given).negated() for given in (first, second, *more)))


def sum_squares(x: Any) -> Any:
    """The sum of the squares of all elements.

    Parameters
    ----------
    x : Expression or array_like
        Of any shape.

    Examples
    --------
    >>> print(ms.sum_squares([3, 4]))
    25.0
    """
    return (_value(x) ** 2).sum()


def norm(x: Any, p: float = 2) -> Any:
    """The `p`-norm of all elements.

    Parameters
    ----------
    x : Expression or array_like
        Of any shape.
    p : {1, 2, np.inf}
        The sum of the absolute values, the Euclidean length, or the largest absolute value.

    Examples
    --------
    >>> print(ms.norm([3, -4]), ms.norm([3, -4], 1))
    5.0 7.0
    """
    if not isinstance(p, Real) or p not in (1, 2, np.inf):
        raise mistake(f"norm takes p=1, p=2 or p=np.inf, not {brief(p)}.")
    return norm_along(_value(x), p, None)


def norm_along(x: Any, p: Any, axis: Any) -> Any:
    total = x.sum(axis)
    if not x.size:
        return total
    if p == 2 and x.size > total.size:
        return (x**2).sum(axis) ** 0.5
    return x.__abs__().sum(axis) if p == 1 else x.__abs__().max(axis)


def piecewise(x: Any, points: Any, values: Any) -> Any:
    """The piecewise-linear curve through `(points[i], values[i])`, at each element of `x`.

    Beyond its ends the curve is flat, as `np.interp`'s is. It becomes linear rows where its use is
    convex. Elsewhere it takes binaries, and then `x` needs finite bounds.

    Parameters
    ----------
    x : Expression or array_like
        Where to evaluate the curve.
    points : array_like
        Two or more increasing numbers.
    values : array_like
        The curve's value at each point.

    Examples
    --------
    >>> print(ms.piecewise([5, 15], [0, 10, 20], [0, 4, 18]))
    [ 2. 11.]
    """
    points, values = _breakpoints(points, values)
    operand = operand_of(x)
    if operand.numbers is not None:
        numbers = np.asarray(np.interp(operand.numbers, points, values))
        return _labelled(Operand(None, operand.shape, operand.axes, numbers=numbers))
    recorder = stage_of([operand])
    if recorder.may_be_decided(operand.rows):
        return recorder.draft.add_curve(operand, points, values)
    widths = np.diff(points)
    filled = minimum(maximum(Expression(operand)[..., None] - points[:-1], 0), widths)
    return values[0] + (filled * (np.diff(values) / widths)).sum(axis=-1)


def _breakpoints(points: Any, values: Any) -> tuple[Floats, Floats]:
    points, values = (operand_of(given).numbers for given in (points, values))
    if points is None or values is None:
        raise mistake("The points and values of a piecewise-linear curve must be plain numbers.")
    if points.ndim != 1 or points.shape != values.shape or len(points) < 2:
        raise mistake(
            "A piecewise-linear curve needs two or more points, and one value for each, not "
            f"shapes {points.shape} and {values.shape}."
        )
    if not (np.isfinite([points, values]).all() and (np.diff(points) > 0).all()):
        raise mistake(
            "A piecewise-linear curve needs finite numbers, and each point above the one before. "
            "For a jump, use a binary variable."
        )
    return points, values


def quad_form(x: Any, matrix: Any) -> Any:
    """The quadratic form `x @ matrix @ x`.

    Parameters
    ----------
    x : Expression or array_like
        A vector.
    matrix : array_like
        A square matrix, dense or sparse. If it is positive semidefinite, the form is convex.

    Examples
    --------
    >>> print(ms.quad_form([1, 2], [[2, 0], [0, 1]]))
    6.0
    """
    vector, square = operand_of(x), operand_of(matrix, keep_sparse=True)
    if len(vector.shape) != 1 or square.shape != vector.shape * 2:
        raise mistake(
            "quad_form takes a vector and a square matrix of its length, not shapes "
            f"{vector.shape} and {square.shape}."
        )
    x = _value(vector)
    if square.numbers is None or vector.numbers is not None:
        return x @ (_value(square) @ x)
    if sparse.issparse(square.numbers):
        return x @ (matrix @ x)
    numbers = _value(fitted(square, square.shape, vector.axes * 2))
    if np.count_nonzero(numbers) == np.count_nonzero(numbers.diagonal()):
        return numbers.diagonal() @ x**2
    # As signed squares, so that composition rules can see when the form is convex.
    weights, directions = np.linalg.eigh((numbers + numbers.T) / 2)
    kept = np.abs(weights) > len(weights) * np.finfo(float).eps * np.abs(weights).max()
    return weights[kept] @ (directions.T[kept] @ x) ** 2


def concatenate(parts: Iterable[Any], axis: int = 0) -> Any:
    """Join arrays along an existing axis.

    Parameters
    ----------
    parts : iterable of Expression or array_like
        The arrays. A scalar counts as a vector of one.
    axis : int
        The axis to join along. It loses its labels.

    Examples
    --------
    >>> (stage,) = ms.Model(1).stages
    >>> ms.concatenate([stage.variable("x", 3), 0]).shape
    (4,)
    """
    operands = [operand_of(part) for part in parts]
    operands = [one if one.shape else one.take(one.positions[None]) for one in operands]
    if all(operand.numbers is not None for operand in operands):
        return np.concatenate([_value(operand) for operand in operands], axis)
    joined = rearranged(operands, lambda each: np.concatenate(each, axis))
    axis %= len(joined.shape)
    axes = list(_first_labels(operands))
    operands = [fitted(one, one.shape, (*axes[:axis], None, *axes[axis + 1 :])) for one in operands]
    joined = rearranged(operands, lambda each: np.concatenate(each, axis))
    axes[axis] = None
    return Expression(Operand(joined.stage, joined.shape, tuple(axes), forms=joined.forms))


def stack(parts: Iterable[Any], axis: int = 0) -> Any:
    """Join arrays along a new axis.

    Parameters
    ----------
    parts : iterable of Expression or array_like
        Arrays that broadcast to one shape.
    axis : int
        The place of the new axis.

    Examples
    --------
    >>> (stage,) = ms.Model(1).stages
    >>> ms.stack([stage.variable("x", 3), [1, 2, 3]]).shape
    (2, 3)
    """
    operands = broadcast(*map(operand_of, parts))
    if all(operand.numbers is not None for operand in operands):
        return np.stack([_value(operand) for operand in operands], axis)
    joined = rearranged(operands, lambda each: np.stack(each, axis))
    axes = list(operands[0].axes)
    axes.insert(axis % len(joined.shape), None)
    return Expression(Operand(joined.stage, joined.shape, tuple(axes), forms=joined.forms))


def _first_labels(operands: list[Operand]) -> Iterable[Labels | None]:
    for each in zip(*(operand.axes for operand in operands), strict=True):
        yield next(filter(None, map(lasting, each)), None)
