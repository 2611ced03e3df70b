"""Convex nonlinear models, most with a closed form. All numbers are made up."""

import numpy as np
from scipy.optimize import minimize

import msplan as ms

PATIENCE = 0.97
RETURNS = np.array([1.07, 1.05, 1.01]) + np.random.default_rng(3).normal(size=(10, 3)) * [
    0.2,
    0.1,
    0.01,
]
INTEREST = np.array([0.9, 1.25])
HARVESTS = np.array([0.8, 1.0, 1.2])


def retirement(years=12, wealth=500_000.0):
    """Spend, and invest in three assets, with logarithmic utility."""
    model = ms.Model(years, discount=PATIENCE)
    for stage in model.stages:
        held = stage.state("held", 3, lower=0, initial=[0, 0, wealth])
        spent = stage.variable("spent", lower=0)
        growth = stage.random("growth", RETURNS if stage.t else np.ones((1, 3)))
        stage.constrain(held.outgoing.sum() + spent == (growth * held.incoming).sum())
        stage.maximize(ms.log(spent))
    return model


def retirement_optimum(years=12, wealth=500_000.0):
    """The value, and the first year's spending. Each year has the mix of the best mean log."""
    best = minimize(
        lambda mix: -np.log(RETURNS @ mix).mean(),
        np.ones(3) / 3,
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda mix: mix.sum() - 1},
        tol=1e-14,
    )
    t = np.arange(years)
    spent = wealth / (PATIENCE**t).sum()
    return float(PATIENCE**t @ (np.log(spent) + t * (np.log(PATIENCE) - best.fun))), float(spent)


def savings(aversion=3.0, years=3, wealth=500_000.0):
    """Spend wealth, with a constant relative risk aversion other than 1."""
    model = ms.Model(years)
    for stage in model.stages:
        held = stage.state("held", lower=0, initial=wealth)
        spent = stage.variable("spent", lower=0)
        growth = stage.random("growth", INTEREST) if stage.t else 1.0
        stage.constrain(held.outgoing == growth * held.incoming - spent)
        stage.maximize(spent ** (1 - aversion) / (1 - aversion))
    return model


def savings_optimum(aversion=3.0, years=3, wealth=500_000.0):
    shares = ((INTEREST ** (1 - aversion)).mean() ** (np.arange(years) / aversion)).sum()
    return shares**aversion * wealth ** (1 - aversion) / (1 - aversion), wealth / shares


def rating(stages=3):
    """Buy a rating, then operate within a ball of that radius. It starts at the cone's apex."""
    model = ms.Model(stages)
    for stage in model.stages:
        k = stage.state("k", lower=0, upper=20, initial=0)
        if stage.t == 0:
            stage.minimize((stages - 1) * k.outgoing)
            continue
        y = stage.variable("y", 2)
        stage.constrain([k.outgoing == k.incoming, ms.norm(y) <= k.incoming])
        stage.minimize(ms.maximum(stage.random("d", [[3, 4], [6, 8]]) - y, 0).sum())
    return model


def rating_optimum(stages=3):
    """A rating of 5 just covers the low demand, and serves 5 * sqrt(2) of the high one."""
    return (stages - 1) * (5 + (14 - 5 * 2**0.5) / 2)


def growth(share=0.3, discount=0.9, capital=0.1):
    """Brock and Mirman's endless economy, with capital bounded by zero."""
    model = ms.Model(ms.Graph.cyclic(1), discount=discount)
    for stage in model.stages:
        k = stage.state("k", lower=0, upper=2, initial=capital)
        eaten = stage.variable("eaten", lower=0)
        stage.constrain(eaten + k.outgoing <= stage.random("a", HARVESTS) * k.incoming**share)
        stage.maximize(ms.log(eaten))
    return model


def growth_optimum(share=0.3, discount=0.9, capital=0.1):
    saved = share * discount
    level = np.log(1 - saved) + (saved * np.log(saved) + np.log(HARVESTS).mean()) / (1 - saved)
    return level / (1 - discount) + share / (1 - saved) * np.log(capital)


def irrigation(districts=12, basins=4, seasons=12, outcomes=10):
    """Pump aquifers for crops. Yields saturate, lifting costs grow faster than the volume, and
    subsidence limits the norm of the basins' pumping."""
    rng = np.random.default_rng(0)
    need, worth = rng.uniform(20, 60, districts), rng.uniform(2e6, 8e6, districts)
    serves = np.arange(districts) % basins == np.arange(basins)[:, None]
    usual = serves @ need
    model = ms.Model(seasons, discount=0.98)
    for stage in model.stages:
        stored = stage.state("stored", basins, lower=0, upper=5 * usual, initial=3 * usual)
        pumped = stage.variable("pumped", districts, lower=0)
        canal = stage.variable("canal", districts, lower=0, upper=need)
        wet = rng.lognormal(0, 0.5, (outcomes if stage.t else 1, basins + 1))
        rain = stage.random("rain", wet * np.append(0.4 * usual, 0.3 * need.sum()))
        drawn = serves.astype(float) @ pumped
        stage.constrain(stored.outgoing <= stored.incoming + rain[:basins] - drawn)
        stage.constrain(
            [canal.sum() <= rain[basins], ms.norm(drawn) <= 0.8 * np.linalg.norm(usual)]
        )
        crops = worth @ (1 - ms.exp(-(pumped + canal) / need))
        stage.maximize(crops - 1e3 * (drawn**1.5).sum())
    return model
