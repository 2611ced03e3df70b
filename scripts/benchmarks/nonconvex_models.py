"""Small two-stage models whose second stage is not convex. The data is made up."""

import numpy as np

import msplan as ms

POOLING_OPTIMUM, REACTOR_OPTIMUM = -316.7374, 5330.063


def pooling(outcomes: int = 20) -> ms.Model:
    """Haverly's pooling problem, in which the three feeds are bought before demand is known."""
    rng = np.random.default_rng(0)
    demands = np.c_[rng.uniform(60, 140, outcomes), rng.uniform(120, 280, outcomes)]
    model = ms.Model(2)
    buy, blend = model.stages
    buy.minimize(np.array([3, 8, 5.0]) @ buy.state("feed", 3, lower=0, upper=300).outgoing)

    feed, demand = blend.state("feed", 3).incoming, blend.random("demand", demands)
    inflow, direct, pooled = (blend.variable(x, 2, lower=0) for x in ("in", "direct", "pooled"))
    sulphur, sold = blend.variable("sulphur", lower=1, upper=3), direct + pooled
    blend.constrain(inflow.sum() == pooled.sum())
    blend.constrain(sulphur * pooled.sum() == 3 * inflow[0] + inflow[1])
    blend.constrain(sulphur * pooled + 2 * direct <= np.array([2.5, 1.5]) * sold)
    blend.constrain([sold <= demand, inflow <= feed[:2], direct.sum() <= feed[2]])
    blend.minimize([3, 8] @ inflow + 5 * direct.sum() - [9, 15] @ sold)
    return model


def reactor() -> ms.Model:
    """A reactor's volume and its cooler's area, chosen before the kinetics and feed are known."""
    rng = np.random.default_rng(0)
    spreads = [(0.1, 12), (0.1, 1635), (0.1, 45.36), (0.02, 333), (0.02, 300)]
    data = np.column_stack([rng.uniform(1 - w, 1 + w, 10) * mean for w, mean in spreads])
    model = ms.Model(2)
    design, run = model.stages
    volume, area = design.state("size", 2, lower=1, upper=50, start=10).outgoing
    design.minimize(691.2 * volume**0.7 + 873.6 * area**0.6)

    volume, area = run.state("size", 2).incoming
    rate, transfer, feed, feed_in, water_in = run.random("data", data)
    converted, hot, cooled, water_out, recycle, water = run.variable(
        "operation",
        6,
        lower=[0.9, 311, 311, 301, 0, 0],
        upper=[1, 389, 389, 355, 1e4, 1e5],
        start=[0.9, 370, 330, 330, 100, 4000],
    )
    heat = 23260 * feed * converted - feed * 167.4 * (hot - feed_in)
    reacted = volume * rate * ms.exp(-555.6 / hot) * 32.04 * (1 - converted)
    run.constrain([feed * converted == reacted, heat == recycle * 167.4 * (hot - cooled)])
    run.constrain(heat == water * 4.19 * (water_out - water_in))
    run.constrain(heat == area * transfer * (hot - water_out + cooled - water_in) / 2)
    run.constrain([cooled <= hot, water_in <= water_out])
    run.constrain([hot - water_out >= 11.1, cooled - water_in >= 11.1])
    run.minimize(0.0176 * water + 7.056 * recycle)
    return model


def water_network(outcomes: int = 12) -> ms.Model:
    """The diameters of a looped main, in metres. A pump then lifts each outcome's demand, and head
    is lost by Hazen and Williams's law."""
    lengths = np.array([800, 600, 900, 500, 700.0])
    # A row for each junction, with +1 where a pipe arrives. The first pipe leaves the pump.
    arrives = np.array([[1, -1, -1, 0, 0], [0, 1, 0, -1, 0], [0, 0, 1, 0, -1], [0, 0, 0, 1, 1.0]])
    demands = np.random.default_rng(0).uniform(0.5, 1.5, (outcomes, 4)) * [0.02, 0.03, 0.02, 0.04]
    model = ms.Model(2)
    lay, pump = model.stages
    lay.minimize(60 * lengths @ lay.state("diameter", 5, lower=0.1, upper=0.6).outgoing ** 1.3)

    diameter, demand = pump.state("diameter", 5).incoming, pump.random("demand", demands)
    flow, head = pump.variable("flow", 5), pump.variable("head", 4, lower=[20, 25, 22, 30])
    lift = pump.variable("lift", lower=0, upper=120)
    loss = 10.67 / 130**1.852 * lengths * flow * (flow**2 + 1e-6) ** 0.426 / diameter**4.87
    pump.constrain([arrives @ flow == demand, loss == np.eye(5)[0] * lift - arrives.T @ head])
    pump.minimize(9000 * lift * flow[0])
    return model
