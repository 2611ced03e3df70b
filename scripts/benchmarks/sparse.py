"""Large sparse stages on one core, beside a plain warm-started highspy loop.

The topic shortens the two power systems' horizons, and keeps their stages' sizes. For the
whole horizons, on which the plain loop takes a quarter of an hour: `python -m benchmarks.sparse`.
"""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context

import msplan as ms
from benchmarks.measure import peak_megabytes, print_table, public_data, timed
from benchmarks.plain_sddp import PlainSddp
from benchmarks.sparse_models import freight_network, grid_storage, national_hydro, supply_chain

Build = Callable[[], ms.Model]
GRID = public_data("rts-gmlc")
HEADER = ["Model", "Rows", "Plain seconds", "msplan seconds", "Times faster", "Iterations"]
HEADER += ["Reached", "Seconds to evaluate", "Fallbacks", "First solver", "Peak MB"]
PATIENCE = 4  # Times the plain loop's iterations, after which msplan has not reached its bound.

# Each model with the plain loop's iterations, from about 100 rows to about 20,000.
SWEEP: list[tuple[str, Build, int]] = [
    ("Supply chain", partial(supply_chain.build, 3, 4), 50),
    ("Freight network", partial(freight_network.build, 4, 3), 60),
    ("Supply chain", partial(supply_chain.build, 8, 6), 20),
    ("Freight network", partial(freight_network.build, 7, 6), 20),
    ("Supply chain", partial(supply_chain.build, 30, 12), 10),
    ("Freight network", partial(freight_network.build, 12, 12, weeks=4, outcomes=8), 5),
    ("Supply chain", partial(supply_chain.build, 60, 20, weeks=3, outcomes=5), 3),
    ("Supply chain", partial(supply_chain.build, 100, 39, weeks=3, outcomes=2), 2),
]


@dataclass
class BoundReached(ms.stopping.Rule):
    """Also notes the time of the last iteration, since training ends by evaluating the policy."""

    target: float
    fewest_iterations: int
    last_asked: float = 0.0

    def status(self, progress: ms.stopping.Progress) -> str | None:
        self.last_asked = time.perf_counter()
        is_reached = progress.log[-1]["bound"] >= self.target
        return "reached" if is_reached and len(progress.log) >= self.fewest_iterations else None


def run(quick: bool) -> None:
    if quick:
        _power_systems([(3, {"days": 3, "outcomes": 5})], {"plants": 24, "months": 3}, 10)
    else:
        grids = [(8, {"days": 4, "outcomes": 10}), (24, {"days": 3, "outcomes": 5})]
        _power_systems(grids, {"months": 4, "outcomes": 10}, 50)
    print_table(
        "From 100 to 20,000 rows: the time for the plain loop's iterations, and to its bound",
        HEADER,
        (_race(*case, fewest=case[-1]) for case in (SWEEP[2:4] if quick else SWEEP)),
    )


def _compile() -> None:
    """So that no timing holds a compile."""
    for side in (3, 8):  # One for each kernel.
        model = freight_network.build(side, 3, weeks=3, outcomes=2)
        ms.train(model, iterations=10_000, stopping=[BoundReached(0.0, 1)])


def _power_systems(grids: list[tuple[int, dict]], hydro: dict, iterations: int) -> None:
    cases = [
        (
            _title("Grid", hours=hours, **more),
            partial(grid_storage.build, GRID, hours=hours, **more),
        )
        for hours, more in (grids if GRID else [])
    ]
    cases.append((_title("National hydro", **hydro), partial(national_hydro.build, **hydro)))
    print_table(
        f"The time to the bound that the plain loop has after {iterations} iterations",
        HEADER,
        (_race(title, build, iterations) for title, build in cases),
    )


def _title(name: str, **settings: int) -> str:
    return ", ".join([name, *(f"{value} {key}" for key, value in settings.items())])


def _race(title: str, build: Build, iterations: int, fewest: int = 1) -> list[object]:
    """msplan's time includes lowering the model, and the loop's does not."""
    # A process starts with its parent's peak memory, so the plain loop stays out of that too.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as processes:
        rows, plain_seconds, bound = processes.submit(_train_plain, build, iterations).result()
        seconds, *more = processes.submit(_train, build, bound, iterations, fewest).result()
    return [title, rows, plain_seconds, seconds, plain_seconds / seconds, *more]


def _train_plain(build: Build, iterations: int) -> tuple[int, float, float]:
    plain = PlainSddp(build())
    return plain.stages[0].highs.getNumRow(), *timed(lambda: plain.train(iterations))


def _train(build: Build, bound: float, iterations: int, fewest: int) -> list:
    _compile()
    # Both may have converged, and then differ by the solvers' tolerance.
    model, rule = build(), BoundReached(bound - 1e-7 * abs(bound), fewest)
    start = time.perf_counter()
    policy = ms.train(model, "sddp", iterations=PATIENCE * iterations, stopping=[rule])
    seconds, after = rule.last_asked - start, time.perf_counter() - rule.last_asked
    solves = policy.details["solves"]
    fallbacks = f"{policy.details['fallbacks']} of {sum(solves.values()):,}"
    reached = "yes" if policy.bound >= rule.target else "no"
    first = max(solves, key=solves.get)
    return [seconds, policy.iterations, reached, after, fallbacks, first, peak_megabytes()]


if __name__ == "__main__":
    _power_systems([(8, {}), (24, {})], {}, 50)
