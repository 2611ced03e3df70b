"""Where the work runs: in this process, in others on this machine, or on a Dask cluster."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from msplan.errors import InputError
from msplan.parallel.actors import one_blas_thread
from msplan.parallel.executor import Executor, SerialExecutor
from msplan.solvers.threads import using_threads

MAX_WORKERS = 1024


@contextmanager
def open_executor(workers: int, scheduler: str | None) -> Iterator[Executor]:
    if scheduler is not None and workers > 1:
        raise InputError("A scheduler brings its own workers. Give either it or workers.")
    if workers > MAX_WORKERS:
        raise InputError(f"workers must be at most {MAX_WORKERS:,}. Beyond that, use a scheduler.")
    with one_blas_thread():
        if scheduler is not None:
            from msplan.parallel.cluster import DaskExecutor

            with closing(DaskExecutor(scheduler)) as cluster:
                yield cluster
        elif workers > 1:
            from msplan.parallel.processes import LocalExecutor

            with closing(LocalExecutor(workers)) as processes, using_threads(workers):
                yield processes
        else:
            yield SerialExecutor()
