"""Made-up reservoirs whose water values are known by other means."""

import numpy as np

import msplan as ms

DAM_COSTS = [20, 35, 30, 60]


def dam(initial=30, stages=4, *, start=0, sign=1, name="v", **settings):
    """1987.037037 from 30, and 259.259259 from 90.

    After stage 0, at levels 0, 60 and 90, the cost-to-go is 3550, 419.444 and 33.333.
    """
    model = ms.Model(stages, **settings)
    for stage in model.stages:
        v = stage.state(name, lower=0, upper=100, initial=initial)
        h, g = stage.variable("h", lower=0), stage.variable("g", lower=0)
        stage.constrain(v.outgoing <= v.incoming + stage.random("a", [5, 20, 45]) - h, name="water")
        stage.constrain(h + g == 40)
        cost = DAM_COSTS[(start + stage.t) % 4] * (g + 2 * ms.maximum(g - 15, 0))
        stage.minimize(cost) if sign > 0 else stage.maximize(-cost)
    return model


class PricedReservoir:
    """Water is sold at a price that follows a lattice. All amounts are whole numbers, so the value
    is linear between whole levels, and a dynamic program over those is exact."""

    capacity, turbine = 200, 12

    def __init__(self, weeks, regimes):
        rng, season = np.random.default_rng(0), 2 * np.pi * np.arange(weeks) / 52
        level = np.linspace(-1, 1, regimes)
        moves = np.exp(-((level - 0.8 * level[:, None]) ** 2) / 0.3)
        moves[moves < 0.02] = 0
        self.moves = moves / moves.sum(axis=1, keepdims=True)
        self.prices = np.outer(40 + 12 * np.cos(season), np.exp(0.4 * level))
        self.inflows = np.round(rng.gamma(4, 1.5 - np.cos(season)[:, None], (weeks, 5)))

    def model(self):
        regimes = len(self.moves)
        first = [np.full((1, regimes), 1 / regimes)]
        model = ms.Model(
            ms.Graph.markov(first + [self.moves] * (len(self.prices) - 1), self.prices)
        )
        for stage in model.stages:
            level = stage.state("level", lower=0, upper=self.capacity, initial=120)
            sold = stage.variable("sold", lower=0, upper=self.turbine)
            inflow = stage.random("inflow", self.inflows[stage.t])
            stage.constrain(level.outgoing <= level.incoming + inflow - sold)
            stage.maximize(stage.data * sold)
        return model

    def values(self):
        """Of all that follows, as [week, regime, level]."""
        later = np.zeros((*self.prices.shape, self.capacity + 1))
        levels, sold = np.arange(self.capacity + 1), np.arange(self.turbine + 1)
        for week in range(len(self.prices) - 1, 0, -1):
            left = levels[:, None, None] + self.inflows[week].astype(int)[:, None] - sold
            earned = self.prices[week][:, None, None, None] * sold
            total = earned + later[week][:, left.clip(0, self.capacity)]
            later[week - 1] = self.moves @ np.where(left < 0, -np.inf, total).max(-1).mean(-1)
        return later
