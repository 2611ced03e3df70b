"""A horizon rolled forward by a month: training from last month's run, beside training anew."""

import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import msplan as ms
from benchmarks.measure import print_table, public_data, script

HEADER = ["Start", "Iterations", "Bound", "CPU seconds", "Share of the cold time"]


class Reached(ms.stopping.Rule):
    def __init__(self, bound: float) -> None:
        self.bound = bound

    def status(self, progress: ms.stopping.Progress) -> str | None:
        return "reached" if progress.log[-1]["bound"] >= self.bound else None


def run(quick: bool) -> None:
    case, data = script("cases/hydrothermal.py"), public_data("brazil")
    months, limits = (6, {"iterations": 30}) if quick else (24, {})
    with warnings.catch_warnings(), TemporaryDirectory() as folder:
        warnings.filterwarnings("ignore", "The history has gaps")
        old = ms.train(case["build"](months, data or case["DATA"]), **limits)
        _write_next_month(data or case["DATA"], old.first_stage["stored"], Path(folder))
        model = case["build"](months, Path(folder))
    cold, cold_seconds = _timed(model, **limits)
    warm, warm_seconds = _timed(
        model, warm_start=old, shift=1, stopping=Reached(cold.bound), iterations=cold.iterations
    )
    system = "Brazil" if data else "Made-up system"
    share = warm_seconds / cold_seconds if warm.bound >= cold.bound else "not reached"
    print_table(
        f"{system}, {months} months, a month later: until the bound of a default cold run",
        HEADER,
        [
            ["Cold", cold.iterations, cold.bound, cold_seconds, 1.0],
            ["Warm", warm.iterations, warm.bound, warm_seconds, share],
        ],
    )


def _timed(model: ms.Model, **options: Any) -> tuple[ms.Policy, float]:
    """Up to the last iteration, so without the policy's final evaluation."""
    clock = [time.process_time()]
    policy = ms.train(model, progress=lambda _: clock.append(time.process_time()), **options)
    return policy, clock[-1] - clock[0]


def _write_next_month(data: Path, stored: np.ndarray, folder: Path) -> None:
    """The tables with February as their first month, and its mean inflow as the known one."""
    tables = {file.stem: pd.read_csv(file) for file in data.glob("*.csv")}
    demand, inflows, reservoirs = tables["demand"], tables["inflows"], tables["reservoirs"]
    reservoirs["initial"] = stored
    reservoirs["first_inflow"] = inflows[inflows.month == 2][reservoirs.region].mean().to_numpy()
    inflows["year"] -= inflows.month == 1
    for table in (demand, inflows):
        table["month"] = (table.month - 2) % 12 + 1
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
