"""Workers on a Dask cluster. Each actor stays on one worker, so its solvers stay warm."""

import logging
import pickle
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from msplan.errors import InputError
from msplan.parallel.actors import Request, dismiss, one_blas_thread, serve
from msplan.parallel.remote import Lost, RemoteActors
from msplan.version import __version__

_CONNECT_SECONDS, _WORKER_SECONDS = 5, 120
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
        if _addresses(self._client):
            self._client.run(dismiss, self._groups, on_error="ignore")
        self._client.close()


class _Worker:
    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address
        self._task: Any = None

    def send(self, request: Request) -> None:
        # As bytes, or Dask would search the arguments for tasks of its own.
        message = pickle.dumps(request, pickle.HIGHEST_PROTOCOL)
        self._task = None
        if self._client.status == "running":
            with warnings.catch_warnings(), suppress(OSError):
                warnings.filterwarnings("ignore", "Sending large graph")  # The model, once.
                self._task = self._client.submit(
                    _serve, message, workers=[self._address], pure=False
                )

    def receive(self) -> dict[int, Any]:
        from distributed import KilledWorker

        while self._task is not None:
            try:
                return pickle.loads(self._task.result(timeout=0.5))
            except TimeoutError:
                if self._address not in _addresses(self._client):
                    break  # Dask would wait for that very worker for ever.
            except (CancelledError, KilledWorker, OSError):
                break
        self._task = None
        raise Lost


def _addresses(client: Any) -> list[str]:
    """None, if the scheduler itself has gone."""
    with suppress(OSError, CancelledError):
        return list(client.nthreads()) if client.status == "running" else []
    return []


def _serve(message: bytes) -> bytes:
    with one_blas_thread():
        return pickle.dumps(serve(pickle.loads(message)), pickle.HIGHEST_PROTOCOL)


def _version() -> str:
    return __version__
