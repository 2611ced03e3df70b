"""The worker's side of an actor group: it keeps the actors, and calls them when asked."""

import os
import pickle
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from msplan.deadline import Deadline
from msplan.solvers.threads import using_threads

_GROUPS: dict[str, tuple[Any, dict[int, Any]]] = {}
_DEADLINES: dict[str, Deadline] = {}  # That of each group's latest request.


class Request(NamedTuple):
    """`build` is the pickled builder, sent only once. `arguments` are by actor.

    `seconds` is what was left of the run's time when the request was sent. An actor's solvers
    may use `threads`.
    """

    group: str
    build: bytes | None
    method: Callable[[Any, Any], Any]
    arguments: dict[int, Any]
    seconds: float
    threads: int


def serve(request: Request) -> dict[int, Any]:
    """Each actor's result, or the exception that it raised."""
    with Deadline(request.seconds) as limit:
        limit.grace_ends = 0.0  # The caller has counted any grace in `seconds`.
        _DEADLINES[request.group] = limit
        if request.build is not None:
            _GROUPS[request.group] = pickle.loads(request.build), {}
        return call(*_GROUPS[request.group], request)


def call(build: Any, actors: dict[int, Any], request: Request) -> dict[int, Any]:
    results = {}
    with using_threads(request.threads):
        for number, argument in request.arguments.items():
            try:
                if number not in actors:
                    actors[number] = build(number)
                results[number] = request.method(actors[number], argument)
            except Exception as error:
                results[number] = error
    return results


def dismiss(groups: list[str]) -> None:
    """Forget these groups' actors, and stop any that is still at work."""
    for group in groups:
        _GROUPS.pop(group, None)
        if (running := _DEADLINES.pop(group, None)) is not None:
            running.is_interrupted = True


def one_blas_thread() -> AbstractContextManager:
    """Rounding depends on BLAS's thread count, and on small arrays its threads only cost time."""
    if os.environ.get("OMP_NUM_THREADS") == os.environ.get("OPENBLAS_NUM_THREADS") == "1":
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
