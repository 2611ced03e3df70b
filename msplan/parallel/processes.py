"""Workers on this machine: child processes that are spoken to through their pipes.

Unlike `multiprocessing`, this never runs the user's script again, so it needs no main guard; and a
worker ends by itself when its parent does.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

from msplan.parallel.actors import Request, serve
from msplan.parallel.remote import Lost, RemoteActors

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_START = "from msplan.parallel.processes import work; work()"


class LocalExecutor:
    """This process is one of the `size` workers."""

    def __init__(self, size: int) -> None:
        self.size = size
        # Started now, they load their libraries while this process prepares their work.
        self._children = [_Child() for _ in range(min(size, os.cpu_count() or 1) - 1)]

    def spawn(self, build: Callable[[int], Any], count: int) -> RemoteActors:
        while len(self._children) < min(self.size, count) - 1:
            self._children.append(_Child())
        return RemoteActors(build, count, lambda: self._children, works_here=True)

    def close(self) -> None:
        for child in self._children:
            child.end()


class _Child:
    def __init__(self) -> None:
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,  # Ctrl-C is for the parent, which ends the iteration first.
        )

    def send(self, request: Request) -> None:
        with suppress(OSError):  # The reply will show that it has gone.
            pickle.dump(request, self._process.stdin, pickle.HIGHEST_PROTOCOL)
            self._process.stdin.flush()

    def receive(self) -> dict[int, Any]:
        try:
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise Lost from None

    def end(self) -> None:
        self._process.kill()
        with suppress(OSError), self._process:
            pass


def work() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a solver prints must not land among the replies.
    import_module("msplan.methods.sddp.worker")
    with suppress(EOFError, BrokenPipeError):
        while True:
            pickle.dump(serve(pickle.load(sys.stdin.buffer)), replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
