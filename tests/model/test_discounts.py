"""Discounts by stage, cycles that end by an exit, and risk in the first stage."""

import networkx as nx
import numpy as np
import pytest

import msplan as ms

LOOP, LEAVE = ("run", "run", 0.9), ("run", "end", 0.1)


def recurring(arcs, sense="minimize", **settings):
    network = nx.DiGraph()
    network.add_weighted_edges_from(arcs)
    model = ms.Model(ms.Graph.from_networkx(network, "run"), **settings)
    getattr(model.stages[0], sense)(model.stages[0].variable("amount", lower=2, upper=2))
    return model


@pytest.mark.parametrize("sense", ["minimize", "maximize"])
@pytest.mark.parametrize(("discount", "value"), [(1, 20), ([1, 0.9], 20), (0.95, 2 / 0.145)])
def test_a_cycle_may_end_by_an_exit(sense, discount, value):
    policy = ms.train(recurring([LOOP, LEAVE], sense, discount=discount))
    assert policy.bound == pytest.approx(value)
    low, high = ms.simulate(policy, 400).interval
    assert low < value < high


def test_arcs_on_a_cycle_that_sum_to_less_are_a_discount(tmp_path):
    with pytest.warns(ms.ModelWarning, match="counts as a discount of 0.9"):
        model = recurring([LOOP])
    assert ms.simulate(ms.train(model), 2).mean == pytest.approx(20)
    model.graph.save(tmp_path / "graph.json")
    for graph in (
        ms.Graph.load(tmp_path / "graph.json"),
        ms.Graph.from_networkx(model.graph.to_networkx()),
    ):
        assert graph.nodes[0].survival == pytest.approx(0.9)
    with pytest.raises(ms.ModelError, match=r"sum to 0\.1, not 1"):
        recurring([LEAVE])


def test_a_cycle_that_may_never_end_is_refused():
    with pytest.raises(ms.ModelError, match="never ends"):
        ms.train(recurring([LOOP, LEAVE, ("end", "end", 1)], discount=[0.5, 1]))
    with pytest.raises(ms.ModelError, match="An exit is not enough"):
        ms.train(recurring([LOOP, LEAVE], risk=ms.risk.WorstCase()))


def stock(discounts, graph=None, **settings):
    model = ms.Model(graph or len(discounts), **settings)
    for stage, discount in zip(model.stages, discounts, strict=True):
        stage.discount = discount
        x, order = stage.state("x", lower=0, upper=9, initial=0), stage.variable("order", lower=0)
        stage.constrain(x.outgoing == x.incoming + order - stage.random("demand", [1, 3]))
        stage.minimize(10 * order)
    return model


@pytest.mark.parametrize(
    ("method", "iterations"), [("extensive", None), ("sddp", 5), ("sddp", 400)]
)
def test_each_stage_discounts_what_follows_it(method, iterations):
    policy = ms.train(stock([0.5, None, 0.2, None], discount=0.9), method, iterations)
    value = 20 * (1 + 0.5 + 0.45 + 0.09)
    assert (policy.bound, ms.simulate(policy, exact=True).mean) == pytest.approx((value, value))
    if iterations == 400:  # The compiled passes add up the paths' costs.
        assert policy.log.simulated.mean() == pytest.approx(value, rel=0.05)


def test_a_cycle_may_be_discounted_once_a_lap_under_risk():
    model = stock([1, 0.5], ms.Graph.cyclic(2), risk=ms.risk.WorstCase())
    assert ms.train(model, iterations=40).bound == pytest.approx(20 + 30 + 0.5 * 60 / 0.5)


def test_another_discount_is_noticed(tmp_path):
    earlier = ms.train(stock([0.5, 0.9, 1]), iterations=3, out=tmp_path)
    with pytest.raises(ms.InputError, match=r"discount after stage 1 was 0\.9 and is now 0\.4"):
        ms.train(stock([0.5, 0.4, 1]), out=tmp_path, resume=True)
    assert ms.train(stock([0.5, 0.4, 1]), warm_start=earlier).bound == pytest.approx(20 * 1.7)


@pytest.mark.parametrize("method", ["sddp", "extensive"])
def test_the_first_stage_may_have_a_risk_measure(method, tmp_path):
    policy = ms.train(stock([1, 1], first_stage_risk=ms.risk.CVaR(tail=0.5, weight=0.5)), method)
    policy.save(tmp_path)
    exact = ms.simulate(ms.load(tmp_path), exact=True)
    assert (policy.bound, exact.risk_adjusted, exact.mean) == pytest.approx((45, 45, 40))


def test_bad_discounts_are_refused():
    with pytest.raises(ms.ModelError, match="above 0 and at most 1"):
        ms.Model(2).stages[0].discount = 1.05
    with pytest.raises(ms.ModelError, match="has 3 values"):
        ms.Model(2, discount=np.full(3, 0.9))
