"""What numpy's own functions do when they are handed an expression."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from msplan.errors import mistake
from msplan.model import functions, misuse
from msplan.model.expression import Expression, operand_of
from msplan.model.operand import rearranged

# The method to call on the left operand, or else on the right.
_OPERATORS = {
    "add": ("__add__", "__radd__"),
    "subtract": ("__sub__", "__rsub__"),
    "multiply": ("__mul__", "__rmul__"),
    "divide": ("__truediv__", "__rtruediv__"),
    "power": ("__pow__", "__rpow__"),
    "matmul": ("__matmul__", "__rmatmul__"),
    "dot": ("__matmul__", "__rmatmul__"),
    "equal": ("__eq__", "__eq__"),
    "less_equal": ("__le__", "__ge__"),
    "greater_equal": ("__ge__", "__le__"),
    "less": ("__lt__", "__gt__"),
    "greater": ("__gt__", "__lt__"),
    "not_equal": ("__ne__", "__ne__"),
}
_MOVES = {
    *["atleast_1d", "atleast_2d", "broadcast_to", "delete", "diag", "diagonal", "expand_dims"],
    *["flip", "moveaxis", "ravel", "repeat", "reshape", "roll", "squeeze", "swapaxes", "take"],
    *["tile", "transpose", "tril", "triu"],
}
_JOINS = {"column_stack", "hstack", "vstack"}


def _along_axis(x: Expression, axis: int, combine: Callable[[np.ndarray], np.ndarray]) -> Any:
    matrix = combine(np.eye(x.shape[axis]))
    return matrix @ x if axis % x.ndim == 0 else x @ matrix.T


def _cumsum(x: Expression, axis: int | None = None) -> Any:
    x, axis = (x.ravel(), 0) if axis is None else (x, axis)
    return _along_axis(x, axis, lambda identity: identity.cumsum(axis=0))


def _diff(x: Expression, n: int = 1, axis: int = -1) -> Any:
    before = (slice(None),) * (axis % x.ndim)
    for _ in range(n):
        x = x[(*before, slice(1, None))] - x[(*before, slice(None, -1))]
    return x


def _clip(x: Any, a_min: Any = None, a_max: Any = None) -> Any:
    x = x if a_min is None else functions.maximum(x, a_min)
    return x if a_max is None else functions.minimum(x, a_max)


def _norm(x: Expression, ord: Any = None, axis: int | None = None) -> Any:
    is_of_matrix = isinstance(axis, tuple) or (axis is None and x.ndim > 1)
    if ord not in ((None, "fro") if is_of_matrix else (None, 1, 2, np.inf)):
        raise mistake(
            "np.linalg.norm of an expression takes ord=1, 2 or np.inf for vectors, and only the "
            "Frobenius norm for matrices. ms.norm(x, p) runs over all elements."
        )
    return functions.norm_along(x, 2 if ord in (None, "fro") else ord, axis)


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    if isinstance(condition, pd.Series | pd.DataFrame):
        mask = condition.astype(bool)
    else:
        mask = np.asarray(bool(condition) if np.ndim(condition) == 0 else condition, bool)
    picked, rest = operand_of(mask).times(operand_of(chosen)), operand_of(~mask)
    return Expression(picked.plus(rest.times(operand_of(otherwise))))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(functions, name) for name in ("exp", "log", "sin", "cos", "sqrt")},
    **{name: getattr(functions, name) for name in ("maximum", "minimum", "concatenate", "stack")},
    **{name: getattr(Expression, name) for name in ("sum", "mean", "max", "min")},
    "absolute": functions.abs,
    "amax": Expression.max,
    "amin": Expression.min,
    "clip": _clip,
    "cumsum": _cumsum,
    "diff": _diff,
    "interp": lambda x, xp, fp: functions.piecewise(x, xp, fp),
    "ndim": lambda x: x.ndim,
    "negative": lambda x: -x,
    "norm": _norm,
    "outer": lambda left, right: np.ravel(left)[:, None] * np.ravel(right),
    "shape": lambda x: x.shape,
    "size": lambda x: x.size,
    "square": lambda x: x**2,
    "trace": lambda x: np.diagonal(x).sum(),
    "where": _where,
}


def call_ufunc(_: Expression, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    if "out" in options:
        raise mistake("A numpy array cannot hold an expression. Write a = a + x, not a += x.")
    if method != "__call__":
        raise mistake(f"np.{ufunc.__name__}.{method} does not take expressions. Use x.sum(axis).")
    return call_function(_, ufunc, None, inputs, options)


def call_function(_: Expression, function: Any, types: Any, arguments: tuple, options: dict) -> Any:
    name = function.__name__
    if name in _OPERATORS:
        (left, right), (forward, reflected) = arguments, _OPERATORS[name]
        if isinstance(left, Expression):
            return getattr(left, forward)(right)
        return getattr(right, reflected)(left)
    if name in _FUNCTIONS:
        try:
            return _FUNCTIONS[name](*arguments, **options)
        except TypeError:
            given = ", ".join(f"{option}=" for option in options) or "these arguments"
            raise mistake(f"np.{name} of an expression does not take {given}.") from None
    if name in _JOINS:
        parts = [operand_of(part) for part in arguments[0]]
        if name != "hstack" and all(part.shape == (parts[0].size,) for part in parts):
            return functions.stack(parts, axis=int(name == "column_stack"))  # It aligns labels.
        return Expression(rearranged(parts, function))
    if name in _MOVES:
        misuse.require_plain_index([*arguments[1:], *options.values()])
        moved = [operand_of(arguments[0])]
        return Expression(rearranged(moved, lambda at: function(at[0], *arguments[1:], **options)))
    raise mistake(
        f"np.{name} does not take expressions. Write it with + - * / ** @ and ms.exp, log, sqrt, "
        "sin, cos, abs, maximum, minimum, norm, piecewise, sum_squares or quad_form."
    )


Expression.__array_ufunc__ = call_ufunc
Expression.__array_function__ = call_function
