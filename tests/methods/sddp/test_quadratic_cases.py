"""The bundled quadratic cases, against the extensive form and an independent DASC."""

import runpy
from pathlib import Path

import pytest

import msplan as ms

ROOT = Path(__file__).parents[3]


def case(name, **settings):
    return runpy.run_path(str(ROOT / "cases" / f"{name}.py"))["build"](**settings)


@pytest.mark.parametrize("modulus", [1.0, 1e6])
@pytest.mark.parametrize("method", ["sddp", "dasc"])
def test_simplex_meets_the_extensive_form(method, modulus):
    model = case("simplex", stages=3, size=6, outcomes=3, modulus=modulus)
    policy, optimum = ms.train(model, method, gap=1e-7), ms.train(model, "extensive").objective
    assert optimum * (1 - 1e-6) <= policy.bound <= optimum * (1 + 1e-8)


def test_the_gurobipy_baseline_solves_the_same_problem():
    pytest.importorskip("gurobipy")
    settings = {"stages": 3, "size": 6, "outcomes": 3, "modulus": 10.0}
    baseline = runpy.run_path(str(ROOT / "scripts" / "benchmarks" / "gurobi_dasc.py"))
    loop = baseline["GurobiDasc"](1, **settings)
    bounds = [loop.iterate() for _ in range(60)]
    optimum = ms.train(case("simplex", **settings), "extensive").objective
    assert bounds[-1] == pytest.approx(optimum, rel=1e-6)


def test_a_short_day_of_batteries_meets_the_extensive_form():
    model = case("batteries", hours=3, outcomes=2)
    policy = ms.train(model, gap=1e-7)
    assert policy.method == "dasc"
    assert policy.bound == pytest.approx(ms.train(model, "extensive").objective, rel=1e-6)


def test_dasc_wins_on_batteries():
    model = case("batteries")
    dasc, sddp = (ms.train(model, method, iterations=20) for method in ("dasc", "sddp"))
    dasc_cost, sddp_cost = (ms.simulate(policy, paths=100).mean for policy in (dasc, sddp))
    assert dasc_cost < 0.9 * sddp_cost
    assert sddp.bound < 0.5 * dasc.bound
    assert dasc.details["fallbacks"] == 0
