"""Strongly convex models whose stages are small blocks with a few ties. All numbers are made up."""

import numpy as np

import msplan as ms


def fund(assets=300, months=12, outcomes=10, factors=6, **settings):
    """Rebalance a long-only fund, in millions, against a factor model of risk and market impact.

    Each month brings price moves, a forecast of returns, and money paid in or out.
    """
    rng = np.random.default_rng(0)
    index = rng.lognormal(0, 0.7, assets)
    index *= 1000 / index.sum()
    loadings = rng.normal(0, 0.02, (factors, assets))
    own_risk, impact = rng.uniform(0.04, 0.12, assets), rng.uniform(0.005, 0.02, assets) / index
    model = ms.Model(months, discount=0.997, **settings)
    for stage in model.stages:
        count = outcomes if stage.t else 1
        moves = rng.normal(size=(count, factors)) @ loadings
        moves += own_risk * rng.normal(size=(count, assets))
        drawn = np.c_[
            np.exp(moves), rng.normal(0, 0.004, (count, assets)), rng.normal(0, 20, count)
        ]
        news = stage.random("news", drawn)
        growth, forecast, inflow = news[:assets], news[assets:-1], news[-1]
        held = stage.state("held", assets, lower=0, initial=index)
        bought, active = held.outgoing - growth * held.incoming, held.outgoing - index
        stage.constrain(bought.sum() == inflow)
        variance = ms.sum_squares(loadings @ active) + ms.sum_squares(own_risk * active)
        stage.minimize(0.05 * variance + impact @ bought**2 - forecast @ active)
    return model


def factory(products=200, weeks=12, outcomes=10, lines=4, **settings):
    """Smooth production against random demand. Lines pay for overtime, and have a capacity."""
    rng = np.random.default_rng(0)
    usual, holding = rng.lognormal(4, 0.8, products), rng.uniform(0.5, 2, products)
    hours = rng.uniform(0.1, 0.5, products) * (np.arange(products) % lines == np.c_[:lines])
    model = ms.Model(weeks, **settings)
    for stage in model.stages:
        season, count = 1 + 0.2 * np.sin(stage.t / 2), outcomes if stage.t else 1
        demand = stage.random("demand", season * usual * rng.lognormal(0, 0.3, (count, products)))
        stock = stage.state("stock", products, initial=usual / 2)
        made = stage.variable("made", products, lower=0, upper=1.4 * usual)
        stage.constrain(stock.outgoing == stock.incoming + made - demand)
        stage.constrain(hours @ made <= 1.15 * hours @ usual)
        stage.minimize(
            (holding / usual) @ (stock.outgoing - usual / 2) ** 2
            + (2 / usual) @ (made - usual) ** 2
            + (10 / (hours @ usual)) @ (hours @ (made - usual)) ** 2
        )
    return model
