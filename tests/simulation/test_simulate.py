import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import known

import msplan as ms
from msplan.simulation import records


@pytest.fixture(scope="module")
def policy():
    return ms.train(known.reservoir())


def wide(table, kind):
    rows = table[table.kind == kind]
    return rows.pivot_table("value", ["path", "t"], ["name", "label"], observed=True)


def test_the_table_obeys_the_model_and_adds_up_to_the_costs(policy):
    result = ms.simulate(policy, 50)
    decided, volume = wide(result.table, "variable"), wide(result.table, "state")["volume", ""]
    before = volume.groupby("path").shift(fill_value=200)
    inflow = wide(result.table, "random")["weather", "0"]
    np.testing.assert_allclose(
        volume, before + inflow - decided["hydro", ""] - decided["spill", ""]
    )
    totals = wide(result.table, "objective")["cost", ""].groupby("path").sum()
    np.testing.assert_allclose(totals, result.costs)


def test_duals_are_rates_of_change_in_the_models_sense():
    def dual(policy, name, t):
        table = ms.simulate(policy, exact=True).table
        return table[(table.kind == "dual") & (table.name == name) & (table.t == t)].value

    assert set(dual(ms.train(known.reservoir()), "load", 0).round(6)) == {50}
    assert dual(ms.train(known.farmer()), "land", 0).iloc[0] == pytest.approx(275)


def test_intervals_cover_the_true_mean(policy):
    intervals = [ms.simulate(policy, 150, seed).interval for seed in range(40)]
    assert 34 <= sum(low <= 8333.333 <= high for low, high in intervals) <= 40


def test_a_path_is_the_same_however_many_are_asked_for(policy):
    # The draws, since this model has equally good decisions, and a warm start picks among them.
    few, many = (wide(ms.simulate(policy, paths).table, "random") for paths in (7, 1200))
    assert few["weather", "0"].nunique() == 3
    np.testing.assert_array_equal(few, many.loc[:6])


def test_summaries_weigh_paths_by_their_probability():
    model = ms.Model(1)
    model.stages[0].minimize(model.stages[0].random("w", [10, 0, 4], [0.1, 0.5, 0.4]))
    result = ms.simulate(ms.train(model), exact=True)
    row = result.summary((0.25, 0.6, 0.95), tail=0.2).set_index("kind").loc["objective"]
    assert row[["mean", "q25", "q60", "q95", "cvar"]].tolist() == pytest.approx([2.6, 0, 4, 10, 7])
    assert (result.cvar(0.2), result.quantile(0.6)) == pytest.approx((7, 4))


def sampled_newsvendor(demand):
    model = ms.Model(2)
    buy, sell = model.stages
    buy.minimize(buy.state("x", lower=0).outgoing)
    sell.minimize(-3 * ms.minimum(sell.state("x").incoming, sell.random("d", demand, samples=5)))
    return model


def test_sampled_randoms_are_drawn_afresh(tmp_path):
    ms.train(sampled_newsvendor(stats.uniform(0, 10)), out=tmp_path / "run")
    policy = ms.load(tmp_path / "run")
    x = policy.first_stage["x"]
    low, high = ms.simulate(policy, 3000).interval
    assert low < x - 3 * (x - x**2 / 20) < high
    assert len(set(ms.simulate(policy, fresh=False).costs.round(6))) <= 5


def test_a_saved_run_needs_the_model_for_a_users_draws(tmp_path):
    model = sampled_newsvendor(lambda rng, count: rng.uniform(0, 10, count))
    trained = ms.train(model, out=tmp_path / "run", seed=3)
    with pytest.warns(ms.ModelWarning, match="--model"):
        ms.simulate(ms.load(tmp_path / "run"), 10)
    again = ms.simulate(ms.load(tmp_path / "run", model), 10)
    assert np.array_equal(again.costs, ms.simulate(trained, 10).costs)


HISTORY = pd.DataFrame(
    {"year": [1990] * 3 + [1991] * 3, "t": [0, 1, 2] * 2, "weather[0]": [0, 100, 0, 100, 75, 75]}
).assign(**{"weather[1]": 1})


