"""Simulation in another model, from another start, on weighted paths, and of the user's rule."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import known
from support.dams import PRICES, dam, river

import msplan as ms
from msplan.cli.app import run


@pytest.fixture(scope="module")
def policy():
    return ms.train(dam())


def steady(t, state, outcome):
    return {"h": min(25, state["v"] + outcome["a"])}


def by_hand(inflows):
    """What `steady` costs from a level of 30."""
    level, total = 30, 0
    for price, inflow in zip(PRICES, inflows, strict=True):
        used = min(25, level + inflow)
        level, total = (
            min(level + inflow - used, 100),
            total + price * (40 - used + 2 * (25 - used)),
        )
    return total


def test_a_rule_costs_what_it_does_by_hand():
    costs = [by_hand(path) for path in product([5, 20, 45], repeat=4)]
    result = ms.simulate(steady, model=dam(), exact=True)
    assert result.costs == pytest.approx(costs)
    assert result.risk_adjusted == pytest.approx(np.mean(costs))


def test_a_rule_may_set_other_decisions_on_other_paths():
    def mixed(t, state, outcome):
        used = steady(t, state, outcome)["h"]
        return {"g": 40 - used} if outcome["a"] == 20 else {"h": used}

    one, other = (ms.simulate(rule, 60, model=dam()) for rule in (steady, mixed))
    assert one.costs == pytest.approx(other.costs)


def test_a_rule_that_sets_nothing_is_myopic():
    dry = pd.DataFrame({"t": range(4), "a": 5})
    result = ms.simulate(lambda t, state, outcome: {}, model=dam(), scenarios=dry)
    assert result.mean == pytest.approx(20 * 5 + (35 + 30 + 60) * (35 + 2 * 20))


def test_a_policys_own_decisions_as_a_rule_cost_the_same():
    policy = ms.train(known.climate())
    comparison = ms.compare({"policy": policy, "rule": policy.decide}, 12)
    assert comparison.differences.saving[0] == pytest.approx(0, abs=1e-4)


def test_a_rule_sees_observations_and_its_nodes_data():
    seen = []

    def watch(t, state, outcome, data):
        seen.append((float(outcome["inflow"][0]), data))
        return {"h": np.minimum(outcome["inflow"], 40)}

    ms.simulate(
        watch, model=river(), scenarios=pd.DataFrame({"t": range(4), "north": [9, 8, 7, 6]})
    )
    assert seen == [(pytest.approx(x), None) for x in (9, 8, 7, 6)]


@pytest.mark.parametrize(
    ("rule", "error", "told"),
    [
        (lambda t, state, outcome: {"h": 40}, ms.InfeasibleError, "(?s)the rule's h.*carried out"),
        (lambda t, state, outcome: {"hh": 1}, ms.InputError, "Did you mean h"),
        (lambda t, state, outcome: {"h": [1, 2]}, ms.InputError, r"shape \(\)"),
        (lambda t, state, outcome: {"h": np.nan}, ms.InputError, "finite"),
        (lambda t, state, outcome: None, ms.InputError, "Return a dict"),
        (lambda t, state, outcome: state["x"], ms.InputError, r"backtest.py:\d+.*KeyError.*'v'"),
        (lambda t: {}, ms.InputError, "does not take those arguments"),
    ],
)
def test_a_faulty_rule_is_told(rule, error, told):
    with pytest.raises(error, match=told):
        ms.simulate(rule, 20, model=dam())


def test_a_rule_is_the_baseline_of_a_comparison(policy):
    comparison = ms.compare({"plan": policy, "steady": steady}, exact=True)
    rule = np.mean([by_hand(path) for path in product([5, 20, 45], repeat=4)])
    (pair,) = comparison.differences.itertuples()
    assert (pair.policy, pair.baseline) == ("plan", "steady")
    assert (pair.saving, pair.saving_share) == pytest.approx((rule - 1987.037, 1 - 1987.037 / rule))
    assert "plan costs less than steady" in str(comparison)


def test_a_rule_gains_nothing_from_having_no_cuts_for_an_endless_horizon():
    policy = ms.train(known.geometric(), iterations=5)
    comparison = ms.compare({"policy": policy, "rule": lambda t, state, outcome: {}}, 3)
    assert comparison.differences.saving[0] == pytest.approx(0, abs=1e-9)


def test_another_state_or_stage_gives_the_optimum_from_there(policy):
    wet = ms.train(dam(initial=90))
    assert ms.simulate(wet, exact=True, state={"v": 90}).mean == pytest.approx(259.259259)
    assert ms.simulate(policy, exact=True, state={"v": 90}).mean >= 259.259
    result = ms.simulate(policy, exact=True, start=3, state={"v": 10})
    assert result.costs == pytest.approx([60 * (25 + 2 * 10), 60 * 10, 0])
    later = ms.simulate(policy, exact=True, start=2, state={"v": 10})
    assert later.mean == pytest.approx(ms.train(dam(10, first=2), "extensive").objective)
    assert set(later.table.t) == set(later.summary().t) == {2, 3}


def test_a_table_gives_the_models_own_stages_from_the_start_on(policy):
    years = pd.DataFrame({"t": range(4), "a": [99, 99, 99, 5]})
    for table in (years, years[3:], years[3:][["a"]]):
        assert ms.simulate(policy, scenarios=table, start=3, state={"v": 20}).mean == 60 * 15


def markov(values=(1, 3), names=("x", "y")):
    """The state x is worth keeping only where the price is low, and y never is."""
    count = len(values)
    data = [[{"price": value} for value in values]] * 2
    model = ms.Model(
        ms.Graph.markov([[np.arange(1, count + 1) / sum(range(count + 1))], np.eye(count)], data)
    )
    for stage in model.stages:
        held = {name: stage.state(name, lower=0, upper=1) for name in names}
        if stage.t:
            stage.minimize((stage.data["price"] - 2) * held["x"].incoming + held["y"].incoming)
    return model


def test_a_later_start_has_each_regime_by_its_chance_or_the_one_given():
    policy, state = ms.train(markov(), "sddp"), {"x": 1, "y": 0}
    assert ms.simulate(policy, exact=True, start=1, state=state).mean == pytest.approx(
        -1 / 3 + 2 / 3
    )
    assert ms.simulate(policy, exact=True, start=1, state=state, regime=0).mean == pytest.approx(-1)


def test_cuts_go_to_the_nearest_node_and_to_states_by_name():
    finer = markov((3.5, 0.5, 1.5), names=("y", "x"))
    finer.stages[0].state("unused")
    result = ms.simulate(ms.train(markov(), "sddp"), model=finer, exact=True)
    assert result.costs == pytest.approx([0, -1.5, -0.5])


def test_states_in_another_order_keep_their_own_slopes():
    def stores(labels):
        model = ms.Model(2)
        first, second = model.stages
        first.minimize(2 * first.state("x", labels, lower=0, upper=1).outgoing.sum())
        second.minimize(-(second.state("x", labels).incoming * pd.Series({"a": 1, "b": 5})).sum())
        return model

    policy = ms.train(stores(["a", "b"]), "sddp")
    assert ms.simulate(policy, 1, model=stores(["b", "a"])).mean == pytest.approx(-3)
    with pytest.raises(ms.InputError, match=r"only the policy passes on x\[a\]"):
        model = ms.Model(2)
        model.stages[0].state("z"), model.stages[1].minimize(model.stages[1].state("z").incoming)
        ms.simulate(policy, model=model)


def test_another_models_outcomes_are_met_as_a_table_of_them_would_be(policy):
    result = ms.simulate(policy, model=dam(inflows=[12]), exact=True)
    table = pd.DataFrame({"t": range(4), "a": 12})
    assert result.mean == pytest.approx(ms.simulate(policy, scenarios=table).mean)
    assert "bound does not apply" in str(result)
    assert not ms.simulate(policy, 2, model=dam()).notes


def test_a_two_stage_decision_is_tried_in_another_model():
    def shop(demand):
        model = ms.Model(2)
        buy, sell = model.stages
        buy.minimize(buy.state("x", lower=0).outgoing)
        sell.minimize(-3 * ms.minimum(sell.state("x").incoming, sell.random("d", demand)))
        return model

    policy = ms.train(shop([4, 8]), "extensive")
    assert ms.simulate(policy, model=shop([1, 20]), exact=True).costs == pytest.approx([5, -16])


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ({"start": 2}, "needs state="),
        ({"start": 4, "state": {"v": 1}}, "from 0 to 3"),
        ({"state": {"w": 1}}, "no 'w'"),
        ({"regime": 3}, "has the regimes"),
        ({"model": dam(maximise=True)}, "differ in sense"),
        ({"model": ms.Model(6)}, "only the policy passes on v"),
        ({"model": dam}, "Call it"),
    ],
)
def test_a_faulty_start_or_model_is_told(policy, arguments, told):
    with pytest.raises(ms.InputError, match=told):
        ms.simulate(policy, 5, **arguments)


def years(**columns):
    table = pd.DataFrame({"path": np.repeat(["dry", "wet"], 4), "a": np.repeat([5, 45], 4)})
    return table.assign(**{name: np.repeat(values, 4) for name, values in columns.items()})


@pytest.mark.parametrize("weights", [{"probability": [0.25, 0.75]}, {"weight": [1, 3]}])
def test_paths_count_by_their_weights(weights):
    result = ms.simulate(steady, model=dam(), scenarios=years(**weights))
    dry, wet = by_hand([5] * 4), by_hand([45] * 4)
    assert (result.mean, result.cvar(0.5)) == pytest.approx(((dry + 3 * wet) / 4, (dry + wet) / 2))
    assert result.summary().query("name == 'a'")["mean"].tolist() == pytest.approx([35] * 4)
    assert not result.exact and result.risk_adjusted is None


def test_equal_weights_change_nothing_in_however_many_chunks(policy, monkeypatch):
    monkeypatch.setattr("msplan.simulation.simulate._CHUNK_SIZES", (1,))
    plain, weighted = (ms.simulate(policy, scenarios=x) for x in (years(), years(weight=[2, 2])))
    assert weighted.interval == pytest.approx(plain.interval)


def test_faulty_weights_are_told(policy):
    with pytest.warns(ms.ModelWarning, match="sum to 0.9"):
        ms.simulate(policy, scenarios=years(probability=[0.4, 0.5]))
    for table in (
        years(weight=[1, -1]),
        years(weight=[1, np.nan]),
        years().assign(weight=[1] * 7 + [2]),
    ):
        with pytest.raises(ms.InputError, match="path wet needs one weight"):
            ms.simulate(policy, scenarios=table)


@pytest.mark.parametrize("nonnegative", [True, False])
def test_an_autoregression_draws_fresh_noise_from_a_saved_run_too(nonnegative, tmp_path):
    ms.train(river(nonnegative, first=22), iterations=2, out=tmp_path / "run")
    policy = ms.load(tmp_path / "run")
    table = ms.simulate(policy, 1000).table
    noise = table.query("name == 'inflow_noise' and t > 0").value
    assert noise.nunique() == 3000 and noise.mean() == pytest.approx(float(nonnegative), abs=0.02)
    assert (np.log(noise) if nonnegative else noise).std() == pytest.approx(0.3, abs=0.015)
    assert table.query("kind == 'observed' and t == 0").value.tolist() == pytest.approx([22] * 1000)
    kept = ms.simulate(policy, 50, fresh=False).table.query("name == 'inflow_noise' and t == 1")
    assert kept.value.nunique() == 3


def test_no_method_reaches_a_level_only_because_it_stopped_there():
    policies = {str(count): ms.train(known.reservoir(8), iterations=count) for count in (1, 2)}
    optimum, levels = ms.train(known.reservoir(8), gap=1e-4).bound, ms.compare(policies, 50).levels
    assert policies["2"].bound < 0.9999 * optimum
    for level in levels.dropna().itertuples():
        assert policies[level.policy].bound >= (1 - level.within) * optimum


def test_the_commands_backtest_a_rule(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("dam.py").write_text(
        "from support.dams import dam\n"
        "def build(initial: float = 30):\n"
        "    return dam(initial, currency='EUR')\n"
        "def steady(t, state, outcome):\n"
        "    return {'h': min(25, state['v'] + outcome['a'])}\n"
    )
    years(probability=[0.25, 0.75]).to_csv("years.csv", index=False)
    mean, table = (by_hand([5] * 4) + 3 * by_hand([45] * 4)) / 4, ["--scenarios", "years.csv"]

    def said(*arguments):
        capsys.readouterr()
        assert run([*arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    alone = said("simulate", "--model", "dam.py", "--rule", "steady", *table, "--out", "tables")
    assert alone["mean"] == pytest.approx(mean)
    assert pd.read_csv("tables/costs.csv").probability.tolist() == [0.25, 0.75]
    said("train", "dam.py")
    late = said("simulate", "--start", "3", "--state", "v=10", "--exact")
    assert (late["mean"], late["bound"]) == (pytest.approx(1100), None)
    assert said("simulate", "--model", "dam.py", "--set", "initial=100", "--exact")["mean"] < 300
    both = said("compare", "runs/dam", "--rule", "dam.py:steady", *table)
    assert both["differences"][0]["saving"] == pytest.approx(mean - both["policies"]["dam"]["mean"])
    assert "than the rule “steady”" in said("report", "--rule", "dam.py:steady")["sentences"][-1]
    assert run(["compare", "dam.py", "--rule", "steady", "--iterations", "2", "--exact"]) == 0
    for wrong, told in (("steady", "FILE:NAME"), ("dam.py:none", "defines no none()")):
        assert run(["simulate", "--rule", wrong]) == 2
        assert told in capsys.readouterr().err
