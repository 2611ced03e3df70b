"""One deadline for all the work of a run: its time limit, and Ctrl-C.

`train` sets the deadline. Every solve and every long loop calls `check`, which raises `Stopped`,
and a library's solve is given the time that remains. A method catches `Stopped`, and returns the
best that it has found. Outside a run there is no deadline, and these functions do nothing.
"""

import logging
import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter
from typing import TypeVar

GRACE_SECONDS = 1.0
_REPORT_SECONDS = 3.0

Item = TypeVar("Item")


class Stopped(Exception):
    """The deadline has passed. `reason` is the run's status: "time_limit" or "interrupted"."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


class Deadline:
    """A clock that starts now, with a limit in seconds. `with` makes it the current deadline."""

    def __init__(self, seconds: float | None = None) -> None:
        self.seconds = math.inf if seconds is None else seconds
        self.is_interrupted = False
        self.started = perf_counter()
        self.grace_ends = GRACE_SECONDS  # So that a short limit still gives a first iteration.

    def __enter__(self) -> "Deadline":
        self._token = _current.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _current.reset(self._token)

    @property
    def elapsed(self) -> float:
        return perf_counter() - self.started

    @property
    def reason(self) -> str | None:
        """Why the run must stop, if it must."""
        if self.is_interrupted:
            return "interrupted"
        return "time_limit" if self.elapsed >= self.seconds else None


_current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


def current() -> Deadline | None:
    return _current.get()


def remaining() -> float:
    """The seconds left: at least 0, and infinite with no limit."""
    if (deadline := _current.get()) is None:
        return math.inf
    limit = 0.0 if deadline.is_interrupted else deadline.seconds
    return max(max(limit, deadline.grace_ends) - deadline.elapsed, 0.0)


def check() -> None:
    if not remaining():
        deadline = _current.get()
        assert deadline is not None
        raise Stopped(deadline.reason or "time_limit")


def watched(items: Collection[Item], work: str) -> Iterator[Item]:
    """The items of a long loop, with the deadline checked for each and progress logged at times."""
    due = perf_counter() + _REPORT_SECONDS
    for done, item in enumerate(items):
        check()
        if perf_counter() >= due:
            logging.getLogger("msplan").info("%s: %s of %s.", work, f"{done:,}", f"{len(items):,}")
            due = perf_counter() + _REPORT_SECONDS
        yield item


@contextmanager
def grace(seconds: float = GRACE_SECONDS) -> Iterator[None]:
    """Allow this long past the deadline, for the solves that turn a stopped run into a result."""
    deadline = _current.get() or Deadline()
    before, deadline.grace_ends = deadline.grace_ends, deadline.elapsed + seconds
    try:
        yield
    finally:
        deadline.grace_ends = before


@contextmanager
def paused() -> Iterator[None]:
    """Stop the clock for work that is done once for each machine, and is no part of the run."""
    deadline, before = _current.get() or Deadline(), perf_counter()
    try:
        yield
    finally:
        deadline.started += perf_counter() - before
