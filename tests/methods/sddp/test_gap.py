"""The gap: one definition, a fixed target, and an interval that covers. The data is made up."""

import numpy as np
import pytest
import scipy.stats
from support import known, rare_outcomes

import msplan as ms
from msplan.methods.sddp import convergence, training


@pytest.fixture
def never_exact(monkeypatch):
    monkeypatch.setattr(training, "exact_cost", lambda model: np.inf)


def test_the_interval_covers_with_rare_outcomes():
    assert sum(rare_outcomes.covers(rare_outcomes.workshop(), s, gap=0.01) for s in range(5)) >= 4


@pytest.mark.slow
@pytest.mark.parametrize("build", [rare_outcomes.workshop, rare_outcomes.cold_snap])
def test_the_interval_of_a_default_run_covers(build):
    assert sum(rare_outcomes.covers(build(), seed) for seed in range(20)) >= 18


@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_of_a_poor_policys_cost(never_exact, seed):
    model = known.regulator(5, discount=0.8)
    policy = ms.train(model, "sddp", stall=2, stall_tolerance=0.9, seed=seed)
    exact = ms.simulate(policy, exact=True).mean
    assert exact > 1.05 * policy.bound
    assert policy.objective == pytest.approx(exact, rel=1e-6)  # Its paths cover this small tree.


def test_the_estimate_on_an_endless_horizon():
    policy = ms.train(known.stationary_hydro(), stall=1, stall_tolerance=0.5)
    low, high = ms.simulate(policy, 4000).interval
    assert policy.bound < low and policy.interval[0] < high and low < policy.interval[1]


def test_a_default_run_that_stops_short_says_so_and_how_to_go_on(monkeypatch):
    monkeypatch.setattr(convergence, "_MOST_PATHS", 20)
    monkeypatch.setattr(convergence, "_FEWEST_ITERATIONS", 20)
    policy = ms.train(rare_outcomes.spare_parts())
    assert (policy.status, policy.iterations) == ("iterations", 20)
    assert policy.gap > 0.005
    assert "short of its target" in policy.notes[0] and "gap such as 0.005" in policy.notes[0]


def test_many_forward_paths_do_not_loosen_the_target():
    policy = ms.train(rare_outcomes.cold_snap(), forward_paths=12)
    assert policy.status == "gap"
    assert 1 - policy.bound / policy.interval[1] <= 0.005


def test_the_target_holds_where_gains_and_costs_nearly_cancel():
    model = ms.Model(4)
    for stage in model.stages:
        x, u = stage.state("x", initial=2, lower=-9, upper=9), stage.variable("u")
        stage.constrain(x.outgoing == x.incoming + u + stage.random("w", [-1, 1]))
        stage.minimize(x.outgoing**2 + u**2 + (1000 if stage.t % 2 else -1002))
    policy = ms.train(model, "sddp", gap=0.01)
    assert policy.status in ("gap", "optimal")
    assert 1 - policy.bound / policy.objective <= 0.01


def test_a_gap_that_cannot_close_stalls_on_a_large_tree_and_has_one_figure(never_exact, tmp_path):
    model = ms.Model(2)
    first, second = model.stages
    first.constrain(first.state("x", lower=0, upper=1).outgoing == 0.6)
    whole = second.variable("y", lower=0, upper=1, integer=True)
    second.constrain(whole >= second.state("x").incoming)
    second.minimize(whole)
    policy = ms.train(model, gap=0.01, integer_cuts="benders")
    assert (policy.status, policy.gap) == ("stalled", pytest.approx(0.4))
    assert "66" not in str(policy)


@pytest.mark.slow
def test_cuts_that_gain_nothing_for_the_bound_or_the_gap_end_in_a_stall(never_exact):
    model = ms.Model(2)
    first, second = model.stages
    level = first.random("level", scipy.stats.uniform(), samples=5000)
    first.constrain(first.state("x").outgoing == level)
    x, whole = second.state("x").incoming, second.variable("y", lower=0, upper=1, integer=True)
    second.constrain(whole >= 0.5)
    second.minimize(1e3 * whole + ms.maximum(*(k * x - k * k / 600 for k in range(300))) / 1e3)
    policy = ms.train(model, gap=0.01, integer_cuts="benders", iterations=400)
    assert policy.status == "stalled" and policy.iterations < 200


def test_a_tree_beyond_the_floats_trains():
    model = ms.Model(168)
    for stage in model.stages:
        stage.minimize(1 + 0 * stage.random("demand", scipy.stats.uniform()))
    policy = ms.train(model, iterations=1)
    assert policy.bound == pytest.approx(168)
    with pytest.raises(ms.InputError, match="too large"):
        ms.simulate(policy, exact=True)


def test_a_small_linear_tree_gets_more_effort_before_it_stops_short(monkeypatch):
    monkeypatch.setattr(convergence, "_FEWEST_ITERATIONS", 1)
    monkeypatch.setattr(convergence, "_MOST_EFFORT", 1)
    monkeypatch.setattr(convergence, "_FINITE_PATIENCE", 1e7)
    assert ms.train(known.reservoir(5)).status == "optimal"
    assert ms.train(known.reservoir(14)).iterations == 1
