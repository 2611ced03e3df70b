"""A bound stays a bound when the costs are below the solvers' tolerances."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import msplan as ms

RETURNS = np.array([[1.02, 0.8], [1.02, 1.05], [1.02, 1.3]])
BEST = -minimize_scalar(lambda x: np.mean((RETURNS @ [1 - x, x]) ** -2), bounds=(0, 1)).fun


def portfolio(wealth, utility):
    model = ms.Model(2)
    first, second = model.stages
    first.constrain(first.state("x", 2, lower=0).outgoing.sum() == wealth)
    final = second.random("returns", RETURNS) @ second.state("x", 2).incoming
    second.maximize(-utility * wealth**2 * final**-2)
    return model


@pytest.mark.parametrize("method", ["sddp", "extensive"])
@pytest.mark.parametrize(("wealth", "utility"), [(1e3, 1e-6), (1e6, 1e-12)])
def test_tiny_costs_are_named_and_the_remedy_works(method, wealth, utility):
    with pytest.warns(ms.ModelWarning, match="too small for the solvers' tolerances"):
        policy = ms.train(portfolio(wealth, utility), method)
    assert policy.status == "stalled" and policy.bound >= BEST * utility
    factor = float(policy.notes[-1].split("objective by ")[1].split()[0])
    mended = ms.train(portfolio(wealth, utility * factor), method)
    assert mended.bound == pytest.approx(BEST * utility * factor, rel=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("multi_cut", [False, True])
def test_slopes_that_are_tiny_need_no_allowance(multi_cut):
    policy = ms.train(portfolio(1e7, 1e-3), "sddp", multi_cut=multi_cut)
    assert policy.bound == pytest.approx(BEST * 1e-3, rel=1e-6)


def reservoir(unit, stages):
    """Made-up, in millions of dollars, with `unit` the volumes in one GWh."""
    model = ms.Model(stages)
    for stage in model.stages:
        stored = stage.state("stored", lower=0, upper=900 * unit, initial=500 * unit)
        hydro = stage.variable("hydro", lower=0, upper=300 * unit)
        fuel, short = stage.variable("dear", 2, lower=0, upper=[150 * unit, np.inf])
        inflow = stage.random("inflow", [50 * unit, 250 * unit], [0.2, 0.8])
        stage.constrain(stored.outgoing <= stored.incoming + inflow - hydro)
        stage.constrain(0.25 * hydro + fuel + short == 100 * unit)
        stage.minimize(((0.04 + 0.002 * stage.t) * fuel + 5 * short) / unit)
    return model


@pytest.mark.filterwarnings("ignore:Poor scaling")
@pytest.mark.parametrize("unit", [1e3, 1e5, 1e7])
@pytest.mark.parametrize(("method", "stages"), [("extensive", 9), ("sddp", 5)])
def test_costs_for_each_unit_under_the_dual_tolerance(method, stages, unit):
    least = ms.train(reservoir(1, stages), "extensive").bound
    policy = ms.train(reservoir(unit, stages), method, solver="highs")
    assert (policy.bound, policy.objective) == pytest.approx((least, least), rel=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("target", [0, 3])
def test_an_optimum_of_zero_is_not_tiny(target):
    model = ms.Model(2)
    for stage in model.stages:
        stage.minimize((stage.variable("x") - target) ** 2)
    policy = ms.train(model)
    assert policy.status == "optimal" and policy.bound == pytest.approx(0, abs=1e-9)
