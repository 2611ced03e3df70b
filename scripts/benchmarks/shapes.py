"""Each shape of model at default options, on one core: the time to a gap of 0.1%."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import msplan as ms
from benchmarks.measure import hydrothermal, print_table, public_data, timed
from benchmarks.node_jobs import battery
from benchmarks.sparse_models import grid_storage, national_hydro

GAP = 1e-3
GRID, SMPS = public_data("rts-gmlc"), public_data("smps")


@dataclass
class OutOfTime(ms.stopping.Rule):
    """Unlike a time limit, it leaves the policy to be evaluated, so that the gap is known."""

    seconds: float
    started: float = field(default_factory=time.perf_counter)

    def status(self, progress: ms.stopping.Progress) -> str | None:
        return "out of time" if time.perf_counter() - self.started > self.seconds else None


def run(quick: bool) -> None:
    ms.train(battery(30, 3), iterations=30)  # So that no timing holds these compiles.
    ms.train(national_hydro.build(months=2, outcomes=5), iterations=30)
    months, hours, samples, patience = (3, 12, 20, 1) if quick else (24, 168, 1000, 30)
    sparse = partial(national_hydro.build, months=2 if quick else 12)
    if GRID and not quick:
        sparse = partial(grid_storage.build, GRID)
    shapes = {
        "Small stages, many outcomes": partial(hydrothermal, months),
        "Many small nodes": partial(battery, hours, 10),
        "Large sparse stages": sparse,
    }
    if SMPS:
        shapes["Two stages, many outcomes"] = partial(
            ms.read_model, SMPS / "20term" / "20.sto", samples=samples
        )
    print_table(
        f"To a gap of {GAP:.1%}, or for {patience} seconds; with building and evaluation",
        ["Shape", "Seconds", "Iterations", "Status", "Gap"],
        ([shape, *_train(build, patience)] for shape, build in shapes.items()),
    )


def _train(build: Callable[[], ms.Model], patience: float) -> list[object]:
    seconds, policy = timed(lambda: ms.train(build(), gap=GAP, stopping=OutOfTime(patience)))
    gap = "-" if policy.gap is None else f"{policy.gap:.3%}"
    return [seconds, policy.iterations, policy.status, gap]
