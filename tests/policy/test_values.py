import numpy as np
import pandas as pd
import pytest
from support import known
from support.random_models import RandomModel
from support.reservoirs import PricedReservoir, dam

import msplan as ms

LEVELS, COSTS, WORTH = [0, 60, 90], [3550, 419.44444, 33.33333], [91.11111, 19.44444, 2.22222]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_table_holds_where_no_path_went(sign):
    policy = ms.train(dam(sign=sign))
    before = policy.cuts()
    table = ms.value_table(policy, "v", levels=LEVELS)
    assert list(table) == ["t", "regime", "label", "level", "cost_to_go", "marginal_value"]
    assert table.t.tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    assert table.marginal_value[:3].tolist() == pytest.approx(WORTH, abs=1e-4)
    assert (sign * table.cost_to_go[:3]).tolist() == pytest.approx(COSTS, abs=1e-4)
    assert policy.cuts().equals(before)


@pytest.mark.parametrize(
    ("weeks", "regimes", "stages"),
    [(10, 3, None), (10, 3, [0])]
    + [pytest.param(52, 5, stages, marks=pytest.mark.slow) for stages in (None, [0])],
)
def test_the_table_meets_a_dynamic_program(weeks, regimes, stages):
    reservoir = PricedReservoir(weeks, regimes)
    table = ms.value_table(ms.train(reservoir.model(), iterations=20), "level", stages=stages)
    assert len(table) == (1 if stages else weeks - 1) * regimes * 21
    values, level = reservoir.values(), table.level.to_numpy(int)
    slopes = np.diff(values)[table.t, table.regime, np.minimum(level, reservoir.capacity - 1)]
    assert table.marginal_value.to_numpy() == pytest.approx(slopes, rel=0.02, abs=1e-3)
    assert table.cost_to_go.to_numpy() == pytest.approx(values[table.t, table.regime, level], 1e-3)


def two_stores(integer=False, upper=8):
    """Each unit short of 4 in a, or of 6 in b, costs 3 or 5; and a unit bought costs 1."""
    model = ms.Model(2)
    for stage in model.stages:
        x = stage.state("x", ["a", "b"], lower=0, upper=upper, integer=integer)
        if stage.t:
            stage.minimize(ms.maximum([4, 6] - x.incoming, 0) @ np.array([3, 5]))
        else:
            stage.minimize(x.outgoing.sum())
    return model


@pytest.mark.parametrize("integer", [False, True])
def test_each_element_is_varied_with_the_others_at_their_means(integer):
    table = ms.value_table(ms.train(two_stores(integer)), "x", levels=5)
    assert table.label.tolist() == ["a"] * 5 + ["b"] * 5
    assert table.level.tolist() == [0, 2, 4, 6, 8] * 2
    assert table.cost_to_go.tolist() == pytest.approx([12, 6, 0, 0, 0, 30, 20, 10, 0, 0], abs=1e-6)
    assert table.marginal_value.tolist() == pytest.approx([3, 3, 0, 0, 0, 5, 5, 5, 0, 0], abs=1e-6)


def test_at_the_upper_bound_it_is_the_last_unit_that_is_valued():
    table = ms.value_table(ms.train(two_stores(upper=[4, 6])), "x", levels=2)
    assert table.marginal_value.tolist() == pytest.approx([3, 3, 5, 5])


def test_a_level_with_no_feasible_future_has_no_value():
    model = ms.Model(3)
    for stage in model.stages:
        x = stage.state("x", lower=0, upper=10, initial=10)
        bought = stage.variable("bought", lower=0, upper=1)
        stage.constrain(x.outgoing == x.incoming + bought - stage.random("used", [1, 3]))
        stage.minimize(bought)
    table = ms.value_table(ms.train(model), "x", levels=[3, 4, 10], stages=0)
    assert table.cost_to_go[0] == np.inf
    assert np.isnan(table.marginal_value[0])
    # From 4, a use of 3 needs a unit, and so does each next use of 3 from the 2 that are left.
    assert table.cost_to_go[1:].tolist() == pytest.approx([0.75, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "w"}, "The states are: v"),
        ({"levels": 1}, "levels"),
        ({"levels": "many"}, "levels is a count"),
        ({"levels": [50, 101]}, "never be 101"),
        ({"stages": [3]}, "Nothing follows"),
        ({"stages": [9]}, "no stage 9"),
    ],
)
def test_the_table_refuses_what_does_not_fit(arguments, message):
    with pytest.raises(ms.InputError, match=message):
        ms.value_table(ms.train(dam(), iterations=1), **{"name": "v"} | arguments)


def test_a_policy_without_cuts_has_no_values():
    with pytest.raises(ms.InputError, match="makes no cuts"):
        ms.value_table(ms.train(dam(), "extensive"), "v")


