"""Timing, tables and test data for the benchmarks."""

import os
import runpy
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

Result = TypeVar("Result")


def timed(work: Callable[[], Result], at_least: float = 0.0) -> tuple[float, Result]:
    """The mean time of as many runs as fill `at_least` seconds: a machine's speed wanders."""
    start, runs = time.perf_counter(), 0
    while not runs or time.perf_counter() - start < at_least:
        result, runs = work(), runs + 1
    return (time.perf_counter() - start) / runs, result


def peak_megabytes() -> float:
    if sys.platform == "win32":
        return float("nan")
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def script(path: str) -> dict[str, Any]:
    """What a file of this repository defines."""
    return runpy.run_path(str(Path(__file__).parents[2] / path))


def build_case(name: str, **settings: object) -> Any:
    return script(f"cases/{name}.py")["build"](**settings)


def hydrothermal(months: int) -> Any:
    """Brazil if the public data is at hand, and otherwise the made-up system."""
    data = public_data("brazil")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The history has gaps")
        return build_case("hydrothermal", months=months, **({"data": data} if data else {}))


def public_data(name: str) -> Path | None:
    """A folder of the public test data, if `MSPLAN_TEST_DATA` says where that is."""
    root = os.environ.get("MSPLAN_TEST_DATA")
    return Path(root, name) if root else None


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)
