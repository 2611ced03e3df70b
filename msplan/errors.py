"""Everything that msplan raises or warns of on purpose."""

import sys
import warnings
from contextvars import ContextVar
from os.path import basename
from types import FrameType
from typing import Any

_LIBRARIES = ("msplan", "numpy", "pandas", "scipy")


class Error(Exception):
    """The base of msplan's exceptions. The message names the cause and the remedy."""

    exit_code = 2
    stage: Any = None  # Private: a failed solve's program and names, for its LP file.


class InputError(Error):
    """A file, setting or argument cannot be used."""


class ModelError(InputError):
    """A mistake in a model. The message starts with the line that made it."""


class InfeasibleError(Error):
    """No decision meets the constraints."""

    exit_code = 3


class UnboundedError(Error):
    """The objective improves without limit."""

    exit_code = 3


class SolverError(Error):
    """No solver gave an answer that passed the checks."""

    exit_code = 4


class ModelWarning(UserWarning):
    """The work went on, but something about the model or its data needs a look."""


# The name of a problem file while a model is read from it, which has no user's line to show.
SOURCE: ContextVar[str | None] = ContextVar("source", default=None)


def _user_frame() -> tuple[FrameType, int]:
    """The innermost frame that is not msplan's or an array library's, and its stack level."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    return frame, level


def user_line() -> str:
    """Such as `model.py:12`."""
    frame, _ = _user_frame()
    return SOURCE.get() or f"{basename(frame.f_code.co_filename)}:{frame.f_lineno}"  # noqa: PTH119


def mistake(message: str, line: str | None = None) -> ModelError:
    """A `ModelError` at `line`, or else at the user's line that is running now."""
    return ModelError(f"{line or user_line()}: {message}")


def warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=_user_frame()[1])
