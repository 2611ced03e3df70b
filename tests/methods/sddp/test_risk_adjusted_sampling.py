"""A nested value that rests on a run of bad outcomes, against dynamic programming."""

import numpy as np
import pytest

import msplan as ms

STAGES, DEMANDS, CHANCES = 24, np.array([1, 2, 6]), np.array([0.45, 0.45, 0.1])


def inventory(risk):
    model = ms.Model(STAGES, risk=risk, discount=0.9)
    for stage in model.stages:
        stock = stage.state("stock", lower=0, upper=30, initial=30)
        order, rush = stage.variable("order", lower=0, upper=2), stage.variable("rush", lower=0)
        demand = stage.random("demand", DEMANDS, CHANCES)
        stage.constrain(stock.outgoing == stock.incoming + order + rush - demand)
        stage.minimize(order + 20 * rush + 0.1 * stock.outgoing)
    return model


def optimum(tail):
    levels, later = np.arange(31), np.zeros(31)
    bought = levels - levels[:, None] + DEMANDS[:, None, None]  # By demand, before and after.
    cost = np.where(bought < 0, np.inf, bought + 19 * np.maximum(bought - 2, 0) + 0.1 * levels)
    for _ in range(STAGES):
        values = (cost + 0.9 * later).min(axis=2)
        later = np.min([v + CHANCES @ np.maximum(values - v, 0) / tail for v in values], axis=0)
    return CHANCES @ values[:, -1]


@pytest.mark.parametrize("tail", [0.05, 0.2])
@pytest.mark.slow
def test_the_default_stop_comes_near_the_optimum(tail):
    bound = ms.train(inventory(ms.risk.CVaR(tail=tail))).bound
    assert 0.995 * optimum(tail) <= bound <= optimum(tail) + 1e-6
