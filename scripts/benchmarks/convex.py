"""Convex nonlinear models at default options, and the first release on one of them."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import msplan as ms
from benchmarks.measure import print_table, script, timed

ROOT, RELEASE, RELEASE_ITERATIONS = Path(__file__).parents[2], "7a74983", 4
MODELS = "tests/support/convex_models.py"
_RELEASE_JOB = f"""
import runpy, sys, time
import msplan as ms
model, start = runpy.run_path(sys.argv[1])["retirement"](), time.perf_counter()
ms.train(model, iterations={RELEASE_ITERATIONS})
print(time.perf_counter() - start)
"""


def run(quick: bool) -> None:
    known, curves = script(MODELS), script("tests/model/test_piecewise.py")
    years, power = 3 if quick else 12, curves["turbine_optimum"](curves["POWER"])
    problems = {
        "Power utility": (known["savings"](), known["savings_optimum"]()[0]),
        "Cone, 3 stages": (known["rating"](3), known["rating_optimum"](3)),
        "Turbine curve, by np.interp": (curves["turbine"](), power),
        "  by max and min": (script("tests/lowering/test_maxima.py")["turbine"](), power),
    }
    if not quick:
        problems["Cone, 25 stages"] = known["rating"](25), known["rating_optimum"](25)
        problems["Endless growth"] = known["growth"](), known["growth_optimum"]()
    ms.train(known["savings"](), iterations=1)  # Any compile is not part of the times.
    print_table(
        "Errors are relative to the closed form, or for the turbine to an enumeration",
        ["Model", "Status", "Iterations", "Objective", "Its error", "Bound's error", "Seconds"],
        (
            [name, *_figures(policy, optimum), seconds]
            for name, (model, optimum) in problems.items()
            for seconds, policy in [timed(lambda model=model: ms.train(model))]
        ),
    )
    model, (optimum, spent) = known["retirement"](years), known["retirement_optimum"](years)
    seconds, policy = timed(lambda: ms.train(model))
    names = ["Status", "Iterations", "Objective", "Its error", "Bound's error"]
    rows = [*zip(names, _figures(policy, optimum), strict=True)]
    rows += [
        ("First year's spending", float(policy.first_stage["spent"])),
        ("Its error", _error(policy.first_stage["spent"], spent)),
        ("Seconds", seconds),
        (f"Seconds for {RELEASE_ITERATIONS} iterations at {RELEASE}", "-" if quick else _release()),
    ]
    print_table(f"Retirement, {years} years", ["Figure", "Value"], rows)


def _figures(policy: ms.Policy, optimum: float) -> list[object]:
    errors = (_error(value, optimum) for value in (policy.objective, policy.bound))
    return [policy.status, policy.iterations, f"{policy.objective:.9g}", *errors]


def _error(value: float, right: float) -> str:
    return f"{100 * abs(value / right - 1):.2g}%"


def _release() -> float | str:
    archive = subprocess.run(["git", "archive", RELEASE, "msplan"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        return "-"
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        command = [sys.executable, "-P", "-c", _RELEASE_JOB, str(ROOT / MODELS)]
        return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": folder}))
