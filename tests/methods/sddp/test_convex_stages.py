"""Convex nonlinear models at default options, against closed forms."""

import pytest
from support import convex_models as models

import msplan as ms


def assert_off_ipopt(policy):
    assert not policy.details["solves"].get("ipopt")


@pytest.mark.parametrize("aversion", [0.5, 3, 8])
def test_power_utility(aversion):
    policy, (value, spent) = ms.train(models.savings(aversion)), models.savings_optimum(aversion)
    assert policy.status == "optimal"
    assert policy.bound == pytest.approx(value, rel=1e-7, abs=0)
    assert policy.first_stage["spent"] == pytest.approx(spent, rel=1e-3)
    assert_off_ipopt(policy)


@pytest.mark.parametrize("stages", [3, 25])
def test_a_cone_that_starts_at_its_apex(stages):
    policy = ms.train(models.rating(stages))
    assert policy.status in ("optimal", "gap")
    assert policy.bound == pytest.approx(models.rating_optimum(stages), rel=1e-7)
    assert policy.first_stage["k"] == pytest.approx(5, rel=1e-4)
    assert_off_ipopt(policy)


@pytest.mark.parametrize("gap", [1e-3, pytest.param(None, marks=pytest.mark.slow)])
def test_endless_growth_with_capital_bounded_by_zero(gap):
    policy, value = ms.train(models.growth(), gap=gap), models.growth_optimum()
    assert policy.status == "gap"
    assert value <= policy.bound == pytest.approx(value, rel=gap or 1e-5)
    assert_off_ipopt(policy)


@pytest.mark.parametrize("years", [3, pytest.param(12, marks=pytest.mark.slow)])
def test_retirement(years):
    policy, (value, spent) = ms.train(models.retirement(years)), models.retirement_optimum(years)
    assert policy.status in ("optimal", "gap")
    assert policy.objective == pytest.approx(value, rel=1e-4)
    assert value <= policy.bound <= value * (1 + 1e-4)
    assert policy.first_stage["spent"] == pytest.approx(spent, rel=0.01)
    assert_off_ipopt(policy)


def test_many_curves_agree_with_the_extensive_form():
    model = models.irrigation(districts=8, basins=2, seasons=3, outcomes=2)
    policy = ms.train(model)
    assert policy.bound == pytest.approx(ms.train(model, "extensive").objective, rel=1e-6)
    assert policy.details["solves"]["clarabel"] > 0


def test_a_cone_gives_feasibility_cuts():
    model = ms.Model(2)
    buy, operate = model.stages
    buy.minimize(buy.state("k", lower=0, upper=20).outgoing)
    y = operate.variable("y", 2)
    operate.constrain(ms.norm(y) <= operate.state("k").incoming)
    operate.constrain(y >= operate.random("d", [[3, 4], [6, 8]]))
    assert ms.train(model).bound == pytest.approx(10)


def test_decide_and_simulate_agree():
    policy = ms.train(models.savings(), iterations=15)
    table = ms.simulate(policy, 20).table.query("kind in ['state', 'variable', 'random']")
    values = table.set_index(["path", "t", "name"]).value
    for path in values.index.unique("path")[:3]:
        state, outcome = {"held": values[path, 0, "held"]}, {"growth": values[path, 1, "growth"]}
        decided = policy.decide(1, state, outcome)
        assert decided["spent"] == pytest.approx(values[path, 1, "spent"], rel=1e-8)


@pytest.mark.parametrize("goods", [1, 12])
def test_no_wealth_under_logarithms_in_a_textbook_run(goods):
    model = ms.Model(2)
    save, spend = model.stages
    save.maximize(-save.state("x", lower=0, upper=100).outgoing)
    bought = spend.variable("bought", goods, lower=0)
    spend.constrain(bought.sum() <= spend.state("x").incoming)
    spend.maximize(ms.log(bought).sum())
    policy = ms.train(model, "sddp", textbook=True, iterations=40)
    assert policy.bound == pytest.approx(-goods, rel=1e-6)
