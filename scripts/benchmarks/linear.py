"""Linear stages on one core, beside a plain warm-started highspy loop."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

import msplan as ms
from benchmarks.measure import (
    build_case,
    hydrothermal,
    peak_megabytes,
    print_table,
    public_data,
    timed,
)
from benchmarks.plain_sddp import PlainSddp

BRAZIL = public_data("brazil")
SYSTEM = "Brazil" if BRAZIL else "The made-up hydrothermal system"
TRAINING = ["Engine", "Seconds", "us a solve", "Times faster", "Bound", "Fallbacks"]


def run(quick: bool) -> None:
    _train_and_simulate(*((6, 20, 200) if quick else (24, 100, 2000)))
    _long_run(*((6, 200) if quick else (120, 2000)))
    _cascades(*((20, 20) if quick else (100, 200)))


def race_on_hydrothermal(months: int, iterations: int) -> tuple[PlainSddp, ms.Policy]:
    ms.train(hydrothermal(4), iterations=50)  # So that no timing holds the compile.
    return _race(f"{SYSTEM}, {months} months", hydrothermal(months), iterations, ["auto"])


def _train_and_simulate(months: int, iterations: int, paths: int) -> None:
    title = f"{SYSTEM}, {months} months"
    plain, policy = race_on_hydrothermal(months, iterations)
    plain_seconds, plain_mean = timed(lambda: plain.simulate(paths))
    seconds, result = timed(lambda: ms.simulate(policy, paths=paths), plain_seconds / 3)
    print_table(
        f"{title}: {paths:,} simulated paths",
        ["Engine", "Seconds", "us a solve", "Times faster", "Mean cost"],
        [
            [name, spent, spent / (months * paths) * 1e6, plain_seconds / spent, mean]
            for name, spent, mean in (
                ("plain loop", plain_seconds, plain_mean),
                ("msplan", seconds, result.mean),
            )
        ],
    )


def _cascades(reservoirs: int, iterations: int) -> None:
    model = build_case("cascades", reservoirs=reservoirs, months=8)
    _race(f"{reservoirs} reservoirs in cascades, 8 months", model, iterations, ["highs", "auto"])


def _race(
    title: str, model: ms.Model, iterations: int, solvers: list[str]
) -> tuple[PlainSddp, ms.Policy]:
    """msplan's time includes lowering the model, and the loop's does not."""
    plain = PlainSddp(model)
    plain_seconds, plain_bound = timed(lambda: plain.train(iterations))
    plain_solves = iterations * sum(len(stage.outcomes) + 1 for stage in plain.stages)
    rows = [["plain loop", plain_seconds, plain_seconds / plain_solves * 1e6, 1.0, plain_bound, ""]]
    for solver in solvers:
        train = partial(ms.train, model, iterations=iterations, solver=solver)
        seconds, policy = timed(train, plain_seconds / 3)
        solves, fallbacks = _solves(policy), policy.details["fallbacks"]
        speed = [seconds, seconds / solves * 1e6, plain_seconds / seconds]
        rows.append([f"msplan, {solver}", *speed, policy.bound, f"{fallbacks} of {solves:,}"])
    print_table(f"{title}: {iterations} iterations", TRAINING, rows)
    return plain, policy


def _long_run(months: int, iterations: int) -> None:
    """In a process of its own, so that the peak memory is this run's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        row = process.submit(_long_run_row, months, iterations).result()
    early, late = (f"ms at iteration {at:,}" for at in (iterations // 10, iterations))
    print_table(
        f"{SYSTEM}, {months} months: the cost of an iteration as cuts pile up (medians)",
        [early, late, "Ratio", "Ratio at equal machine speed", "Peak MB", "Fallbacks"],
        [row],
    )


def _long_run_row(months: int, iterations: int) -> list[object]:
    """A fixed loop after each iteration tells how fast the machine was just then."""
    loops: list[float] = []
    policy = ms.train(
        hydrothermal(months),
        iterations=iterations,
        progress=lambda _: loops.append(timed(lambda: sum(range(10_000)))[0]),
    )
    spent, window = (np.diff(policy.log.seconds) - loops[:-1]) * 1000, iterations // 40
    spans = slice(iterations // 10 - window, iterations // 10 + window), slice(-2 * window, None)
    early, late = (np.median(spent[span]) for span in spans)
    early_loops, late_loops = (np.median((spent / loops[1:])[span]) for span in spans)
    fallbacks = f"{policy.details['fallbacks']} of {_solves(policy):,}"
    return [early, late, late / early, late_loops / early_loops, peak_megabytes(), fallbacks]


def _solves(policy: ms.Policy) -> int:
    return sum(policy.details["solves"].values())