def test_a_table_of_scenarios(policy, tmp_path):
    HISTORY.sample(frac=1, random_state=0).to_csv(tmp_path / "history.csv", sep=";", index=False)
    for scenarios in (HISTORY, tmp_path / "history.csv"):
        result = ms.simulate(policy, scenarios=scenarios)
        totals = wide(result.table, "objective").groupby("path").sum().squeeze()
        assert totals.to_dict() == pytest.approx({1990: 7500, 1991: 2500})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (HISTORY.drop(index=4), "path 1991 has no row for t = 1"),
        (HISTORY.assign(t=[1, 2, 3] * 2), "no row for t = 0"),
        (HISTORY.assign(t=[0, 1, 1] * 2), "two rows"),
        (HISTORY.drop(columns="weather[1]"), r"Add: weather\[1\]"),
        (HISTORY[["year", "t"]], "no column for the random 'weather'"),
        (HISTORY.replace(75, np.nan), r"1991 has no weather\[0\] at t = 1"),
        (HISTORY.astype(object).replace(75, "lots"), "'lots', not a number"),
    ],
)
def test_a_faulty_table_is_refused(policy, table, message):
    with pytest.raises(ms.InputError, match=message):
        ms.simulate(policy, scenarios=table)


def test_history_that_leaves_the_tree_takes_the_nearest_node():
    data = [[{"price": 2}], [{"price": 1}, {"price": 9}]]
    model = ms.Model(ms.Graph.markov([[[1]], [[0.5, 0.5]]], data))
    for stage in model.stages:
        stage.minimize(stage.random("price", [stage.data["price"]]) + 100 * stage.regime)
    table = pd.DataFrame({"path": [0, 0, 1, 1], "price": [2, 4, 3, 6]})
    assert ms.simulate(ms.train(model), scenarios=table).costs.tolist() == [6, 109]


def test_an_observation_stands_in_for_its_noise():
    model = ms.Model(2)
    for stage in model.stages:
        level, noise = stage.state("level", initial=4), stage.random("noise", [-1, 1])
        stage.constrain(level.outgoing == 0.5 * level.incoming + 2 * noise)
        stage.observe("flow", 0.5 * level.incoming + 2 * noise, through=noise)
        stage.minimize(noise)
    result = ms.simulate(ms.train(model), scenarios=pd.DataFrame({"t": [0, 1], "flow": [8, 5]}))
    assert result.costs == pytest.approx([3 + 0.5])


def test_a_tree_too_large_to_follow_is_refused():
    with pytest.raises(ms.InputError, match="Sample paths instead"):
        ms.simulate(ms.train(known.geometric()), exact=True)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_paths(policy, monkeypatch):
    monkeypatch.setattr(records, "_MEMORY_BYTES", 10_000)
    peaks = []
    for paths in (5_000, 5_000, 50_000):
        tracemalloc.start()
        result = ms.simulate(policy, paths)
        peaks.append(tracemalloc.get_traced_memory()[1] - 3 * result.costs.nbytes)
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
    assert result.summary().query("kind == 'objective'")["mean"].sum() == pytest.approx(result.mean)


def test_a_sampled_vss_of_a_small_tree_points_to_the_exact_one():
    policy = ms.train(known.farmer())
    assert "only 3 paths" in ms.information(policy).notes[0]
    assert not ms.information(policy, exact=True).notes


def test_the_farmers_value_of_information():
    worth = ms.information(ms.train(known.farmer()), exact=True)
    assert (worth.mean_value, worth.foresight) == pytest.approx((107240, 115405.5556))
    assert (worth.vss, worth.evpi) == pytest.approx((1150, 7015.5556))


def test_planning_on_means_can_be_infeasible():
    assert ms.information(ms.train(known.incomplete_recourse()), exact=True).vss == np.inf


def test_given_paths_are_named_and_their_order_is_checked(policy):
    years = pd.DataFrame({"year": [1990] * 3 + [1991] * 3, "month": ["Dec", "Jan", "Feb"] * 2})
    years = years.assign(**{"weather[0]": [0] * 3 + [150] * 3, "weather[1]": 1})
    with warnings.catch_warnings(action="error"):
        said = " ".join(str(ms.simulate(policy, scenarios=years)).split())
    assert "best path 1991, with 0 worst path 1990" in said
    with pytest.warns(ms.ModelWarning, match="months are out of order"):
        ms.simulate(policy, scenarios=years[::-1])
    with pytest.raises(ms.InputError, match="as scenarios="):
        ms.simulate(policy, years)
    with pytest.raises(ms.InputError, match="ends before the model does"):
        ms.simulate(policy, scenarios=years[:2])


def test_a_first_stage_with_no_randoms_is_solved_once(monkeypatch):
    from msplan.core.decision_rule import DecisionRule

    policy, nodes, decided = ms.train(known.farmer()), [], DecisionRule._decided
    monkeypatch.setattr(DecisionRule, "_decided", lambda *a: nodes.append(a[1]) or decided(*a))
    result = ms.simulate(policy, paths=6000)
    assert nodes.count(0) == 1 < nodes.count(1)
    assert result.interval[0] < policy.bound < result.interval[1]
