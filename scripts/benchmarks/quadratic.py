"""DASC beside a plain gurobipy loop, and beside SDDP over a sweep of moduli and sizes."""

import contextlib
from collections.abc import Iterator
from importlib.util import find_spec

import msplan as ms
from benchmarks.measure import build_case, print_table, timed

METHODS = {
    "SDDP": {"method": "sddp"},
    "DASC, scalar": {"method": "dasc", "curvature": "scalar"},
    "DASC, matrix": {"method": "dasc"},
}
GAP = 1e-3


def run(quick: bool) -> None:
    small = build_case("simplex", stages=2, size=5)
    ms.train(small, "dasc", iterations=1000)  # So that no timing holds the compile.
    if find_spec("gurobipy") is None:
        print("\nSkipped the gurobipy baseline: pip install 'msplan[gurobi]'")
    else:
        iterations = 30 if quick else 100
        ratios = ["Times faster than default", "Times faster than warm"]
        print_table(
            "`simplex` at its defaults: 20 stages, 50 states, 10 outcomes, one core",
            ["DASC by", "Iterations", "Bound", "Set-up, s", "An iteration, ms", *ratios],
            _beside_gurobi(iterations),
        )
    seconds = 1 if quick else 8
    columns = [f"{name}: {unit}" for name in METHODS for unit in ("iterations", "seconds")]
    note = f"Set-up is included, and > marks a run that {seconds} s did not suffice for."
    print_table(
        f"`simplex` with 4 stages and 5 outcomes: to a bound within 0.1% of the optimum. {note}",
        ["Size", "Modulus", *columns],
        (
            [size, f"{modulus:g}", *_race(model, seconds)]
            for size in ((50,) if quick else (50, 200, 600))
            for modulus in ((1, 1e6) if quick else (1, 10, 100, 1e4, 1e6))
            for model in [build_case("simplex", stages=4, size=size, outcomes=5, modulus=modulus)]
        ),
    )
    iterations, fleet = 20 if quick else 300, build_case("batteries")
    print_table(
        f"`batteries` after {iterations} iterations, simulated on the same 500 paths",
        ["Method", "Seconds", "Bound", "Simulated cost"],
        (
            [name, seconds, policy.bound, ms.simulate(policy, paths=500).mean]
            for name, options in METHODS.items()
            for seconds, policy in [
                timed(lambda o=options: ms.train(fleet, iterations=iterations, **o))
            ]
        ),
    )


def _beside_gurobi(iterations: int) -> Iterator[list[object]]:
    """Gurobi's default method is slow enough to get fewer iterations, and so fewer cuts."""
    from benchmarks.gurobi_dasc import GurobiDasc

    def loop(method: int, count: int) -> tuple[int, float, float, float]:
        set_up, baseline = timed(lambda: GurobiDasc(method))
        seconds, bounds = timed(lambda: [baseline.iterate() for _ in range(count)])
        return count, bounds[-1], seconds / count, set_up

    def ours(curvature: str, solver: str = "auto") -> tuple[int, float, float, float]:
        model, paces = build_case("simplex"), []

        def train() -> ms.Policy:
            policy = ms.train(model, "dasc", iterations, curvature=curvature, solver=solver)
            paces.append(policy.log["seconds"].diff().mean())
            return policy

        seconds, policy = timed(train, at_least=iterations / 10)
        each = float(sum(paces) / len(paces))
        return iterations, policy.bound, each, seconds - each * iterations

    plain, warm = loop(-1, iterations // 10), loop(1, iterations)
    runs = {
        "gurobipy, default method": plain,
        "gurobipy, warm dual simplex": warm,
        "msplan on a warm DAQP": ours("matrix", "daqp"),
        "msplan, scalar curvature": ours("scalar"),
        "msplan": ours("matrix"),
    }
    for name, (count, bound, each, set_up) in runs.items():
        yield [name, count, f"{bound:.6f}", set_up, 1000 * each, plain[2] / each, warm[2] / each]


class _Reached(Exception):
    pass


def _race(model: ms.Model, seconds: float) -> Iterator[object]:
    # A policy's exact value is above the optimum, so this errs on the hard side for all methods.
    optimum = ms.train(model, "dasc", gap=GAP / 100).objective
    for options in METHODS.values():
        row = _until(model, optimum - GAP * abs(optimum), seconds, options)
        if row["bound"] >= optimum - GAP * abs(optimum):
            yield from (row["iteration"], row["seconds"])
        else:
            yield from (f"> {row['iteration']:,}", f"> {row['seconds']:.0f}")


def _until(model: ms.Model, level: float, seconds: float, options: dict) -> dict:
    """The log's row at which the bound met the level, or else its last."""
    last: dict = {}

    def watch(row: dict) -> None:
        last.update(row)
        if row["bound"] >= level:
            raise _Reached

    with contextlib.suppress(_Reached):
        ms.train(model, iterations=100_000, time_limit=seconds, progress=watch, **options)
    return last
