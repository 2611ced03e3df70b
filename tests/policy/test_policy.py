import numpy as np
import pandas as pd
import pytest
from support import known

import msplan as ms


@pytest.fixture(scope="module")
def policy():
    return ms.train(known.reservoir())


def test_decide_takes_any_state_and_outcome(policy):
    decided = policy.decide(2, state={"volume": 120}, outcome={"weather": [7, 1]})
    assert decided == pytest.approx({"volume": 0, "hydro": 127, "spill": 0, "thermal": 23})
    first = policy.decide(0, outcome={"weather": [50, 1]})
    assert policy.decide(1, first, {"weather": [0, 1]}).keys() == first.keys()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3,), "no stage 3"),
        ((1, None, {"weather": [0, 1]}), "needs state"),
        ((0, {"volum": 1}), "no 'volum'"),
        ((1, {"volume": 1}), "needs outcome"),
        ((1, {"volume": 1}, {"weather": [1, 2, 3]}), r"shape \(2,\)"),
    ],
)
def test_decide_refuses_what_does_not_fit(policy, arguments, message):
    with pytest.raises(ms.InputError, match=message):
        policy.decide(*arguments)


def test_decide_on_graphs():
    climate, given = ms.train(known.climate()), ({"volume": 0}, {"weather": [0, 1]})
    with pytest.raises(ms.InputError, match="regime="):
        climate.decide(1, *given)
    assert climate.decide(1, *given, regime=1)["thermal"] == 150
    endless = ms.train(known.stationary_hydro(), iterations=20)
    assert endless.decide(40, {"x": 5}, {"w": [0, 7.5]})["u"] == 7.5


def test_first_stage_has_a_row_an_outcome_only_if_there_are_several(policy):
    assert policy.first_stage["hydro"] == pytest.approx([0, 50, 100])
    for method in ("sddp", "extensive"):
        area = ms.train(known.farmer(), method).first_stage["area"]
        assert area == pytest.approx([170, 80, 250])


def test_results_depend_on_the_seed_alone():
    logs = [ms.train(known.climate(), iterations=6, seed=seed).log for seed in (1, 1, 2)]
    logs = [log.drop(columns="seconds") for log in logs]
    assert logs[0].equals(logs[1])
    assert not logs[0].equals(logs[2])


def test_each_stopping_rule():
    long = known.reservoir(14)
    assert ms.train(long, iterations=3).status == "iterations"
    assert ms.train(long, time_limit=1e-3).status == "time_limit"
    stalled = ms.train(long, iterations=999, stall=4, stall_tolerance=0.01)
    assert stalled.status == "stalled"
    assert stalled.log.bound.iloc[-5] >= 0.99 * stalled.bound
    loose = ms.train(long, gap=0.01)
    assert loose.status == "gap"
    assert 1 - loose.bound / loose.interval[1] <= 0.01


def test_under_nested_risk_the_gap_is_to_the_inner_bound_and_not_to_a_mean():
    policy = ms.train(known.reservoir(14, risk=ms.risk.CVaR(tail=0.5)), gap=0.01)
    assert (policy.status, policy.objective) == ("gap", None)
    assert policy.bound <= policy.details["inner_bound"] <= policy.bound / 0.99


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "sdp"}, "no method 'sdp'"),
        ({"iterations": 0}, "iterations must be"),
        ({"gap": 5}, "0.01 means 1%"),
        ({"solver": "cplex"}, "no solver"),
        ({"multicut": True}, "Did you mean multi_cut"),
        ({"method": "dasc", "curvature": "full"}, "one of matrix, scalar"),
        ({"method": "extensive", "forward_paths": 2}, "no use for forward_paths"),
        ({"method": "sampled-sqp"}, "Use the method sddp"),
        ({"resume": True}, "give the run's folder"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ms.InputError, match=message):
        ms.train(known.reservoir(), **arguments)


