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
    """e to the power `x`, element by element."""
    return _smooth(Op.EXP, np.exp, x)


def log(x: Any) -> Any:
    """The natural logarithm, element by element."""
    return _smooth(Op.LOG, np.log, x)


def sin(x: Any) -> Any:
    """The sine of radians, element by element."""
    return _smooth(Op.SIN, np.sin, x)


def cos(x: Any) -> Any:
    """The cosine of radians, element by element."""
    return _smooth(Op.COS, np.cos, x)


def sqrt(x: Any) -> Any:
    """The square root, element by element."""
    return _labelled(x) ** 0.5


def abs(x: Any) -> Any:
    """The absolute value, element by element."""
    return _labelled(x).__abs__()


def maximum(first: Any, second: Any, *more: Any) -> Any:
    """The largest of the arguments, element by element."""
    operands = broadcast(*map(operand_of, (first, second, *more)))
    if all(operand.numbers is not None for operand in operands):
        largest = reduce(np.maximum, map(_value, operands))
        return _labelled(Operand(None, operands[0].shape, operands[0].axes, numbers=largest))
    return Expression(applied(Op.MAX, *operands))


def minimum(first: Any, second: Any, *more: Any) -> Any:
    """The smallest of the arguments, element by element."""
    return -maximum(*(operand_of(given).negated() for given in (first, second, *more)))


def sum_squares(x: Any) -> Any:
    """The sum of the squares of all elements."""
    return (_value(x) ** 2).sum()


def norm(x: Any, p: float = 2) -> Any:
    """The `p`-norm of all elements, where `p` is 1, 2 or `np.inf`."""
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
    """The straight lines through `(points[i], values[i])`, at each element of `x`.

    Beyond its ends the curve is flat, as `np.interp`'s is. It becomes linear rows where its use is
    convex. Elsewhere it takes binaries, and then `x` needs finite bounds.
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
    """`x @ matrix @ x`."""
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
    """Join along an existing axis. A scalar counts as a vector of one."""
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
    """Join along a new axis."""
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