@pytest.mark.parametrize(
    ("method", "options"), [("sddp", {}), ("sddp", {"multi_cut": True}), ("dasc", {})]
)
@pytest.mark.parametrize("seed", range(3))
def test_many_states_and_their_slopes(method, options, seed):
    spec = RandomModel(seed, quadratic=method == "dasc", risky=True)
    policy = ms.train(spec.model(), method, iterations=8, **options)
    states = np.random.default_rng(seed).uniform(-2, 2, (6, spec.states))
    values = policy.cost_to_go(0, {"x": states})
    function = policy._run.result.costs_to_go[0]
    assert values == pytest.approx([spec.sign * function.value(state) for state in states])
    assert policy.cost_to_go(0, {"x": states[0]}) == pytest.approx(values[0])
    worth = policy.marginal_values(0, {"x": states})["x"]
    for element, step in enumerate(1e-6 * np.eye(spec.states)):
        saved = spec.sign * (values - policy.cost_to_go(0, {"x": states + step})) / 1e-6
        assert worth[:, element] == pytest.approx(saved, rel=1e-4, abs=1e-4)


def test_states_come_by_label_and_as_tables():
    policy = ms.train(two_stores())
    expected = policy.cost_to_go(0, {"x": [[1, 6], [4, 2]]})
    assert expected[0] != expected[1]
    by_label = pd.DataFrame({"b": [6, 2], "a": [1, 4]})
    assert policy.cost_to_go(0, {"x": by_label}) == pytest.approx(expected)
    assert policy.cost_to_go(0, by_label.rename(columns="x[{}]".format)) == pytest.approx(expected)
    assert policy.cost_to_go(1, {"x": by_label}).tolist() == [0, 0]
    assert policy.cost_to_go(1, {}) == 0
    assert policy.marginal_values(1, {"x": 1})["x"].tolist() == [0, 0]


@pytest.mark.parametrize("sign", [1, -1])
def test_decide_gives_duals_on_request(sign):
    policy = ms.train(dam(sign=sign))
    assert "water.dual" not in policy.decide(3, {"v": 10}, {"a": 5})
    # The last stage is 25 short, so the next unit of water saves 60 x 3.
    assert policy.decide(3, {"v": 10}, {"a": 5}, duals=True)["water.dual"] == -sign * 180
    before = policy.decide(2, {"v": 0}, {"a": 5}, duals=True)
    assert policy.decide(3, before, {"a": 5})["h"] == pytest.approx(before["v"] + 5)


@pytest.mark.parametrize("data", ["named", "plain"])
def test_decide_finds_the_nearest_node(data):
    prices = [[30], [10, 50]]
    named = [[{"price": price} for price in stage] for stage in prices]
    graph = ms.Graph.markov([[[1]], [[0.5, 0.5]], np.eye(2)], [*named, named[1]])
    model = ms.Model(
        graph if data == "named" else ms.Graph.markov([[[1]], [[0.5, 0.5]], np.eye(2)])
    )
    for stage in model.stages:
        x = stage.state("x", lower=0, upper=1, initial=1)
        price = stage.random("price", [prices[min(stage.t, 1)][stage.regime]])
        stage.maximize(price * (x.incoming - x.outgoing))
    policy = ms.train(model)
    # At 20 the price will be 10, so sell; at 40 it will be 50, so keep.
    assert [policy.decide(1, {"x": 1}, {"price": price})["x"] for price in (20, 40)] == [0, 1]
    with pytest.raises(ms.InputError, match="regime="):
        policy.decide(1, {"x": 1})


def test_a_table_on_an_infinite_horizon():
    """A unit kept for ever earns 1 a stage, which at a discount of 0.5 is worth 2."""
    model = ms.Model(ms.Graph.cyclic(2), discount=0.5)
    for stage in model.stages:
        x = stage.state("x", lower=0, upper=10, initial=0)
        stage.constrain(x.outgoing == x.incoming)
        stage.maximize(ms.minimum(x.incoming, 5))
    table = ms.value_table(ms.train(model, iterations=1), "x", levels=[2, 8])
    assert table.marginal_value.tolist() == pytest.approx([2, 0, 2, 0], abs=0.01)


def test_values_that_still_move_are_warned_of():
    model = ms.Model(ms.Graph.cyclic(1), discount=0.99)
    x = model.stages[0].state("x", 2, lower=0, upper=10, initial=0)
    model.stages[0].constrain(x.outgoing == x.incoming)
    model.stages[0].minimize(ms.maximum(x.incoming - 5, 0).sum())
    with pytest.warns(ms.ModelWarning, match="had not settled"):
        ms.value_table(ms.train(model, iterations=1), "x", levels=[8])


def test_unbounded_states_span_the_simulated_range():
    policy = ms.train(known.regulator())
    assert ms.value_table(policy, "x", levels=3).level.nunique() >= 3
