"""Two workers beside one, and the messages that a cluster would carry."""

import pickle
from functools import partial
from unittest.mock import patch

import numpy as np

import msplan as ms
from benchmarks.measure import build_case, hydrothermal, print_table, public_data, timed
from msplan.methods.sddp import algorithm
from msplan.methods.sddp.worker import SddpWorker
from msplan.parallel.executor import SerialExecutor

HEADER = ["Work", "One worker, s", "Two workers, s", "Times faster", "Same result"]


def run(quick: bool) -> None:
    data = public_data("brazil")
    months, iterations = (12, 20) if quick else (120, 1000)
    hydro = hydrothermal(months)
    ms.train(hydro, iterations=10)  # So that no timing holds the compile.
    system = f"{'Brazil' if data else 'Made-up system'}, {months} months"
    title, rounds = f"{system}, {iterations} iterations of 2 paths", 1 if quick else 3
    rows = [_race(title, hydro, iterations, rounds, forward_paths=2)]
    folder = None if quick else public_data("go-challenge-1/network01-500bus")
    grid = build_case("scacopf", **({"grid": str(folder)} if folder else {}))
    title = "SCACOPF, 500 buses, 377 contingencies" if folder else "SCACOPF, made-up grid"
    rows.append(_race(f"{title}, sampled-sqp", grid, 2 if quick else None))
    print_table("Whole runs, start-up included", HEADER, rows)
    _messages(system, hydro)


def _race(
    title: str, model: ms.Model, iterations: int | None, rounds: int = 1, **options: object
) -> list:
    """The two take turns, so that a slow spell of the machine falls on both."""
    train, one, two = partial(ms.train, model, iterations=iterations, **options), 0.0, 0.0
    for _ in range(rounds):
        (first, alone), (second, shared) = (timed(partial(train, workers=n)) for n in (1, 2))
        one, two = one + first / rounds, two + second / rounds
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
