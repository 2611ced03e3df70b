"""Results do not depend on the user's units. The data is made up."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from support.mixed_units import AnyUnits, assert_units_do_not_matter

import msplan as ms
from msplan.lowering.magnitudes import Magnitudes

RETURNS = np.array([[1.02, 0.8], [1.02, 1.05], [1.02, 1.3]])
BEST = -minimize_scalar(lambda x: np.mean((RETURNS @ [1 - x, x]) ** -2), bounds=(0, 1)).fun


def portfolio(wealth, utility):
    model = ms.Model(2)
    first, second = model.stages
    first.constrain(first.state("x", 2, lower=0).outgoing.sum() == wealth)
    final = second.random("returns", RETURNS) @ second.state("x", 2).incoming
    second.maximize(-utility * wealth**2 * final**-2)
    return model


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["sddp", "extensive"])
@pytest.mark.parametrize(("wealth", "utility"), [(1e3, 1e-6), (1e6, 1e-12), (1e-4, 1e9)])
def test_the_size_of_a_utility_does_not_matter(method, wealth, utility):
    policy = ms.train(portfolio(wealth, utility), method)
    assert policy.status == "optimal"
    assert policy.bound / utility == pytest.approx(BEST, rel=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("multi_cut", [False, True])
def test_slopes_that_are_tiny(multi_cut):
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


@pytest.mark.parametrize(
    ("quadratic", "method", "solver"),
    [
        (False, "sddp", "auto"),
        (False, "sddp", "highs"),
        (True, "sddp", "auto"),
        (True, "dasc", "auto"),
        (True, "dasc", "daqp"),
        (True, "dasc", "piqp"),
    ],
)
@settings(max_examples=4)
@given(st.integers(0, 2**31))
def test_random_models_in_any_units(quadratic, method, solver, seed):
    assert_units_do_not_matter(seed, quadratic=quadratic, method=method, solver=solver)


@pytest.mark.parametrize(("quadratic", "method"), [(False, "sddp"), (True, "dasc")])
@settings(max_examples=4)
@given(st.integers(0, 2**31))
def test_units_that_are_powers_of_two_change_no_digit(quadratic, method, seed):
    spec = AnyUnits(seed, quadratic=quadratic)
    columns, rows, money = (2.0 ** np.round(np.log2(x)) for x in spec.units(6))
    plain = spec.findings(spec.units(0), method, "auto")
    rescaled = spec.findings((columns, rows, money**2), method, "auto")
    np.testing.assert_array_equal(rescaled[0], plain[0])
    np.testing.assert_array_equal(rescaled[1], plain[1])


@pytest.mark.parametrize(
    "trap",
    [
        lambda stage, stored, fuel: stage.constrain(fuel + stored.outgoing <= 1e12),
        lambda stage, stored, fuel: stage.constrain(fuel >= 1e-13),
        lambda stage, stored, fuel: stage.constrain(stage.variable("copy") - fuel == 1e-16),
        lambda stage, stored, fuel: stage.constrain(fuel + 1e-17 * stored.outgoing <= 400),
        lambda stage, stored, fuel: stage.constrain(fuel <= 1e7 * stage.variable("on", upper=1)),
    ],
    ids=["big M", "tiny bound", "rounded side", "rounded coefficient", "big M switch"],
)
def test_numbers_that_say_nothing_of_size_do_not_mislead(trap):
    model = ms.Model(3)
    for stage in model.stages:
        stored = stage.state("stored", lower=0, upper=200, initial=200)
        hydro, fuel = stage.variable("hydro", lower=0, upper=1e15), stage.variable("fuel", lower=0)
        stage.constrain(
            stored.outgoing <= stored.incoming + stage.random("a", [0, 50, 100]) - hydro
        )
        stage.constrain(hydro + fuel == 150)
        stage.minimize(50 * (stage.t + 1) * fuel)
        trap(stage, stored, fuel)
    policy = ms.train(model)
    assert (policy.bound, policy.objective) == pytest.approx([25000 / 3] * 2, rel=1e-9)


@pytest.mark.slow
def test_spending_under_a_power_utility_of_dollars():
    growth, model = np.array([0.9, 1.25]), ms.Model(3)
    for stage in model.stages:
        wealth, spent = stage.state("wealth", lower=0, initial=5e5), stage.variable("c", lower=0)
        grown = wealth.incoming * (stage.random("growth", growth) if stage.t else 1)
        stage.constrain(wealth.outgoing == grown - spent)
        stage.maximize(-(spent**-2) / 2)
    share = sum((growth**-2).mean() ** (year / 3) for year in range(3))
    policy = ms.train(model)
    assert policy.bound / (share**3 / 5e5**2 / -2) == pytest.approx(1, rel=1e-6)
    assert policy.first_stage["c"] == pytest.approx(5e5 / share, rel=1e-4)


def test_duals_cuts_and_messages_are_in_the_users_units():
    model = ms.Model(2)
    for stage in model.stages:
        stored = stage.state("stored", lower=0, upper=4e8, initial=1e8)
        fuel = stage.variable("fuel", lower=0, upper=0.35)
        stage.constrain(1e-9 * (stored.incoming - stored.outgoing) + fuel == 0.2, name="load")
        stage.minimize((3e-5 + 2e-5 * stage.t) * fuel)
    policy = ms.train(model)
    assert policy.cost_to_go(0, {"stored": 2e8}) == pytest.approx(0, abs=1e-15)
    table = ms.simulate(policy, exact=True).table
    assert table[(table.kind == "dual") & (table.t == 0)].value.item() / 3e-5 == pytest.approx(1)
    with pytest.raises(ms.InfeasibleError, match=r"(?s)stored = -3e\+08.*fuel <= 0\.35"):
        policy.decide(1, {"stored": -3e8})


@pytest.mark.parametrize("endless", [1e12, 1e17, 1e20, 1e30])
def test_a_huge_bound_is_as_good_as_none(endless):
    def sales(most):
        model = ms.Model(4)
        for stage in model.stages:
            stock = stage.state("stock", lower=0, upper=100, initial=10.3)
            sold = stage.variable("sold", lower=0, upper=most)
            stage.constrain(stock.outgoing == stock.incoming + stage.random("in", [1, 3]) - sold)
            stage.maximize((1 + 0.1 * stage.t) * sold)
        return model

    assert ms.train(sales(endless)).bound == pytest.approx(1.3 * (10.3 + 4 * 2))


def test_a_long_chain_within_a_stage_takes_few_passes(monkeypatch):
    passes, implied = [], Magnitudes._implied
    monkeypatch.setattr(Magnitudes, "_implied", lambda *a: passes.append(1) or implied(*a))
    (stage,) = (model := ms.Model(1)).stages
    level = stage.variable("level", 1001, lower=0, upper=40)
    moved = stage.variable("moved", 1000, lower=-10, upper=10)
    stage.constrain([level[0] == 20, level[1:] == level[:-1] + moved])
    stage.minimize(moved.sum())
    assert ms.train(model, solver="highs").bound == pytest.approx(-20)
    assert len(passes) < 250
