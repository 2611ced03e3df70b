"""Default options on small nonconvex two-stage models, beside each method that fits them."""

from functools import partial

import msplan as ms
from benchmarks import nonconvex_models as models
from benchmarks.measure import print_table, timed

CASES = {
    "pooling": (models.pooling, models.POOLING_OPTIMUM),
    "reactor": (models.reactor, models.REACTOR_OPTIMUM),
    "water network": (models.water_network, None),
}
WHOLE, DECOMPOSED = ["auto", "extensive", "filter-sqp"], ["sampled-sqp", "robust-sqp"]


def run(quick: bool) -> None:
    for method in WHOLE:
        ms.train(models.pooling(2), method)  # Imports are not to be timed.
    for name, (build, value) in list(CASES.items())[: 2 if quick else None]:
        runs = {
            method: timed(partial(ms.train, build(), method), at_least=0 if quick else 2)
            for method in (WHOLE if quick else WHOLE + DECOMPOSED)
        }
        best = min(seconds for method, (seconds, _) in runs.items() if method != "auto")
        print_table(
            name if value is None else f"{name}, whose optimum is {value}",
            ["Method", "Trained by", "Status", "Objective", "Seconds", "Time / best"],
            (
                [method, one.method, one.status, f"{one.objective:.4f}", seconds, seconds / best]
                for method, (seconds, one) in runs.items()
            ),
        )
