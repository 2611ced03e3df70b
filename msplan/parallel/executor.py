"""The contract for running work in parallel, and the serial executor that needs no set-up.

Work is split among a number of actors that depends on the problem alone. An executor decides only
where they run, so results never depend on it.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

Argument = TypeVar("Argument")
Reply = TypeVar("Reply")


class ActorGroup(Protocol):
    """Objects that stay where they were built, with their solvers' warm starts."""

    def run(
        self,
        method: Callable[[Any, Argument], Reply],
        arguments: Sequence[Argument],
        rejoin: Callable[[int], Argument] | None = None,
    ) -> list[Reply]:
        """`method(actor, argument)` for each actor and its argument; the replies in order.

        An actor that was lost is built anew, and called with `rejoin(its number)` if that is
        given. With fewer arguments than actors, the last actors rest.

        Actors work under the caller's deadline, and their `Stopped` is raised here. A worker that
        does not reply soon after the deadline is abandoned: then this call and every later one
        raise `Stopped`.
        """
        ...


class Executor(Protocol):
    size: int
    """How many actors can work at once."""

    def spawn(self, build: Callable[[int], Any], count: int) -> ActorGroup:
        """`build(0)` to `build(count - 1)`. Builders, arguments and replies must pickle."""
        ...


class SerialExecutor:
    """Runs every actor in the calling thread."""

    size = 1

    def spawn(self, build: Callable[[int], Any], count: int) -> ActorGroup:
        return _LocalActors([build(number) for number in range(count)])


class _LocalActors:
    def __init__(self, actors: list[Any]) -> None:
        self._actors = actors

    def run(
        self,
        method: Callable[[Any, Argument], Reply],
        arguments: Sequence[Argument],
        rejoin: Callable[[int], Argument] | None = None,
    ) -> list[Reply]:
        return list(map(method, self._actors, arguments))
