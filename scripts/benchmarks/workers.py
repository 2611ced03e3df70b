"""Two workers beside one, and the messages that a cluster would carry.

For a two-stage run on 500 buses, which takes five minutes: `python -m benchmarks.workers`.
"""

import pickle
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

import msplan as ms
from benchmarks.measure import build_case, hydrothermal, print_table, public_data, timed
from benchmarks.sparse_models import freight_network, grid_storage
from msplan.methods.sddp import algorithm
from msplan.methods.sddp.worker import SddpWorker
from msplan.parallel.executor import SerialExecutor

TITLE = "Whole runs, start-up included"
HEADER = ["Work", "One worker, s", "Two workers, s", "Times faster", "Same result"]


def run(quick: bool) -> None:
    data = public_data("brazil")
    months, iterations = (12, 20) if quick else (120, 1000)
    hydro, folder = hydrothermal(months), None if quick else public_data("rts-gmlc")
    network = freight_network.build(10, 6, weeks=3, outcomes=5)
    for model in (hydro, network):
        ms.train(model, "sddp", iterations=12)  # So that no timing holds a compile.
    system = f"{'Brazil' if data else 'Made-up system'}, {months} months"
    large, name = (grid_storage.build(folder), "Grid, 24 hours") if folder else (network, "Freight")
    rows = [
        _race(f"{name}, 16 iterations of 1 path", large, 16),
        _race(f"{system}, {iterations} iterations of 2 paths", hydro, iterations, forward_paths=2),
    ]
    if quick:
        rows.append(_contingencies(None, 2))
    print_table(TITLE, HEADER, rows)
    _messages(system, hydro)


def _contingencies(folder: Path | None, iterations: int | None) -> list:
    grid = build_case("scacopf", **({"grid": str(folder)} if folder else {}))
    title = "SCACOPF, 500 buses, 377 contingencies" if folder else "SCACOPF, made-up grid"
    return _race(f"{title}, sampled-sqp", grid, iterations)


def _race(title: str, model: ms.Model, iterations: int | None, **options: object) -> list:
    train = partial(ms.train, model, iterations=iterations, **options)
    (one, alone), (two, shared) = (timed(partial(train, workers=n)) for n in (1, 2))
    same = alone.log.drop(columns="seconds").equals(shared.log.drop(columns="seconds"))
    return [title, one, two, one / two, "yes" if same else "NO"]


def _messages(system: str, model: ms.Model, workers: int = 8, iterations: int = 10) -> None:
    """Sizes as pickled, and the time in and out of the workers, from a run in this process."""
    sizes: dict[str, list[int]] = {"model": [], "request": [], "report": []}
    working, iteration, spawn = [], algorithm.iteration, SerialExecutor.spawn

    def watched_iteration(worker: SddpWorker, request: object) -> object:
        seconds, report = timed(lambda: iteration(worker, request))
        working.append(seconds)
        sizes["request"].append(len(pickle.dumps(request)))
        sizes["report"].append(len(pickle.dumps(report)))
        return report

    def watched_spawn(executor: SerialExecutor, build: object, count: int) -> object:
        sizes["model"].append(len(pickle.dumps(build)))
        return spawn(executor, build, count)

    with (
        patch.object(algorithm, "iteration", watched_iteration),
        patch.object(SerialExecutor, "spawn", watched_spawn),
    ):
        ms.train(model, iterations=iterations, forward_paths=workers)
    model_kb, request_kb, report_kb = (float(np.median(x)) / 1000 for x in sizes.values())
    print_table(
        f"{system}: messages",
        [
            "The model, once, kB",
            "To a worker, for each other worker, kB",
            "From a worker, kB",
            "A worker's iteration, ms",
        ],
        [[model_kb, request_kb / (workers - 1), report_kb, 1000 * float(np.median(working))]],
    )


if __name__ == "__main__":
    print_table(
        TITLE, HEADER, [_contingencies(public_data("go-challenge-1/network01-500bus"), None)]
    )
