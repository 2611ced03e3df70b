"""A run that uses every part of the run folder's format, made without training."""

from dataclasses import fields, is_dataclass

import numpy as np
import pandas as pd
from scipy import sparse, stats

import msplan as ms
from msplan.core.cost_to_go import CostToGo
from msplan.core.method import Result
from msplan.model.model import define
from msplan.runs.run import Run
from msplan.scenarios.outcomes import Sampler

DEFAULTS = {
    "discount": 0.9,
    "stay": 0.3,
    "capacity": 10,
    "initial": 5,
    "wet": 4,
    "loss": 0.9,
    "price": 3,
    "target": 1,
    "basins": ["north", "south"],
    "spread": 1,
    "integer": True,
    "confidence": 0.9,
    "risk": ms.risk.CVaR(tail=0.5),
}


def rich_model(**changes):
    given = pd.Series(DEFAULTS | changes)
    graph = ms.Graph.markov([[[1]], [[given.stay, 1 - given.stay]]], data=[[1.5], [2.5, 3.5]])
    dates = pd.date_range("2030-03-25", periods=2, freq="7D", tz="Europe/Oslo")
    model = ms.Model(
        graph, discount=given.discount, risk=given.risk, bound=1000, calendar=dates, currency="EUR"
    )
    for stage in model.stages:
        volume = stage.state("volume", given.basins, initial=given.initial, upper=given.capacity)
        inflow = stage.random(
            "inflow", pd.DataFrame([[1, 2], [3, given.wet]], columns=given.basins)
        )
        demand = stage.random("demand", stats.norm(5, given.spread), samples=3)
        release = stage.variable("release", given.basins, lower=0, upper=demand, start=1)
        units = stage.variable("units", integer=given.integer, unit="turbines")
        balance = volume.outgoing == given.loss * volume.incoming + inflow - release
        stage.constrain(balance, "balance")
        stage.chance(release <= units, probability=given.confidence, name="safe")
        stage.observe("level", inflow + volume.incoming, through=inflow)
        stage.maximize(given.price * release.sum() - ms.exp((units - given.target) ** 2))
    return model


def lattice(stages=6, odd=0.0):
    """Every kind of number differs between nodes. `odd` is added to one, at the last node."""
    prices = pd.DataFrame({"price": [1.0, 2.0, 4.0]})
    moves = [np.full((1, 3), 1 / 3)] + [[[0.5, 0.5, 0], [0.2, 0.6, 0.2], [0, 0, 1]]] * (stages - 1)
    model = ms.Model(ms.Graph.markov(moves, [prices + t for t in range(stages)]))
    for stage in model.stages:
        own = np.full(6, stage.data["price"]) + odd * (stage is model.stages[-1])
        x, w = stage.state("x", initial=1, upper=own[0]), stage.random("w", [0, own[1]])
        chance = stage.random("chance", [0, 1], [0.5 / own[2], 1 - 0.5 / own[2]])
        stage.constrain(x.outgoing >= x.incoming - own[3] * w, "balance")
        stage.minimize(own[4] * x.outgoing + ms.maximum(x.outgoing - own[5], chance))
    return model


def made_up_run(model):
    definition = define(model)
    rng = np.random.default_rng(len(definition.stages))
    costs_to_go = {}
    if len(definition.stages) == 3:
        costs_to_go[0] = CostToGo(rng.random((1, 2)), -np.inf, 2, np.array([[1, 0, 3]]))
        costs_to_go[0].extend(rng.random((4, 7)), rng.random(4))
        costs_to_go[0].add(np.eye(7)[0], 1.0)
        costs_to_go[1] = costs_to_go[2] = CostToGo(np.empty((0, 2)), 0.0)
    result = Result(
        status="iterations",
        bound=1 / 3,
        objective=2.5,
        interval=(2.0, 3.0),
        decision=rng.random(3),
        costs_to_go=costs_to_go,
        details={"solves": {"highs": 3}, "step": np.inf},
        memory={"radius": np.array(0.1), "seed": np.array([2**63], np.uint64), "on": np.eye(2) > 0},
        notes=["Made up."],
    )
    log = [{"iteration": 1, "bound": -np.inf}, {"iteration": 2, "bound": 0.1 + 0.2}]
    return Run(definition, "sddp", {"seed": 0, "gap": None, "options": {}}, log, result)


def assert_same(one, other):
    """Field by field, so that a field which the format leaves out fails here."""
    if isinstance(one, Sampler):
        assert one.describe() == other.describe()
    elif is_dataclass(one):
        assert type(one) is type(other)
        for field in fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
        if isinstance(one, CostToGo):
            assert_same(one.cuts.coefficients, other.cuts.coefficients)
            assert_same(one.cuts.intercepts, other.cuts.intercepts)
            assert one.feasibility == other.feasibility
    elif isinstance(one, pd.Index | pd.Series):
        assert one.equals(other)
    elif sparse.issparse(one):
        assert_same(one.toarray(), other.toarray())
    elif isinstance(one, np.ndarray):
        np.testing.assert_array_equal(one, other, strict=True)
    elif isinstance(one, dict):
        assert one.keys() == other.keys()
        assert_same(list(one.values()), [other[key] for key in one])
    elif isinstance(one, list | tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        assert one == other


def trading(*, hidden):
    """With a price state; or on hidden regimes, with discounts by stage."""
    moves = [[[0.5, 0.5]]] + [[[0.9, 0.1], [0.2, 0.8]]] * 2
    model = ms.Model(ms.Graph.markov(moves, hidden=hidden), discount=[0.9, 0.8, 1])
    for stage in model.stages:
        stock, sold = stage.state("stock", lower=0, initial=5), stage.variable("sold", lower=0)
        stage.constrain([stock.outgoing == stock.incoming - sold, sold <= 3])
        price = stage.random("shock", [2, 9], [[0.8, 0.2], [0.3, 0.7]][stage.regime])
        if not hidden:
            state = stage.state("price", initial=8)
            stage.constrain(state.outgoing == 0.5 * state.incoming + price)
            price = state.outgoing
        stage.maximize(price * sold)
    return model
