"""Models with rare and costly outcomes. Their trees are too large for training to follow exactly,
and small enough for a test to. The data is made up."""

import numpy as np

import msplan as ms


def workshop():
    """Three products, with demands of 1% and 0.2% that are three times the usual."""
    rng, model = np.random.default_rng(2), ms.Model(7)
    for stage in model.stages:
        stock = stage.state("stock", 3, lower=0, upper=80, initial=10)
        made, short = stage.variable("made", 3, lower=0), stage.variable("short", 3, lower=0)
        table = np.vstack([rng.uniform(3, 17, (5, 3)), rng.uniform(25, 45, (2, 3))])
        demand = stage.random("demand", table, [0.1976] * 5 + [0.01, 0.002]) if stage.t else 10
        stage.constrain(stock.outgoing == stock.incoming + made + short - demand)
        stage.constrain(made.sum() <= 36)
        stage.minimize(made.sum() + 0.3 * stock.outgoing.sum() + short @ [100, 60, 200])
    return model


def cold_snap():
    """Two reservoirs. One of eleven equally likely outcomes is dry, with a far higher load."""
    model = ms.Model(6)
    for stage in model.stages:
        stored = stage.state("stored", 2, lower=0, upper=[100, 60], initial=[50, 30])
        hydro = stage.variable("hydro", 2, lower=0, upper=30)
        fuel, unmet = stage.variable("dear", 2, lower=0, upper=[15, np.inf])
        table = np.column_stack([np.random.default_rng(stage.t).uniform(5, 35, (11, 2)), [45] * 11])
        table[0] = 0, 0, 120
        weather = stage.random("weather", table if stage.t else [[20, 20, 45]])
        stage.constrain(stored.outgoing <= stored.incoming + weather[:2] - hydro)
        stage.constrain(hydro @ [1, 0.8] + fuel + unmet == weather[2])
        stage.minimize((3 + stage.t % 3) * fuel + 90 * unmet + abs(stored.outgoing - 40).sum() / 4)
    return model


def spare_parts():
    """Four parts on one budget, with a run of failures once in 250 periods."""
    model = ms.Model(10)
    for stage in model.stages:
        rng = np.random.default_rng(50 + stage.t)
        stock = stage.state("stock", 4, lower=0, upper=60, initial=12)
        bought, rushed = stage.variable("bought", 4, lower=0), stage.variable("rushed", 4, lower=0)
        table = np.vstack([rng.uniform(2, 12, (4, 4)), rng.uniform(20, 50, (1, 4))])
        used = stage.random("used", table, [0.249] * 4 + [0.004]) if stage.t > 1 else 5
        stage.constrain(stock.outgoing == stock.incoming + bought + rushed - used)
        stage.constrain(bought @ [1, 1.2, 0.9, 1.1] <= 33)
        holding = stock.outgoing @ [0.2, 0.5, 0.3, 0.4]
        stage.minimize(bought @ [2, 3, 1, 2] + rushed @ [300, 80, 150, 500] + holding)
    return model


def covers(model, seed, **limits):
    policy = ms.train(model, seed=seed, **limits)
    return policy.interval[0] <= ms.simulate(policy, exact=True).mean <= policy.interval[1]
