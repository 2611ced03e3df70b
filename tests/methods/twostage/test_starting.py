"""The SQP methods from the starts that they find themselves, against closed forms and grids."""

import numpy as np
import pytest
from scipy import stats

import msplan as ms
from msplan.model.model import define

pytestmark = pytest.mark.parametrize("method", ["sampled-sqp", "robust-sqp", "filter-sqp"])


@pytest.mark.parametrize("highest", [np.inf, 100])
def test_a_seller_does_not_settle_for_making_nothing(method, highest):
    markets, chances = np.array([24, 30, 40]), np.array([0.2, 0.5, 0.3])
    model = ms.Model(2)
    plan, sell = model.stages
    plan.maximize(-3 * plan.state("stock", lower=0).outgoing)
    plan.state("price", lower=0, upper=highest)
    price, sold = sell.state("price").incoming, sell.variable("sold", lower=0)
    demand = ms.maximum(sell.random("market", markets, chances) - 2 * price, 0)
    sell.constrain([sold <= sell.state("stock").incoming, sold <= demand])
    sell.maximize(price * sold)
    prices = np.linspace(0, 12, 1201)[:, None]
    demands = markets - 2 * prices
    best = max(
        (prices[:, 0] * (np.minimum(demands, stock[:, None]) @ chances) - 3 * stock).max()
        for stock in demands.T
    )
    assert ms.train(model, method).objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
def test_a_budget_is_split_by_roots_in_any_units(method, unit):
    effects = np.array([[1, 2, 3, 8], [3, 4, 5, 10]])
    model = ms.Model(2)
    plan, later = model.stages
    plan.constrain(plan.state("spend", 4, lower=0).outgoing.sum() <= 30 * unit)
    later.maximize(later.random("effect", effects) @ ms.sqrt(later.state("spend", 4).incoming))
    best = np.sqrt(30 * unit) * np.linalg.norm(effects.mean(axis=0))
    assert ms.train(model, method).objective == pytest.approx(best, rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*Poor scaling")
def test_tiny_prices_on_vast_amounts_are_not_taken_for_none(method):
    model = ms.Model(2)
    plan, sell = model.stages
    land = plan.state("land", 2, lower=0).outgoing
    plan.constrain(land.sum() <= 5e8)
    plan.maximize(-1e-4 * land.sum())
    sold = sell.variable("sold", 2, lower=0, upper=[np.inf, 2e8])
    sell.constrain(sold <= sell.state("land", 2).incoming)
    sell.maximize(sell.random("price", [[1e-4, 4e-4], [3e-4, 6e-4]]) @ sold)
    assert ms.train(model, method).objective == pytest.approx(3e8 * 1e-4 + 2e8 * 4e-4, rel=1e-7)


def test_a_tank_with_economies_of_scale_is_built(method):
    model = ms.Model(2)
    plan, later = model.stages
    radius, height = plan.variable("size", 2, lower=0.01)
    plan.constrain(plan.state("volume", lower=0).outgoing == np.pi * radius**2 * height)
    plan.minimize(2 * np.pi * radius * (radius + height))
    short = later.variable("short", lower=0)
    later.constrain(short + later.state("volume").incoming >= later.random("need", [20, 40]))
    later.minimize(10 * short)
    least_surface = 3 * (2 * np.pi * 40**2) ** (1 / 3)
    assert ms.train(model, method).objective == pytest.approx(least_surface, rel=1e-6)


def test_outcomes_outside_the_models_sample_do_not_bind(method):
    model = ms.Model(2)
    plan, later = model.stages
    plan.minimize(plan.state("size", lower=0, start=0).outgoing)
    made = later.variable("made", lower=later.random("need", stats.expon(), samples=60))
    later.constrain(made <= later.state("size").incoming)
    for seed in range(3):
        largest = define(model, seed).stages[1].outcomes.max()
        assert ms.train(model, method, seed=seed).objective == pytest.approx(largest, rel=1e-6)
