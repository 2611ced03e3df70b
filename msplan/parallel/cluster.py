"""Workers on a Dask cluster. Each actor stays on one worker, so its solvers stay warm."""

import logging
import pickle
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from time import perf_counter
from typing import Any

from msplan.errors import InputError
from msplan.parallel.actors import Request, dismiss, one_blas_thread, serve
from msplan.parallel.remote import Lost, RemoteActors
from msplan.version import __version__

_CONNECT_SECONDS, _TRANSFER_SECONDS, _WORKER_SECONDS = 5, 10, 120
_CHECK_SECONDS = 0.5  # How often the scheduler is asked about a worker that has not replied.
_DISMISS_SECONDS = 0.5  # A frozen worker must not hold up the end of a run.
_logger = logging.getLogger("msplan")


class DaskExecutor:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "A scheduler needs Dask. Install msplan with its extra [cluster]."
            ) from None
        self._hosts: dict[str, _Worker] = {}
        self._groups: list[str] = []
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address}: {error}. Start one with `dask scheduler` "
                "and give the address that it prints, such as tcp://127.0.0.1:8786."
            ) from None
        try:
            self._await_workers(address)
        except BaseException:
            self._client.close()
            raise
        self.size = len(self._workers())

    def _await_workers(self, address: str) -> None:
        if not self._workers():
            _logger.info("Waiting for a worker to join the cluster.")
            try:
                self._client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            except TimeoutError:
                raise InputError(
                    f"No worker joined. Start some with `dask worker {address}`."
                ) from None
        for worker, version in self._client.run(_version, on_error="return").items():
            if version != __version__:
                raise InputError(f"Worker {worker} lacks msplan {__version__}. Install it there.")

    def _workers(self) -> list["_Worker"]:
        addresses = sorted(_addresses(self._client))
        return [self._hosts.setdefault(at, _Worker(self._client, at)) for at in addresses]

    def spawn(self, build: Callable[[int], Any], count: int) -> RemoteActors:
        group = RemoteActors(build, count, self._workers, works_here=False)
        self._groups.append(group.name)
        return group

    def close(self) -> None:
        if self._client.status == "running":
            with suppress(OSError, CancelledError):
                self._client.run(
                    dismiss, self._groups, on_error="ignore", callback_timeout=_DISMISS_SECONDS
                )
        self._client.close()


class _Worker:
    """One worker of the cluster, as a host."""

    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address
        self._task: Any = None

    def send(self, request: Request) -> None:
        # As bytes, or Dask would search the arguments for tasks of its own.
        message = pickle.dumps(request, pickle.HIGHEST_PROTOCOL)
        self._task, self._checked = None, perf_counter()
        if self._client.status == "running":
            with warnings.catch_warnings(), suppress(OSError):
                warnings.filterwarnings("ignore", "Sending large graph")  # The model, once.
                self._task = self._client.submit(
                    _serve, message, workers=[self._address], pure=False
                )

    def receive(self, seconds: float) -> dict[int, Any] | None:
        from distributed import KilledWorker

        if self._task is not None:
            try:
                self._task.exception(seconds)  # Waits for the work, and not for its transfer.
                return pickle.loads(self._task.result(_TRANSFER_SECONDS))
            except TimeoutError:
                if self._is_working():  # Dask would wait for that very worker for ever.
                    return None
            except (CancelledError, KilledWorker, OSError):
                pass
        self.abandon()
        raise Lost

    def _is_working(self) -> bool:
        if perf_counter() < self._checked + _CHECK_SECONDS:
            return True
        self._checked = perf_counter()
        return self._address in _addresses(self._client)

    def abandon(self) -> None:
        self._task = None  # Dask cancels a task that nobody holds. One that runs ends at `dismiss`.


def _addresses(client: Any) -> list[str]:
    """The workers that take tasks: not one that is paused for memory, and none if the scheduler
    itself has gone."""
    if client.status == "running":
        with suppress(OSError, CancelledError):
            known = client.scheduler_info(n_workers=-1)["workers"]  # Stale, if it has gone.
            return [at for at in client.nthreads() if known.get(at, {}).get("status") != "paused"]
    return []


def _serve(message: bytes) -> bytes:
    with one_blas_thread():
        return pickle.dumps(serve(pickle.loads(message)), pickle.HIGHEST_PROTOCOL)


def _version() -> str:
    return __version__
