"""Actors spread over hosts. A host that is lost hands its actors on to the others."""

import io
import logging
import math
import uuid
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, Protocol

import cloudpickle

from msplan import deadline
from msplan.errors import InputError
from msplan.parallel.actors import Request, call
from msplan.scenarios.outcomes import Sampler

_POLL_SECONDS = 0.05  # How often a wait for a reply looks at the deadline.
_PATIENCE_SECONDS = 0.3  # Past the deadline, for a worker to stop by itself and reply.
_logger = logging.getLogger("msplan")


class Lost(Exception):
    """The host has gone, and its actors with it."""


class Host(Protocol):
    """A process that keeps actors, and serves one request at a time."""

    def send(self, request: Request) -> None: ...

    def receive(self, seconds: float) -> dict[int, Any] | None:
        """The reply, or None if it does not come within `seconds`. Raises `Lost`."""
        ...

    def abandon(self) -> None:
        """Give up the request that was sent. Its reply is never received."""
        ...


class Here:
    """This process. It works when asked for its reply, so the others have started by then."""

    def __init__(self, build: Callable[[int], Any]) -> None:
        self._build = build
        self._actors: dict[int, Any] = {}

    def send(self, request: Request) -> None:
        self._request = request

    def receive(self, seconds: float) -> dict[int, Any]:
        return call(self._build, self._actors, self._request)

    def abandon(self) -> None:
        """Nothing is under way until the reply is asked for."""


class RemoteActors:
    """An actor group whose actors may be in other processes.

    `find_hosts` lists the remote hosts that are alive. `works_here`: this process is one too.
    Each actor may use `threads`.
    """

    def __init__(
        self,
        build: Callable[[int], Any],
        count: int,
        find_hosts: Callable[[], Sequence[Host]],
        *,
        works_here: bool,
        threads: int = 1,
    ) -> None:
        self.name = uuid.uuid4().hex
        self._here = Here(build)
        self._find_hosts = find_hosts
        self._works_here = works_here
        self._threads = threads
        self._lost: set[Host] = set()
        self._stopped: deadline.Stopped | None = None
        hosts = self._alive()
        self._host_of = [hosts[number % len(hosts)] for number in range(count)]
        self._packed_builder = _packed(build) if set(self._host_of) != {self._here} else b""
        self._informed: set[Host] = {self._here}

    def _alive(self) -> list[Host]:
        remote = [host for host in self._find_hosts() if host not in self._lost]
        return [self._here, *remote] if self._works_here or not remote else remote

    def run(
        self,
        method: Callable[[Any, Any], Any],
        arguments: Sequence[Any],
        rejoin: Callable[[int], Any] | None = None,
    ) -> list[Any]:
        if self._stopped is not None:
            raise self._stopped
        waiting = dict(enumerate(arguments))
        results: dict[int, Any] = {}
        while waiting:
            results |= self._ask(method, waiting)
            waiting = {
                n: rejoin(n) if rejoin else x for n, x in waiting.items() if n not in results
            }
            self._move_orphans()
        ordered = [results[number] for number in range(len(arguments))]
        for result in ordered:
            if isinstance(result, deadline.Stopped):
                deadline.check()  # A worker knows that its time is up, but not why.
            if isinstance(result, Exception):
                raise result
        return ordered

    def _ask(self, method: Callable[[Any, Any], Any], arguments: dict[int, Any]) -> dict[int, Any]:
        by_host: dict[Host, dict[int, Any]] = {}
        for number, argument in arguments.items():
            by_host.setdefault(self._host_of[number], {})[number] = argument
        for host, share in by_host.items():
            build = None if host in self._informed else self._packed_builder
            self._informed.add(host)
            host.send(Request(self.name, build, method, share, deadline.remaining(), self._threads))
        return self._collect(sorted(by_host, key=lambda host: host is not self._here))

    def _collect(self, busy: list[Host]) -> dict[int, Any]:
        results: dict[int, Any] = {}
        patience_ends = math.inf
        while busy:
            try:
                reply = busy[0].receive(_POLL_SECONDS)
            except Lost:
                self._lost.add(busy.pop(0))
                _logger.info("A worker was lost. The others take over its work.")
                continue
            if reply is not None:
                results |= reply
                busy.pop(0)
                continue
            try:
                deadline.check()
            except deadline.Stopped as stop:
                patience_ends = min(patience_ends, perf_counter() + _PATIENCE_SECONDS)
                if perf_counter() >= patience_ends:
                    self._stopped = stop
                    for host in busy:
                        host.abandon()
                    raise
        return results

    def _move_orphans(self) -> None:
        orphans = [number for number, host in enumerate(self._host_of) if host in self._lost]
        hosts = self._alive() if orphans else []
        for number in orphans:
            self._host_of[number] = min(hosts, key=self._host_of.count)


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # All draws are made here, so a user's draw function need not travel.
        return (type(None), ()) if isinstance(value, Sampler) else super().reducer_override(value)


def _packed(build: Callable[[int], Any]) -> bytes:
    packed = io.BytesIO()
    try:
        _Packer(packed).dump(build)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to a worker: {error}. Keep open files and the like out of "
            "node data and risk measures, or use one worker."
        ) from None
    return packed.getvalue()
