"""DASC beside a plain gurobipy loop, and beside SDDP over a sweep of moduli and sizes."""

import contextlib
import time
from collections.abc import Iterator
from importlib.util import find_spec

import msplan as ms
from benchmarks.measure import build_case, print_table, script, timed

METHODS = {
    "SDDP": {"method": "sddp"},
    "DASC, scalar": {"method": "dasc", "curvature": "scalar"},
    "DASC, matrix": {"method": "dasc"},
}
MODULI = {4: (1, 10, 100, 1e4, 1e6), 20: (1, 10, 100, 1e4)}  # By stages.
GAP = 1e-3
LIMIT = 4  # Seconds for a run of a race.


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
    columns = [f"{name}: {unit}" for name in METHODS for unit in ("iterations", "seconds")]
    columns.append("SDDP's time over DASC's")
    note = f"Set-up is included, and > marks a run that {LIMIT} s did not suffice for."
    defaults = build_case("simplex", **({"stages": 3} if quick else {}))
    print_table(
        f"`simplex` at its defaults: to a bound within 0.1% of the optimum. {note}",
        columns,
        [_race(defaults, 0 if quick else 5)],
    )
    print_table(
        "The same with 5 outcomes",
        ["Stages", "Size", "Modulus", *columns],
        (
            [stages, size, f"{modulus:g}", *_race(model, 0 if quick else 0.6)]
            for stages in ((4,) if quick else MODULI)
            for size in ((50,) if quick else (50, 200, 600))
            for modulus in ((1,) if quick else MODULI[stages])
            for model in [
                build_case("simplex", stages=stages, size=size, outcomes=5, modulus=modulus)
            ]
        ),
    )
    fund = script("tests/support/quadratic_models.py")["fund"]
    _after(20 if quick else 300, "`batteries`", build_case("batteries"), 500)
    _after(30, "A fund of 300 assets, over 12 months", fund(20, 3, 2) if quick else fund(), 100)


def _after(iterations: int, title: str, model: ms.Model, paths: int) -> None:
    print_table(
        f"{title}: after {iterations} iterations, simulated on the same {paths} paths",
        ["Method", "Seconds", "Bound", "Simulated cost"],
        (
            [name, seconds, policy.bound, ms.simulate(policy, paths=paths).mean]
            for name, options in METHODS.items()
            for seconds, policy in [
                timed(lambda o=options: ms.train(model, iterations=iterations, **o))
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

        seconds, policy = timed(train, at_least=iterations / 30)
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


def _race(model: ms.Model, seconds: float) -> list[object]:
    """Each method's best time, over as many rounds as start within `seconds`."""
    # A policy's value is above the optimum, so this errs on the hard side for all methods.
    optimum = ms.train(model, "dasc", gap=GAP / 10).objective
    level, start, rounds = optimum - GAP * abs(optimum), time.perf_counter(), []
    while not rounds or time.perf_counter() - start < seconds:
        rounds.append([_until(model, level, options) for options in METHODS.values()])
    best = [min(runs) for runs in zip(*rounds, strict=True)]
    cells: list[object] = []
    for taken, iterations, has_met in best:
        cells += [iterations, taken] if has_met else [f"> {iterations:,}", f"> {taken:.0f}"]
    (sddp, _, has_met), _, (dasc, _, _) = best
    return [*cells, sddp / dasc if has_met else f"> {sddp / dasc:.3g}"]


def _until(model: ms.Model, level: float, options: dict) -> tuple[float, int, bool]:
    """The seconds and iterations until the bound met the level or time ran out, and which."""
    start, rows = time.perf_counter(), []

    def watch(row: dict) -> None:
        rows.append((time.perf_counter() - start, row["iteration"], row["bound"] >= level))
        if rows[-1][2] or rows[-1][0] > LIMIT:
            raise _Reached

    with contextlib.suppress(_Reached):
        ms.train(model, iterations=100_000, progress=watch, **options)
    return rows[-1]
