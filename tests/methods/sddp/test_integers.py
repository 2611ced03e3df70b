"""Cheap cuts first, integer L-shaped cuts, the best policy met, and fitted values."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from support import integer_models as models

import msplan as ms
from msplan.methods import registry
from msplan.methods.sddp.best_policy import BestPolicy
from msplan.methods.sddp.incumbents import Incumbents
from msplan.methods.sddp.lagrangian import LagrangianDual
from msplan.methods.sddp.max_affine import fit_planes
from msplan.policy.policy import trained


def searches(policy):
    solves = policy.details["solves"]
    return solves.get("branch_and_bound", 0)


@pytest.mark.parametrize("risk", [ms.risk.Expectation(), ms.risk.CVaR(tail=0.5)])
def test_two_stages_with_binary_states_reach_the_optimum(risk, tmp_path):
    model = models.clinics(risk=risk)
    policy, whole = ms.train(model, out=tmp_path), ms.train(model, method="extensive")
    assert (policy.method, policy.status) == ("sddp", "optimal")
    assert (policy.bound, policy.objective) == pytest.approx((whole.objective,) * 2)
    assert ms.load(tmp_path).first_stage["open"] == pytest.approx(whole.first_stage["open"])


def test_integers_are_searched_only_at_decisions_that_can_win(monkeypatch):
    model = models.clinics(6, 4, 3)
    wary = ms.train(model)
    monkeypatch.setattr(Incumbents, "can_win", lambda *_: True)
    eager = ms.train(model)
    assert wary.objective == pytest.approx(eager.objective)
    assert searches(wary) < searches(eager)


def test_a_run_that_ends_early_gives_its_incumbent_with_its_true_cost():
    policy = ms.train(models.clinics(), iterations=5)
    assert policy.bound < policy.objective
    assert ms.simulate(policy, exact=True).mean == pytest.approx(policy.objective)


def test_binary_states_need_no_lagrangian_dual(monkeypatch):
    monkeypatch.delattr(LagrangianDual, "maximise")
    model = models.commitment()
    policy, optimum = ms.train(model), ms.train(model, method="extensive").objective
    assert policy.status == "optimal"
    assert (policy.bound, ms.simulate(policy, exact=True).mean) == pytest.approx((optimum,) * 2)


def test_no_cut_lies_above_the_cost_at_any_binary_state():
    policy = ms.train(models.clinics(3, 4, 2))
    for state in product((0.0, 1.0), repeat=3):
        true = ms.simulate(policy, exact=True, start=1, state={"open": state}).mean
        assert policy.cost_to_go(0, {"open": state}) <= true + 1e-6


def test_earlier_solutions_spare_searches_in_the_lagrangian_dual(monkeypatch):
    settings = {"iterations": 8, "integer_cuts": "lagrangian"}
    pooled = ms.train(models.fixed_order_cost(5), **settings)
    monkeypatch.setattr(LagrangianDual, "_recalled", lambda *_: [])
    assert searches(pooled) < searches(ms.train(models.fixed_order_cost(5), **settings))


@pytest.mark.slow
def test_the_best_policy_met_is_returned(monkeypatch):
    met, compare = [], BestPolicy.compare

    def noting(self, policy, evaluation, iteration):
        met.append(evaluation.objective * self._setup.model.units.cost)
        return compare(self, policy, evaluation, iteration)

    monkeypatch.setattr(BestPolicy, "compare", noting)
    monkeypatch.setattr(BestPolicy, "fit", lambda *_: None)
    policy = ms.train(models.fixed_order_cost(6), method="sddp", integer_cuts="strengthened")
    assert policy.objective == pytest.approx(min(met))
    assert policy.objective < met[-1] - 0.01
    assert ms.simulate(policy, exact=True).mean == pytest.approx(policy.objective)


@pytest.mark.slow
def test_fitted_values_mend_a_policy_and_are_saved_with_it(monkeypatch, tmp_path):
    model, optimum = models.fixed_order_cost(6), models.fixed_order_cost_optimum(6)
    settings = {"method": "sddp", "integer_cuts": "strengthened"}
    policy = ms.train(model, out=tmp_path, **settings)
    monkeypatch.setattr(BestPolicy, "fit", lambda *_: None)
    plain = ms.train(model, **settings)
    assert policy.bound == plain.bound < optimum
    assert optimum - 1e-6 <= policy.objective < 1.05 * optimum < plain.objective
    loaded = ms.load(tmp_path)
    assert ms.simulate(loaded, exact=True).mean == pytest.approx(policy.objective)
    assert loaded.cuts().equals(plain.cuts())
    resumed = ms.train(model, out=tmp_path, resume=True)
    assert resumed.objective <= policy.objective
    assert ms.simulate(resumed, exact=True).mean == pytest.approx(resumed.objective)


@pytest.mark.slow
def test_a_fixed_order_cost_ends_by_itself_near_the_optimum():
    policy, optimum = ms.train(models.fixed_order_cost()), models.fixed_order_cost_optimum()
    assert optimum == pytest.approx(368.705, abs=1e-3)
    assert policy.status == "stalled"
    assert policy.bound < optimum < policy.interval[1] < 1.05 * optimum
    low, high = ms.simulate(policy, paths=2000).interval
    assert low < policy.interval[1]
    assert policy.interval[0] < high < 1.05 * optimum


def test_planes_are_recovered_from_their_maximum():
    rng = np.random.default_rng(0)
    points, fresh = rng.uniform(-1, 1, (2, 200, 2))
    values, right = (np.abs(x[:, 0] - 2 * x[:, 1]) + 3 for x in (points, fresh))
    slopes, heights = fit_planes(points, values, np.ones(200), np.zeros((200, 2)), rng)
    assert (fresh @ slopes.T + heights).max(axis=1) == pytest.approx(right, abs=0.05)


def test_a_plane_keeps_the_guessed_slope_where_its_points_do_not_vary():
    points = np.column_stack([np.arange(8.0), np.full(8, 5.0)])
    guesses, rng = np.tile([0.0, -7.0], (8, 1)), np.random.default_rng(0)
    slopes, _ = fit_planes(points, 2 * points[:, 0], np.ones(8), guesses, rng)
    assert slopes[0] == pytest.approx([2, -7], rel=0.01)


def test_a_larger_two_stage_tree_is_solved_whole_to_a_gap(monkeypatch):
    monkeypatch.setattr(registry, "_FEW_INTEGERS", 10)
    policy = ms.train(models.assignments(3))
    assert (policy.method, trained(policy).run.settings["gap"]) == ("extensive", 1e-3)
    assert policy.gap <= 1e-3


@pytest.mark.parametrize("solver", ["auto", "gurobi"])
def test_a_default_search_ends_at_its_limit_of_nodes(monkeypatch, solver):
    if solver == "gurobi":
        pytest.importorskip("gurobipy")
    monkeypatch.setattr(registry, "_SEARCH_EFFORT", 60)
    rng, model = np.random.default_rng(0), ms.Model(2)
    plan, work = model.stages
    plan.minimize(plan.state("room", lower=0, upper=1).outgoing)
    weights = rng.integers(100, size=(3, 22))
    taken, missed = (
        work.variable("taken", 22, lower=0, upper=1, integer=True),
        work.variable("by", 3),
    )
    excess = weights @ taken - weights.sum(axis=1) // 2 - work.state("room").incoming
    work.constrain([missed >= excess, missed >= -excess])
    work.minimize(missed.sum())
    policy = ms.train(model, solver=solver)
    assert policy.status == "stalled"
    assert policy.bound < policy.objective
    assert "limit of" in str(policy)


def test_the_limit_of_nodes_is_checked():
    with pytest.raises(ms.InputError, match="nodes must be positive"):
        ms.train(models.assignments(2), method="extensive", nodes=0)


def trucks(demands=(5.0, 9.0), *, whole=True, needed=None):
    model = ms.Model(2)
    plan, work = model.stages
    own = plan.state("own", lower=0, upper=6, integer=whole).outgoing
    if needed:
        plan.constrain(own >= plan.random("needed", [needed]))
    plan.minimize(5 * own)
    hired = work.variable("hired", lower=0, upper=9, integer=True)
    work.constrain(4 * hired + work.state("own").incoming >= work.random("demand", demands))
    work.minimize(10 * hired)
    return model


def test_a_stored_first_stage_yields_to_another_outcome():
    policy = ms.train(trucks(needed=1), "sddp")
    table = ms.simulate(policy, scenarios=pd.DataFrame({"needed": [6, 0], "demand": [0, 5]})).table
    assert table.query("name == 'own'").value.tolist() == [6]


def test_a_value_table_has_the_exact_cost_at_states_that_cannot_win():
    table = ms.value_table(ms.train(trucks(), "sddp"), "own")
    assert table.cost_to_go.tolist() == pytest.approx([25, 15, 15, 15, 15, 5, 5])


def test_a_tree_that_auto_solved_whole_still_gives_cuts():
    policy = ms.train(trucks(whole=False))
    assert policy.method == "extensive" and len(policy.cuts())
    assert 0 < policy.cost_to_go(0, {"own": 1}) <= 15 + 1e-9
    assert ms.train(trucks(whole=False), warm_start=policy, iterations=1).details["kept_cuts"]
    with pytest.raises(ms.InputError, match="makes no cuts"):
        ms.train(trucks(whole=False), "extensive").cuts()


@pytest.mark.slow
def test_searches_that_stop_at_a_gap_report_what_the_policy_costs(tmp_path):
    model = models.clinics(4, 7, 6)
    ms.train(model, "sddp", out=tmp_path)
    for policy in (
        ms.train(model, "sddp", integer_gap=0.3),
        ms.train(model, out=tmp_path, resume=True, integer_gap=0.3),
        ms.train(models.assignments(), "extensive", gap=0.2),
    ):
        assert policy.objective == pytest.approx(ms.simulate(policy, exact=True).mean)
