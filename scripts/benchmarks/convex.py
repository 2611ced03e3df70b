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
        (_row(name, *problem, limit=2 if quick else 60) for name, problem in problems.items()),
    )


def _row(name: str, model: ms.Model, optimum: float | None, limit: float) -> list[object]:
    seconds, policy = timed(lambda: ms.train(model))
    error = "" if optimum is None else abs(policy.bound / optimum - 1)
    baseline = _on_ipopt(model, limit)
    return [name, policy.status, policy.iterations, policy.gap, error, seconds, baseline]


def _on_ipopt(model: ms.Model, limit: float) -> float | str:
    settings = {"iterations": IPOPT_ITERATIONS, "time_limit": limit, "solver": "ipopt"}
    try:
        seconds, policy = timed(lambda: ms.train(model, **settings))
    except ms.SolverError:
        return "fails"
    return f"over {limit}" if policy.status == "time_limit" else seconds
