"""Small problems whose optimal values are known. Most are stated in SDDP.jl's examples."""

import numpy as np

import msplan as ms


def newsvendor():
    model = ms.Model(2)
    buy, sell = model.stages
    buy.minimize(buy.state("x", lower=0).outgoing)
    sold = sell.variable("sold", lower=0, upper=sell.random("demand", [2, 3]))
    sell.constrain(sold <= sell.state("x").incoming)
    sell.minimize(-2 * sold)
    return model


def small_hydro():
    model = ms.Model(2)
    for stage in model.stages:
        x = stage.state("x", lower=0, upper=8, initial=0)
        bought, released = stage.variable("p", lower=0), stage.variable("y", lower=0)
        rain = stage.random("rain", [2, 10] if stage.t else [6])
        stage.constrain(bought + released >= 6)
        stage.constrain(x.outgoing <= x.incoming - released + rain)
        stage.maximize(-5 * bought)
    return model


def reservoir(graph=3, outcomes=None, chances=None, scale=1.0, **settings):
    outcomes = [(0, 1), (50, 1), (100, 1)] if outcomes is None else outcomes
    model = ms.Model(graph, **settings)
    for stage in model.stages:
        volume = stage.state("volume", lower=0, upper=200 * scale, initial=200 * scale)
        hydro, spill, thermal = (stage.variable(n, lower=0) for n in ("hydro", "spill", "thermal"))
        inflow, factor = stage.random("weather", outcomes, chances and chances[stage.regime])
        change = scale * inflow - hydro - spill
        stage.constrain(volume.outgoing == volume.incoming + change, name="water")
        stage.constrain(hydro + thermal == 150 * scale, name="load")
        stage.minimize(50 * (stage.t + 1) * factor * thermal)
    return model


PRICES = [(0, 1.5), (50, 1), (100, 0.75)]


def climate():
    stay = [[0.75, 0.25], [0.25, 0.75]]
    graph = ms.Graph.markov([[[1.0]], stay[:1], stay])
    return reservoir(graph, PRICES, [(1 / 6, 1 / 3, 1 / 2), (1 / 2, 1 / 3, 1 / 6)])


def farmer():
    model, crops = ms.Model(2), ["wheat", "corn", "beet"]
    plant, trade = model.stages
    area = plant.state("area", crops, lower=0).outgoing
    plant.constrain(area.sum() <= 500, name="land")
    plant.maximize(-area @ [150, 230, 260])
    harvest = trade.random("m", [1.2, 1, 0.8]) * [2.5, 3, 20] * trade.state("area", crops).incoming
    buy, extra = trade.variable("buy", crops, lower=0), trade.variable("extra", crops, lower=0)
    sell = trade.variable("sell", crops, lower=0, upper=[np.inf, np.inf, 6000])
    trade.constrain(harvest + buy - sell - extra >= [200, 240, 0], name="feed")
    trade.maximize(sell @ [170, 150, 36] + 10 * extra["beet"] - buy @ [238, 210, 1000])
    return model


def geometric(risk=None):
    model = ms.Model(ms.Graph.cyclic(1), discount=0.9, risk=risk)
    model.stages[0].minimize(2)
    return model


def stationary_hydro():
    model = ms.Model(ms.Graph.cyclic(1), discount=0.9)
    (stage,) = model.stages
    x = stage.state("x", lower=5, upper=15, initial=10)
    hydro, spill, unmet = (stage.variable(name, lower=0) for name in "hsu")
    inflow, demand = stage.random("w", [(0, 7.5), (5, 5), (10, 2.5)])
    stage.constrain(x.outgoing == x.incoming - hydro - spill + inflow)
    stage.constrain(hydro + unmet == demand)
    stage.minimize(10 * spill + unmet)
    return model


def air_conditioners():
    model = ms.Model(3)
    for stage in model.stages:
        x = stage.state("x", lower=0, upper=100, initial=0, integer=True)
        made = stage.variable("made", lower=0, upper=200, integer=True)
        overtime = stage.variable("overtime", lower=0, integer=True)
        demand = stage.random("demand", [100, 300] if stage.t else [100])
        stage.constrain(x.outgoing == x.incoming + made + overtime - demand)
        stage.minimize(100 * made + 300 * overtime + 50 * x.outgoing)
    return model


