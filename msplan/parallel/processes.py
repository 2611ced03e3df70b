"""Workers on this machine: child processes that are spoken to through their pipes.

Unlike `multiprocessing`, this never runs the user's script again, so it needs no main guard; and a
worker ends by itself when its parent does.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from importlib import import_module
from typing import Any

from msplan.parallel.actors import Request, serve
from msplan.parallel.remote import Lost, RemoteActors

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_START = "from msplan.parallel.processes import work; work()"
_WRITE_SECONDS = 0.01  # A worker that takes longer to read its request is still starting.


class LocalExecutor:
    """This process is one of the `size` workers. Those left without an actor become threads."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._needed = 0  # Children, by any group of actors so far.
        # Started now, they load their libraries while this process prepares their work.
        self._children = [_Child() for _ in range(min(size, os.cpu_count() or 1) - 1)]

    def spawn(self, build: Callable[[int], Any], count: int) -> RemoteActors:
        self._needed = max(self._needed, min(self.size, count) - 1)
        while len(self._children) < self._needed:
            self._children.append(_Child())
        while len(self._children) > self._needed:
            self._children.pop().end()  # Its start would only compete with the threads.
        threads = max(self.size // count, 1)
        return RemoteActors(build, count, lambda: self._children, works_here=True, threads=threads)

    def close(self) -> None:
        for child in self._children:
            child.end()


class _Child:
    """A worker process. A thread does the writing and reading, since no wait on a pipe can be
    given a time limit on every system."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            # Ctrl-C is for the parent, which stops its workers. The flag is for Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def send(self, request: Request) -> None:
        written = self._thread.submit(self._write, pickle.dumps(request, pickle.HIGHEST_PROTOCOL))
        self._reply = self._thread.submit(pickle.load, self._process.stdout)
        wait([written], _WRITE_SECONDS)  # Or the thread would have to wait its turn for the GIL.

    def _write(self, message: bytes) -> None:
        with suppress(OSError):  # The reply will show that it has gone.
            self._process.stdin.write(message)
            self._process.stdin.flush()

    def receive(self, seconds: float) -> dict[int, Any] | None:
        try:
            return self._reply.result(seconds)
        except TimeoutError:
            return None
        except (OSError, EOFError, pickle.UnpicklingError):
            raise Lost from None

    def abandon(self) -> None:
        self._process.kill()

    def end(self) -> None:
        self._process.kill()
        self._thread.shutdown()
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
