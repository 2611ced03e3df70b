"""The contract for running work in parallel, and the crew of one that needs no set-up.

Work is split into a number of members that depends on the problem alone. A crew decides only where
they run, so results never depend on it.
"""

from collections.abc import Callable, Sequence
from typing import Any, Generic, Protocol, TypeVar

Actor = TypeVar("Actor")


class ActorGroup(Protocol):
    """Objects that stay where they were built, with their solvers' warm starts."""

    def run(
        self, method: str, arguments: Sequence[Any], rejoin: Callable[[int], Any] | None = None
    ) -> list[Any]:
        """`actor.method(argument)` for each member and its argument; the results in order.

        A member that was lost is built anew, and called with `rejoin(its number)` if that is
        given. With fewer arguments than members, the last members rest.
        """
        ...


class Executor(Protocol):
    size: int
    """How many members can work at once."""

    def spawn(self, build: Callable[[int], Any], count: int) -> ActorGroup:
        """`build(0)` to `build(count - 1)`. Builders, arguments and results must pickle."""
        ...


class SerialExecutor:
    """Runs every member in the calling thread."""

    size = 1

    def spawn(self, build: Callable[[int], Any], count: int) -> ActorGroup:
        return _LocalActors([build(number) for number in range(count)])


class _LocalActors(Generic[Actor]):
    def __init__(self, actors: list[Actor]) -> None:
        self._actors = actors

    def run(
        self, method: str, arguments: Sequence[Any], rejoin: Callable[[int], Any] | None = None
    ) -> list[Any]:
        pairs = zip(self._actors, arguments, strict=False)
        return [getattr(actor, method)(argument) for actor, argument in pairs]
