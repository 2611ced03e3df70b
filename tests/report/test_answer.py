"""The words that open a report claim no more than is known."""

import re
from dataclasses import replace

import pandas as pd
import pytest
from scipy import stats
from support import known
from support.dams import dam
from support.reports import cover, drawn, stores, words

import msplan as ms
from msplan.policy import text


@pytest.fixture
def read(tmp_path):
    return lambda subject, **more: words(ms.write_report(subject, tmp_path / "r.html", **more))


def test_a_small_tree_is_exact(read):
    said = read(ms.train(known.reservoir()))
    assert "The plan's expected cost is 8,333.33." in said
    assert "This cost is exact: it weighs all 27 paths" in said
    assert "below 8,333.33, so this one is optimal" in said
    assert "On average, its first stage sets volume to 200, hydro to 50, spill to 0" in said


def test_a_model_that_maximises_reads_as_profit(read):
    said = read(ms.train(known.farmer()))
    assert "expected profit is 108,390" in said
    assert "No plan can have an expected profit above 108,390" in said
    assert "area[wheat] to 170, area[corn] to 80 and area[beet] to 250" in said
    assert "cost" not in said.lower()


def test_unlike_elements_are_not_added_up(read):
    model = ms.Model(1)
    (stage,) = model.stages
    goods = ["paint", "nails", "glue", "rope", "sand", "tape"]
    stage.minimize(stage.variable("order", goods, lower=[3, 900, 5, 1, 2, 4]).sum())
    assert "sets order[nails] to 900 (the largest of 6);" in read(ms.train(model))


def test_without_a_value_from_training_the_gap_is_to_the_simulated_mean(read):
    policy = ms.train(stores(9, 2), iterations=2)
    policy = ms.Policy(replace(policy._run, result=replace(policy._run.result, objective=None)))
    result = ms.simulate(policy, 200)
    said = read(policy, simulation=result)
    assert "is about" in said and "an estimate from 200 simulated paths" in said
    claimed = float(said.split("the gap is about ")[1].split("%")[0]) / 100
    assert claimed == pytest.approx((result.mean - policy.bound) / result.mean, rel=0.05)
    assert "stopped at its iteration limit" in said and "optimal" not in said


def test_a_risk_averse_model_has_its_nested_value_where_that_is_known(read):
    policy = ms.train(known.reservoir(risk=ms.risk.WorstCase()))
    said = read(policy)
    # Two dry weeks cost 10,000. The first week, a plain mean, buys 100 at 50.
    assert "The plan's risk-adjusted cost is 15,000." in said
    assert f"Expected cost {text.amount(ms.simulate(policy, exact=True).mean)} exact" in said


def test_no_gap_is_made_from_a_mean_under_risk(read):
    policy = ms.train(known.reservoir(12, risk=ms.risk.CVaR(tail=0.3)), iterations=5)
    said = read(policy, simulation=ms.simulate(policy, 50))
    assert "a risk-adjusted cost below" in said and "is not a gap" in said
    assert "Gap to the best" not in said


def test_a_bound_on_a_sample_is_not_set_against_fresh_draws(read):
    model = ms.Model(2)
    buy, sell = model.stages
    buy.minimize(buy.state("x", lower=0).outgoing)
    sold = sell.variable("sold", upper=sell.random("demand", stats.uniform(5, 5), samples=8))
    sell.constrain(sold <= sell.state("x").incoming)
    sell.minimize(-2 * sold)
    policy = ms.train(model)
    said = read(policy, simulation=ms.simulate(policy, 50))
    assert "On the training sample, no plan" in said and "new outcomes may do worse" in said
    assert "flatter" not in said
    opening = read(policy, simulation=ms.simulate(policy, 50, fresh=False)).split("First-stage")[0]
    assert "may flatter the policy" in opening


def test_recorded_scenarios_are_not_called_an_expectation(read):
    policy = ms.train(known.reservoir())
    dry = pd.DataFrame({"path": 1976, "t": range(3), "weather[0]": 0.0, "weather[1]": 1.0})
    said = read(policy, simulation=ms.simulate(policy, scenarios=dry))
    # The plan buys 150 at 50, 50 at 100 and 50 at 150.
    assert "On 1 given scenario, the plan's mean cost is 20,000." in said
    assert "Gap to the best" not in said


