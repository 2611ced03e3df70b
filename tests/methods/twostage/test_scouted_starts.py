"""With no start given, a search does not end where nothing is sold."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import msplan as ms


@pytest.mark.parametrize("unit", [1, 1e6])
def test_spending_that_pays_only_past_a_threshold(unit):
    model = ms.Model(2)
    first, second = model.stages
    first.maximize(-first.state("spent", lower=0).outgoing)
    spent, market = second.state("spent").incoming, second.random("market", [4 * unit, 6 * unit])
    second.maximize(market * spent**2 / (spent**2 + unit**2))
    best = -minimize_scalar(lambda x: x - 5 * x**2 / (x**2 + 1), bounds=(1, 5)).fun
    assert ms.train(model).objective == pytest.approx(best * unit, rel=1e-6)


def test_the_extensive_form_keeps_off_a_plateau():
    def logit_prices(**start):
        model = ms.Model(2)
        first, second = model.stages
        first.state("price", 3, lower=0, **start)
        price = second.state("price", 3).incoming
        appeal = [[5, 6, 4], [6, 5, 5], [7, 7, 3], [4, 4, 8]]
        odds = ms.exp(second.random("appeal", appeal, [0.1, 0.6, 0.25, 0.05]) - price / 100)
        margin = price - np.array([200, 300, 150])
        second.maximize(1e5 * (margin * odds).sum() / (1 + odds.sum()))
        return ms.train(model, "extensive")

    guided, unguided = logit_prices(start=500), logit_prices()
    assert unguided.objective == pytest.approx(guided.objective) and guided.objective > 1e7
    assert "start=" in unguided.notes[0]
