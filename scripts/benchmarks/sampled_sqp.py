"""`sampled-sqp`: adaptive against fixed samples, and against the extensive form on AC grids.

Set MSPLAN_ALL_CONTINGENCIES=1 to add the 500-bus grid with all 377, which takes many minutes.
"""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import msplan as ms
from benchmarks.measure import build_case, print_table, public_data, timed
from msplan.core.method import Job, Result
from msplan.lowering.model import LoweredModel
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.sampled_sqp.algorithm import METHOD
from msplan.model.model import define
from msplan.parallel.executor import SerialExecutor

PRICING_OPTIMUM = -209.60625


def run(quick: bool) -> None:
    seeds = range(1 if quick else 5)
    rules = {"fixed, 1,000": {"sampling": "fixed", "sample_size": 1000}, "adaptive": {}}
    runs = {name: [_price(seed, options) for seed in seeds] for name, options in rules.items()}
    means = {name: np.mean(each, axis=0).tolist() for name, each in runs.items()}
    print_table(
        f"Pricing, to the default stop: means of {len(seeds)} seeds, errors by the closed form",
        ["Rule", "Relative error", "Stationarity", "Solves", "Share of the fixed rule's"],
        ([name, *mean, mean[2] / means["fixed, 1,000"][2]] for name, mean in means.items()),
    )
    grids: list[tuple[str, str, int | None]] = [("bundled", "", 6 if quick else None)]
    large = public_data("go-challenge-1/network01-500bus")
    if large is None:
        print("\nMSPLAN_TEST_DATA is not set, so the 500-bus grid is skipped.")
    elif not quick:
        grids.append(("500 buses, 20 contingencies", str(large), 20))
    print_table(
        "SCACOPF: objective and time, against the extensive form on Ipopt",
        ["Grid", "Unsecured", "Extensive", "sampled-sqp", "Difference", "Solves", "Time ratio"],
        (_against_extensive(*grid) for grid in grids),
    )
    if large is not None and os.environ.get("MSPLAN_ALL_CONTINGENCIES"):
        model = build_case("scacopf", grid=str(large))
        seconds, policy = timed(lambda: ms.train(model, "sampled-sqp"))
        row = [_unsecured(model, str(large)), policy.objective, policy.status, seconds]
        print_table("All 377", ["Unsecured", "sampled-sqp", "Status", "Seconds"], [row])


def _price(seed: int, options: dict[str, Any]) -> tuple[float, float, int]:
    model = build_case("pricing")
    policy = ms.train(model, "sampled-sqp", seed=seed, evaluation_samples=0, **options)
    price, online = (float(policy.first_stage[name]) for name in ("price", "online"))
    cost = (4.2 - price) * online + 15.3 - 5 * (price - 2) - (price - 4.2) * (117.5 - 9 * price)
    error = pricing_error(np.array([price, online]))
    return 1 - cost / PRICING_OPTIMUM, error, policy.details["recourse_solves"]


def _against_extensive(name: str, grid: str, contingencies: int | None) -> list[Any]:
    model = build_case("scacopf", grid=grid, contingencies=contingencies)
    baseline, referee = timed(lambda: ms.train(model, "extensive"))
    seconds, policy = timed(lambda: ms.train(model, "sampled-sqp"))
    values = [_unsecured(model, grid), referee.objective, policy.objective]
    difference = f"{policy.objective / referee.objective - 1:+.4%}"
    return [name, *values, difference, policy.details["recourse_solves"], seconds / baseline]


def _unsecured(model: ms.Model, grid: str) -> float:
    """The objective, over the model's contingencies, of the dispatch that ignores them."""
    intact = build_case("scacopf", grid=grid, contingencies=0, current_limits=True)
    plain = ms.train(intact, "extensive")
    oracle = Oracle(LoweredModel(define(model)), SerialExecutor())
    return plain.objective + oracle.evaluate(plain.first_stage["dispatch"], oracle.every).mean


def pricing_error(point: np.ndarray) -> float:
    """The true gradient at (price, online), less what the active constraints can balance."""
    from scipy.optimize import nnls

    price, online = point
    slope = -5 * (price > 2) - (price > 4.2) * (117.5 - 9 * price - 9 * (price - 4.2))
    normals = np.array([[1.0, 0], [-1, 0], [0, 1], [-1, -1]])
    slack = np.array([price - 1, 10 - price, online - 1, 12 - price - online])
    return float(nnls(normals.T * (slack < 1e-6), np.array([slope - online, 4.2 - price]))[1])


def true_objective(model: ms.Model) -> Callable[[np.ndarray], float]:
    """Of a first-stage decision, over all listed outcomes."""
    lowered = LoweredModel(define(model))
    first, oracle = FirstStage(lowered), Oracle(lowered, SerialExecutor())
    known: dict[bytes, float] = {}

    def objective(decision: np.ndarray) -> float:
        if (key := decision.tobytes()) not in known:
            point = first.point(decision)
            recourse = oracle.evaluate(point[first.outgoing], oracle.every)
            known[key] = first.values(point)[0] + recourse.mean
        return known[key]

    return objective


class Step(NamedTuple):
    solves: int
    size: int
    violation: float
    decision: np.ndarray


def trace(
    model: ms.Model, seed: int, solves: float = math.inf, iterations: int = 1000, **options: Any
) -> list[Step]:
    """The decision after each iteration, until a budget is spent."""
    steps: list[Step] = []

    class Tracer:
        iteration = 0

        def record(self, snapshot: Callable[[], Result], **row: Any) -> str | None:
            self.iteration += 1
            measures = row["recourse_solves"], row["sample_size"], row["violation"]
            steps.append(Step(*measures, snapshot().decision))
            return self.must_stop()

        def must_stop(self) -> str | None:
            is_spent = steps and (steps[-1].solves >= solves or self.iteration >= iterations)
            return "iterations" if is_spent else None

    job = Job(
        LoweredModel(define(model, seed)), Tracer(), SerialExecutor(), seed, stops_itself=False
    )
    METHOD.train(job, METHOD.options(evaluation_samples=0, **options))
    return steps
