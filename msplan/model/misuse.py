"""What is said when an expression or a comparison stands where Python needs a value."""

import sys
from contextvars import ContextVar
from typing import Any, NoReturn

import numpy as np

from msplan.errors import ModelError, mistake, user_line

NO_VALUE = "An expression has no value until the model is solved"
_ONE_HOT = (
    "To let an outcome choose, use a one-hot random: pick = stage.random('pick', np.eye(n)), and "
    "then pick @ x. To let a decision choose, use binary variables that sum to 1."
)
_last_index: ContextVar[tuple[int, int, int] | None] = ContextVar("last_index", default=None)


class ScalarError(ModelError, TypeError):
    """A scalar expression was used as a sequence. numpy tells scalars by the `TypeError`."""

    def __init__(self, message: str = "") -> None:
        remedy = "This expression is a scalar, so it has no length and no elements. Use it whole."
        super().__init__(message or f"{user_line()}: {remedy}")


def as_index() -> ModelError:
    return mistake(
        f"{NO_VALUE}, so it cannot be an index, a mask, a slice's end or a count. {_ONE_HOT}"
    )


def as_number(*arguments: Any, **options: Any) -> NoReturn:
    raise mistake(
        "A comparison of expressions is a constraint, not a number or a mask: pass it to "
        f"stage.constrain, and several as a list. {_ONE_HOT}"
    )


def as_rounded(*arguments: Any, **options: Any) -> NoReturn:
    raise mistake(
        f"{NO_VALUE}, so int, round, // and % cannot take it. Use a variable with integer=True; "
        "for a random, work the result out on its outcomes."
    )


class NotANumber:
    """The base of what has no value while a model is written, and so cannot be an index."""

    __slots__ = ()

    def __index__(self) -> NoReturn:
        _last_index.set(self._use())
        raise as_index()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        # In `array[x]`, numpy discards the error of `__index__` and comes here next.
        if _last_index.get() == self._use():
            _last_index.set(None)
            raise as_index()
        if dtype not in (None, object):
            self.__float__()
        # scipy.sparse leaves an operator to us only if we turn into one opaque object.
        opaque = np.empty((), object)
        opaque[()] = self
        return opaque

    def __float__(self) -> NoReturn:
        raise mistake(f"{NO_VALUE}. Use ms.exp, ms.sqrt and the like in place of `math`.")

    def __format__(self, style: str) -> str:
        if style:
            raise mistake(f"{NO_VALUE}, so it cannot be formatted as a number. Print a result.")
        return repr(self)

    def _use(self) -> tuple[int, int, int]:
        """This object, and the instruction that called the method that calls this."""
        frame = sys._getframe(2)
        return id(self), id(frame.f_code), frame.f_lasti


def require_plain_index(key: Any) -> None:
    if isinstance(key, NotANumber):
        raise as_index()
    if isinstance(key, slice):
        key = (key.start, key.stop, key.step)
    if isinstance(key, tuple | list):
        for part in key:
            if not isinstance(part, int | str):
                require_plain_index(part)
