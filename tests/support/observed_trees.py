"""Random stores with price processes or hidden regimes, and their values on the tree of what is
observed. That linear program shares no code with msplan."""

import numpy as np
import pytest
from scipy.optimize import linprog

import msplan as ms

SHORTAGE = 60.0


class Store:
    """It buys and sells a few goods, meets a demand, and pays a price that is `prices[:goods]`.

    Prices move as `A @ prices + c`, with a row of `outcomes[t][regime]` giving A, c and the demand.
    """

    def __init__(self, seed, *, kind, regimes=1, hidden=False, has_slack=True, stages=None):
        rng = np.random.default_rng(seed)
        self.goods = rng.integers(1, 3)
        self.size = n = 0 if kind == "none" else self.goods + rng.integers(0, 2)
        self.stages, self.hidden, self.has_slack = stages or rng.integers(2, 5), hidden, has_slack
        self.discounts, self.sign = rng.choice([1, 0.9, 0.7], self.stages), rng.choice([1, -1])
        self.unit = 10.0 ** rng.integers(-3, 4)
        self.start, self.fixed = rng.uniform(10, 20, n), rng.uniform(5, 30, (self.stages, 2))
        # With nothing to limit it, a purchase leaves the slope in the price unlimited too.
        self.most = np.inf if kind == "multiplicative" and rng.random() < 0.5 else 4.0
        widths = [rng.integers(1, regimes + 1), *[regimes] * (self.stages - 1)]
        pairs = zip([1, *widths], widths, strict=False)
        self.moves = [rng.dirichlet(np.ones(after), before) for before, after in pairs]

        def table():
            count, mixing = rng.integers(2, 4), rng.uniform(-0.6, 1, (n, n))
            demand = rng.uniform(0, 3, (count, 1))
            if kind == "multiplicative":
                growth = rng.uniform(0.6, 1.5, (count, 1)) * np.abs(mixing).ravel()
                return np.hstack([growth, np.zeros((count, n)), demand])
            return np.hstack(
                [np.tile(mixing.ravel(), (count, 1)), rng.normal(4, 6, (count, n)), demand]
            )

        self.outcomes, self.chances = [], []
        for width in widths:
            shared = table()
            self.outcomes.append([shared if hidden else table() for _ in range(width)])
            self.chances.append([rng.dirichlet(np.ones(len(x))) for x in self.outcomes[-1]])

    def model(self, **settings):
        graph = ms.Graph.markov(self.moves, hidden=self.hidden)
        model, n = ms.Model(graph, discount=self.discounts, **settings), self.size
        for stage in model.stages:
            at = stage.t, stage.regime
            data = stage.random("data", self.outcomes[at[0]][at[1]], self.chances[at[0]][at[1]])
            stock = stage.state("stock", self.goods, lower=0, upper=6, initial=2)
            bought = stage.variable("bought", self.goods, lower=-1, upper=self.most)
            wasted = stage.variable("wasted", self.goods, lower=0)
            short = stage.variable("short", self.goods, lower=0, upper=9 * self.has_slack)
            stage.constrain(stock.outgoing == stock.incoming + bought + short - wasted - data[-1])
            stage.constrain(bought[0] <= 2)
            price = self.fixed[stage.t, : self.goods]
            if n:
                prices = stage.state("prices", n, initial=self.start * self.unit)
                moved = data[: n * n].reshape(n, n) @ prices.incoming + self.unit * data[n * n : -1]
                stage.constrain(prices.outgoing == moved)
                price = prices.outgoing[: self.goods] / self.unit
            cost = price @ bought + SHORTAGE * short.sum() + stock.outgoing.sum() / 2
            stage.minimize(cost) if self.sign > 0 else stage.maximize(-cost)
        return model

    def _branches(self, t, belief):
        """Each thing that can be seen at stage `t`: its data, its chance, and the belief after."""
        prior = belief @ self.moves[t]
        if self.hidden:
            for data, joint in zip(
                self.outcomes[t][0], np.transpose(self.chances[t]) * prior, strict=True
            ):
                yield data, joint.sum(), joint / joint.sum()
            return
        for regime, certain in enumerate(np.eye(len(prior))):
            for data, chance in zip(self.outcomes[t][regime], self.chances[t][regime], strict=True):
                yield data, prior[regime] * chance, certain

    def value(self):
        """The goods do not interact, so each has a program of its own. None if infeasible."""
        total, n = 0.0, self.size
        for good in range(self.goods):
            costs, bounds, entries, sides = [], [], [], []
            level = [(None, 1.0, np.ones(1), self.start)]
            for t in range(self.stages):
                parents, level = level, []
                for parent, weight, belief, prices in parents:
                    for data, chance, after in self._branches(t, belief):
                        moved = data[: n * n].reshape(n, n) @ prices + data[n * n : -1]
                        price, first = moved[good] if n else self.fixed[t, good], len(costs)
                        costs += [weight * chance * x for x in (0.5, price, SHORTAGE, 0)]
                        most = min(self.most, 2) if good == 0 else self.most
                        bounds += [(0, 6), (-1, most), (0, 9 * self.has_slack), (0, None)]
                        entries.append((parent, first))
                        sides.append(2 * (parent is None) - data[-1])
                        level.append((first, weight * chance * self.discounts[t], after, moved))
            rows = np.zeros((len(sides), len(costs)))
            for row, (parent, first) in zip(rows, entries, strict=True):
                row[first : first + 4] = 1, -1, -1, 1
                if parent is not None:
                    row[parent] = -1
            found = linprog(costs, A_eq=rows, b_eq=sides, bounds=bounds)
            if not found.success:
                return None
            total += found.fun
        return self.sign * total


def assert_solves(store):
    """Training meets the tree's value, and no bound on the way passes it."""
    if (value := store.value()) is None:
        with pytest.raises(ms.InfeasibleError):
            ms.train(store.model())
        return
    policy = ms.train(store.model())
    assert (policy.bound, policy.objective) == pytest.approx((value, value), rel=1e-6, abs=1e-6)
    assert (store.sign * (policy.log.bound - value) <= 1e-8 * (1 + abs(value))).all()