def two_seats():
    offers = [[(1, 1), (0, 0), (1, 1)], [(1, 0), (0, 0), (0, 0)], [(0, 1), (1, 0), (1, 1)]]
    model = ms.Model(3)
    for stage in model.stages:
        x = stage.state("x", 2, lower=0, upper=1, initial=1, integer=True)
        offer = stage.random("offer", offers[stage.t])
        accept = stage.variable("accept", 2, lower=0, upper=offer, integer=True)
        stage.constrain(x.outgoing == x.incoming - accept)
        stage.maximize((3, 3, 6)[stage.t] * accept.sum())
    return model


def knapsack():
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(first.state("x", 2, lower=0, upper=5, integer=True).outgoing @ [-1.5, -4])
    room = ms.stack([second.random(name, [5, 10, 15]) for name in ("w1", "w2")])
    y = second.variable("y", 4, lower=0, upper=1, integer=True)
    second.constrain([[2, 3, 4, 5], [6, 1, 3, 2]] @ y <= room - second.state("x", 2).incoming)
    second.minimize(-y @ [16, 19, 23, 28])
    return model


def budget():
    model = ms.Model(3)
    for stage in model.stages:
        x, spent = stage.state("x", lower=0, initial=5), stage.variable("u", lower=0)
        stage.constrain(x.outgoing == x.incoming - spent)
        stage.minimize(spent**2)
    stage.constrain(x.outgoing == 0)
    return model


def regulator(graph=3, **settings):
    model = ms.Model(graph, **settings)
    for stage in model.stages:
        x, u = stage.state("x", initial=2), stage.variable("u")
        stage.constrain(x.outgoing == x.incoming + u + stage.random("w", [-1, 1]))
        stage.minimize(x.outgoing**2 + u**2)
    return model


def exponential():
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(first.state("x", lower=0, upper=10).outgoing)
    y = second.variable("y")
    second.constrain(y >= second.random("w", [1, 3]) - second.state("x").incoming)
    second.minimize(ms.exp(y))
    return model


def incomplete_recourse():
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(first.state("x", 2, lower=0).outgoing @ [3, 2])
    w = second.random("w", [(6, 8), (4, 4)])
    y = second.variable("y", 2, lower=0.8 * w, upper=w)
    second.constrain([[3, 2], [2, 5]] @ y <= second.state("x", 2).incoming)
    second.minimize(-y @ [15, 12])
    return model


def tracking(stages=4, size=30, controls=15, outcomes=4, limit=1.0):
    rng = np.random.default_rng(0)
    drift = 0.95 * np.eye(size) + 0.1 * rng.normal(size=(size, size)) / size**0.5
    gain = rng.normal(size=(size, controls)) / controls**0.5
    model = ms.Model(stages)
    for stage in model.stages:
        x = stage.state("x", size, initial=1)
        u = stage.variable("u", controls, lower=-limit, upper=limit)
        shock = stage.random("shock", 0.7 * rng.normal(size=(outcomes if stage.t else 1, size)))
        stage.constrain(x.outgoing == drift @ x.incoming + gain @ u + shock, name="dynamics")
        stage.minimize((np.logspace(-2, 1, size) @ x.outgoing**2 + ms.sum_squares(u)) / 2)
    return model


def price_battery(hours, nodes):
    """A battery on a made-up price lattice with absent arcs, and its dynamic program's value."""
    level = np.linspace(-2, 2, nodes)
    moves = np.exp(-((level - 0.95 * level[:, None]) ** 2) / 0.2)
    moves[moves < 1e-3] = 0
    moves /= moves.sum(axis=1, keepdims=True)
    prices = 40 + 12 * np.sin(np.arange(hours)[:, None] * np.pi / 12) + 15 * level
    model = ms.Model(ms.Graph.markov([np.full((1, nodes), 1 / nodes)] + [moves] * (hours - 1)))
    for stage in model.stages:
        charge = stage.state("charge", lower=0, upper=40, initial=0)
        bought, sold = (stage.variable(name, lower=0, upper=10) for name in ("bought", "sold"))
        stage.constrain(charge.outgoing == charge.incoming + bought - sold)
        stage.maximize(prices[stage.t, stage.regime] * (sold - bought) - 2 * sold)
    change, later = np.arange(5) - np.arange(5)[:, None], np.zeros((nodes, 5))  # In lots of 10.
    wear = np.where(abs(change) > 1, -np.inf, -20.0 * (change < 0))
    for price in prices[::-1]:
        value = (wear - 10 * change * price[:, None, None] + later[:, None]).max(axis=2)
        later = moves @ value
    return model, float(value[:, 0].mean())
