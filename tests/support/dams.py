"""Small reservoirs with made-up data."""

import numpy as np

import msplan as ms
from msplan.scenarios.autoregression.par import PAR

PRICES = [20, 35, 30, 60]


def dam(initial=30, first=0, inflows=(5, 20, 45), maximise=False, **settings):
    """Weeks `first` to 3. From week 0 the optimum is 1987.037037 at 30, and 259.259259 at 90."""
    model = ms.Model(4 - first, **settings)
    for stage in model.stages:
        v = stage.state("v", lower=0, upper=100, initial=initial, unit="GWh")
        h, g = stage.variable("h", lower=0, unit="GWh"), stage.variable("g", lower=0)
        stage.constrain(v.outgoing <= v.incoming + stage.random("a", inflows) - h, name="water")
        stage.constrain(h + g == 40)
        cost = PRICES[first + stage.t] * (g + 2 * ms.maximum(g - 15, 0))
        stage.maximize(-cost) if maximise else stage.minimize(cost)
    return model


def river(nonnegative=True, **more):
    """An autoregression of order 2 flows in. Its noise, or the log, has a variance of 0.09."""
    one = np.ones((1, 1))
    lags = np.array([[[0.4], [0.1]]])
    process = PAR(("north",), 20 * one, 10 * one, lags, 0.09 * one[None], 0 * one, nonnegative)
    model = ms.Model(4)
    for stage in model.stages:
        inflow = process.add_to(stage, samples=3, unit="GWh", **more)
        v, h = (
            stage.state("v", lower=0, upper=100, initial=30),
            stage.variable("h", lower=0, upper=40),
        )
        stage.constrain(v.outgoing <= v.incoming + inflow.sum() - h, name="water")
        stage.minimize(PRICES[stage.t] * (40 - h))
    return model
