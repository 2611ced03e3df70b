"""Made-up models with integers, and independent ways to their optima."""

import numpy as np

import msplan as ms

DEMANDS = [30, 40, 50]


def fixed_order_cost(weeks: int = 13) -> ms.Model:
    """One product, with a lead time of 2 and a fixed cost an order."""
    model = ms.Model(weeks)
    for stage in model.stages:
        stock = stage.state("stock", lower=0, initial=120)
        order = stage.state("order", lower=0, upper=240, initial=0)
        transit = stage.state("transit", lower=0, upper=240, initial=0)
        placed = stage.variable("placed", lower=0, upper=1, integer=True)
        lost = stage.variable("lost", lower=0)
        sold = stage.random("demand", DEMANDS) - lost
        stage.constrain(stock.outgoing == stock.incoming + transit.incoming - sold)
        stage.constrain(transit.outgoing == order.incoming)
        stage.constrain(order.outgoing <= 240 * placed)
        stage.minimize(60 * placed + 0.2 * stock.outgoing + 5 * lost)
    return model


def fixed_order_cost_optimum(weeks: int = 13) -> float:
    """By dynamic programming in lots of 10, over stock, transit and order."""
    stock, arriving = np.arange(61)[:, None], np.arange(25)
    values = np.zeros((61, 25, 25))
    for _ in range(weeks):
        best = (values + 60 * (arriving > 0)).min(axis=2)
        lefts = [stock + arriving - demand // 10 for demand in DEMANDS]
        values = np.mean(
            [(2 * x.clip(0) + 50 * (-x).clip(0))[..., None] + best[x.clip(0, 60)] for x in lefts], 0
        )
    return float(values[12, 0, 0])


def assignments(outcomes: int = 12) -> ms.Model:
    """Continuous capacities, then binary assignments."""
    rng = np.random.default_rng(1)
    model = ms.Model(2)
    plan, work = model.stages
    size = plan.state("size", 3, lower=0, upper=2).outgoing
    is_open = plan.variable("open", 3, lower=0, upper=1, integer=True)
    plan.constrain(size <= 2 * is_open)
    plan.minimize(rng.uniform(5, 10, 3) @ size + rng.uniform(10, 30, 3) @ is_open)
    need = work.random("need", rng.uniform(0.5, 1.5, (outcomes, 3)))
    given = work.variable("given", (3, 3), lower=0, upper=1, integer=True)
    work.constrain((given * need).sum(axis=1) <= work.state("size", 3).incoming)
    work.constrain(given.sum(axis=0) <= 1)
    work.minimize((rng.uniform(5, 10, (3, 3)) * given).sum() + 100 * (3 - given.sum()))
    return model


def clinics(sites: int = 4, towns: int = 5, outcomes: int = 4, **settings) -> ms.Model:
    """Open some clinics. Then each town's patients all go to one of them, or to a hospital."""
    rng = np.random.default_rng(2)
    model = ms.Model(2, **settings)
    plan, work = model.stages
    opened = plan.state("open", sites, lower=0, upper=1, integer=True).outgoing
    plan.minimize(rng.uniform(20, 40, sites) @ opened)
    patients = work.random("patients", rng.uniform(3, 9, (outcomes, towns)))
    sent = work.variable("sent", (sites, towns), lower=0, upper=1, integer=True)
    work.constrain((sent * patients).sum(axis=1) <= 14 * work.state("open", sites).incoming)
    work.constrain(sent.sum(axis=0) <= 1)
    work.minimize((rng.uniform(1, 12, (sites, towns)) * sent).sum() + 35 * (towns - sent.sum()))
    return model


def commitment(hours: int = 3, units: int = 3) -> ms.Model:
    """Generators that cost money to start, and run at half load or more."""
    rng = np.random.default_rng(0)
    model = ms.Model(hours)
    size, fuel, idle, start = rng.uniform([30, 10, 100, 200], [80, 30, 400, 900], (units, 4)).T
    for t, stage in enumerate(model.stages):
        on = stage.state("on", units, lower=0, upper=1, integer=True, initial=0)
        power, started = (stage.variable(name, units, lower=0) for name in ("power", "started"))
        short, spilt = (stage.variable(name, lower=0) for name in ("short", "spilt"))
        demand = stage.random("demand", size.sum() * (0.45 + 0.2 * np.sin(t)) * np.r_[0.7, 1.3])
        stage.constrain([power <= size * on.outgoing, 2 * power >= size * on.outgoing])
        stage.constrain(started >= on.outgoing - on.incoming)
        stage.constrain(power.sum() + short - spilt == demand)
        stage.minimize(
            fuel @ power + idle @ on.outgoing + start @ started + 100 * short + 10 * spilt
        )
    return model
