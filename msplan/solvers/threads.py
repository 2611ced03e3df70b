"""Threads for solves that release the GIL. They decide when a solve runs, and never its answer."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from threading import Lock

_threads: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Lets `run_chains` use this many, with the caller's own."""
    token = _threads.set(count)
    try:
        yield
    finally:
        _threads.reset(token)


def run_chains(chains: Sequence[Sequence[Callable[[], None]]]) -> None:
    """Runs the steps of each chain in order, and different chains side by side.

    A free thread takes a step of the longest chain that is not at work, so that all end together.
    """
    threads = min(_threads.get(), len(chains))
    if threads <= 1:
        for chain in chains:
            for step in chain:
                step()
        return
    waiting, lock, has_failed = [deque(chain) for chain in chains if chain], Lock(), False

    def work() -> None:
        nonlocal has_failed
        chain: deque[Callable[[], None]] = deque()
        try:
            while not has_failed:
                with lock:
                    if chain:
                        waiting.append(chain)
                    if not waiting:
                        return
                    waiting.sort(key=len)  # Among equals it keeps its own, which is in its cache.
                    chain = waiting.pop()
                chain.popleft()()
        except BaseException:
            has_failed = True
            raise

    with ThreadPoolExecutor(threads - 1) as pool:
        # The context holds the run's deadline.
        others = [pool.submit(copy_context().run, work) for _ in range(threads - 1)]
        work()
    for other in others:
        other.result()
