"""Convex nonlinear models at default options, beside a few iterations with every stage on Ipopt."""

import msplan as ms
from benchmarks.measure import print_table, script, timed

IPOPT_ITERATIONS = 4


def run(quick: bool) -> None:
    known = script("tests/support/convex_models.py")
    years, stages = (3, 4) if quick else (12, 25)
    districts = (8, 2, 2, 2) if quick else (12, 4, 12, 10)
    problems = {
        "Power utility": (known["savings"](), known["savings_optimum"]()[0]),
        f"Cone, {stages} stages": (known["rating"](stages), known["rating_optimum"](stages)),
        f"Retirement, {years} years": (
            known["retirement"](years),
            known["retirement_optimum"](years)[0],
        ),
        f"Irrigation, {districts[0]} districts": (known["irrigation"](*districts), None),
    }
    if not quick:
        problems["Endless growth"] = known["growth"](), known["growth_optimum"]()
    ms.train(known["savings"](), iterations=1)  # Any compile is not part of the times.
    print_table(
        "Errors are relative to the closed form",
        [
            "Model",
            "Status",
            "Iterations",
            "Gap",
            "Bound's error",
            "Seconds",
            f"Seconds for {IPOPT_ITERATIONS} on Ipopt",
        ],
        (_row(name, *problem) for name, problem in problems.items()),
    )


def _row(name: str, model: ms.Model, optimum: float | None) -> list[object]:
    seconds, policy = timed(lambda: ms.train(model))
    error = "" if optimum is None else abs(policy.bound / optimum - 1)
    try:
        baseline: object = timed(
            lambda: ms.train(model, iterations=IPOPT_ITERATIONS, solver="ipopt")
        )[0]
    except ms.SolverError:
        baseline = "fails"
    return [name, policy.status, policy.iterations, policy.gap, error, seconds, baseline]