def test_compare_pairs_the_paths(policy):
    hasty = ms.train(known.reservoir(), iterations=1)
    comparison = ms.compare({"hasty": hasty, "full": policy}, paths=400)
    pair, costs = comparison.differences.iloc[0], ms.simulate(policy, 400).costs
    assert pair.difference == pytest.approx((costs - ms.simulate(hasty, 400).costs).mean())
    assert pair.high - pair.low < np.ptp(comparison.simulations["full"].interval)
    assert comparison.verdict == "full costs less than hasty on these 400 paths."
    reached = comparison.levels.set_index(["within", "policy"]).iterations
    assert np.isnan(reached[0.001, "hasty"])
    assert reached[0.001, "full"] <= policy.iterations
    assert "cannot be told apart" in ms.compare({"a": policy, "b": policy}).verdict


def test_compare_refuses_policies_that_share_no_paths(policy):
    other = ms.train(known.reservoir(outcomes=known.PRICES))
    with pytest.raises(ms.InputError, match="table of scenarios"):
        ms.compare({"a": policy, "b": other})
    dry = pd.DataFrame({"t": range(3), "weather[0]": 0, "weather[1]": 1})
    assert ms.compare({"a": policy, "b": other}, scenarios=dry).table["mean"].min() >= 17500


def test_check_finds_trouble():
    model = ms.Model(2)
    for stage in model.stages:
        stock = stage.state("stock", lower=0, initial=0)
        stage.variable("forgotten")
        stage.constrain(stock.outgoing == stock.incoming + stage.random("w", [1, 2, 3]))
        stage.minimize(1e10 * stock.outgoing)
    check = ms.check(model)
    assert (check.scenarios, check.method, check.ranges["costs"]) == (9, "sddp", (1e10, 1e10))
    assert len(check.warnings) == 1
    assert "'forgotten' is unused" in str(check)


def test_check_doubts_only_a_state_that_decisions_can_push_anywhere():
    model = ms.Model(2)
    for stage in model.stages:
        trend, order = stage.state("trend", initial=0), stage.variable("order", lower=0)
        stage.constrain(trend.outgoing == trend.incoming + stage.random("w", [1, 2]))
        for stock in stage.state("kept", lower=0, initial=0), stage.state("loose", initial=0):
            stage.constrain(stock.outgoing == stock.incoming + order - trend.outgoing)
        stage.minimize(order)
    (warning,) = ms.check(model).warnings
    assert "'loose' is a state with no bounds" in warning


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"progress": True}, "such as print"),
        ({"iteration": 5}, "Did you mean iterations"),
        ({"method": "DASC"}, "Did you mean dasc"),
    ],
)
def test_a_slip_in_training_is_named(arguments, message):
    with pytest.raises(ms.InputError, match=message):
        ms.train(known.reservoir(), **arguments)


def test_names_stay_text_in_a_notebook(policy):
    page = ms.compare({"<b>": policy, "&": policy}, paths=5)._repr_html_()
    assert "&lt;b&gt;" in page
    assert "8,333.33" in policy._repr_html_()


def test_the_build_function_itself_is_told_to_be_called():
    with pytest.raises(ms.InputError, match=r"Call it: reservoir\(\)"):
        ms.train(known.reservoir)


def test_a_short_resume_keeps_the_compiled_solver(tmp_path):
    ms.train(known.reservoir(), iterations=400, out=tmp_path / "run")
    resumed = ms.train(known.reservoir(), iterations=1, out=tmp_path / "run", resume=True)
    assert set(resumed.details["solves"]) == {"kernel"}


def test_a_comparison_says_where_to_get_values_by_stage():
    policy = ms.train(known.reservoir())
    kept = ms.compare({"a": policy, "b": policy}, 10).simulations["a"]
    for ask in (kept.summary, lambda: kept.table):
        with pytest.raises(ms.InputError, match=r"call ms\.simulate"):
            ask()