def test_a_local_solution_is_called_local_with_its_reliability(read):
    policy = ms.train(cover())
    with pytest.warns(ms.ModelWarning, match="misses its target"):
        result = ms.simulate(policy, 2000)
    said = read(policy, simulation=result)
    assert "This is a local solution" in said and "Lower bound" not in said
    reached = f"{100 * result.reliability['served'].probability:.3g}%"
    assert f"“served” holds with a probability of {reached}" in said
    assert all(note in said for note in policy.notes) and "misses its target" in said


def test_a_policy_that_gets_stuck_still_has_a_report(tmp_path):
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(first.state("x", lower=0).outgoing)
    need = second.random("need", stats.uniform(), samples=3)
    second.constrain(second.state("x").incoming >= second.variable("y", lower=need))
    path = ms.write_report(ms.train(model, "sddp"), tmp_path / "r.html")
    assert "could not be followed" in words(path) and "The simulation failed" in words(path)
    assert "convergence_by_iteration" in drawn(path)


def test_a_comparison_names_the_better_and_the_faster(read):
    model = known.tracking(size=6, controls=3)
    policies = {method: ms.train(model, method, iterations=2) for method in ("sddp", "dasc")}
    comparison = ms.compare(policies, exact=True)
    saved = comparison.simulations["sddp"].mean - comparison.simulations["dasc"].mean
    said = read(comparison)
    share = 100 * saved / comparison.simulations["sddp"].mean
    assert f"On average dasc costs {saved:.6g} ({share:.3g}%) less than sddp." in said
    assert "of the best cost took dasc" in said


def test_the_value_and_the_gap_are_those_of_the_summary_whatever_the_simulation(read):
    policy = ms.train(stores(9, 2), gap=0.02)
    gap = re.search(r"gap +(\S+) \((.*)\)", str(policy))
    said = read(policy, simulation=ms.simulate(policy, 30)).split("First-stage decision")[0]
    assert f"is about {text.amount(policy.objective, policy.interval)}." in said
    assert f"the gap is about {gap[1]}." in said and f"best plan {gap[1]} {gap[2]}" in said
    assert "simulated" not in said


def test_a_backtest_gives_the_saving_in_money_and_per_cent(read):
    def run_of_river(t, state, outcome):
        return {"h": min(outcome["a"], 40)}

    policy = ms.train(dam(currency="EUR"))
    years = pd.DataFrame({"path": [1] * 4 + [2] * 4, "a": [5] * 4 + [20] * 4})
    comparison = ms.compare({"plan": policy, "river": run_of_river}, scenarios=years)
    rule = 145 * ((35 + 2 * 20) + (20 + 2 * 5)) / 2
    saved = rule - ms.simulate(policy, scenarios=years).mean
    said = read(comparison)
    shown = re.search(r"the plan costs ([\d,]+) EUR \((.*?)%\) less than the rule “river”", said)
    assert float(shown[1].replace(",", "")) == pytest.approx(saved, rel=0.05)
    assert float(shown[2]) == pytest.approx(100 * saved / rule, abs=0.05)
    assert said.index("first stage sets") < said.index("Saving over river")
    assert said.rindex("About this run") < said.rindex("Convergence by iteration")


def test_a_comparison_says_when_dasc_had_no_curvature(read):
    for model, is_flat in ((dam(), True), (known.regulator(), False)):
        policies = {method: ms.train(model, method, iterations=2) for method in ("sddp", "dasc")}
        comparison = ms.compare(policies, 20)
        assert ("DASC found no curvature" in str(comparison)) == is_flat
        assert ("DASC found no curvature" in read(comparison)) == is_flat


def test_a_comparison_with_a_risk_averse_policy_shows_the_tails(read):
    careful = known.reservoir()
    careful.risk = ms.risk.CVaR(tail=0.3)
    with pytest.warns(ms.ModelWarning, match="first stage"):
        policies = {"plain": ms.train(known.reservoir()), "careful": ms.train(careful)}
    comparison = ms.compare(policies, exact=True)
    for said in (read(comparison), repr(comparison)):
        assert "mean of the worst 5%" in said and said.count("(risk-adjusted)") == 1
        assert text.number(comparison.simulations["careful"].cvar(0.05)) in said
