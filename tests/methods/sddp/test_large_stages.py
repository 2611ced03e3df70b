"""Training on stages large enough for shards and for smoothed trial states."""

import runpy
import threading
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from support.networks import depots

import msplan as ms
from msplan.core.node_groups import node_groups
from msplan.lowering.model import LoweredModel
from msplan.methods.sddp import smoothing
from msplan.methods.sddp.trajectory import Trajectory
from msplan.model.model import define
from msplan.solvers.compiled.sparse_simplex import SparseSimplex

SUPPLY_CHAIN = Path(__file__).parents[3] / "scripts/benchmarks/sparse_models/supply_chain.py"


def train(**settings):
    return ms.train(depots(stages=4), "sddp", iterations=12, **settings)


@pytest.fixture(scope="module")
def alone():
    return train()


def test_two_workers_share_one_path_and_change_no_cut(alone, monkeypatch):
    threads, solve = set(), SparseSimplex.solve

    def watched(*arguments):
        threads.add(threading.current_thread())
        return solve(*arguments)

    monkeypatch.setattr(SparseSimplex, "solve", watched)
    assert train(workers=2).cuts().equals(alone.cuts())
    assert len(threads) > 1


@pytest.mark.slow
def test_smoothing_raises_the_bound_sooner(alone, monkeypatch):
    monkeypatch.setattr(smoothing, "PERIOD", 1)
    assert train().bound < alone.log.bound[8]


def test_only_the_policys_own_paths_are_logged_as_its_cost(alone):
    assert alone.log.simulated.notna().tolist() == [False, False, True] * 4
    assert (
        ms.train(depots(outcomes=2), "sddp", iterations=2, textbook=True)
        .log.simulated.notna()
        .all()
    )


def test_a_smoothed_pass_does_not_understate_the_residual():
    passes = smoothing.Smoothing(Mock())
    assert [passes.end_pass(Trajectory(), x) for x in (9, 1, 5, 0, 1)] == [9, 9, 5, 5, 5]


def test_trial_states_keep_inside_their_bounds_until_that_proves_infeasible():
    model = LoweredModel(define(depots(count=3, hours=1), 0))
    passes, group, state = smoothing.Smoothing(model), node_groups(model)[0], np.array([0, 7, 30.0])
    inside = passes.trial_state(group, state)
    assert np.sign(inside - state).tolist() == [1, 0, -1]
    assert inside == pytest.approx(state, abs=0.01)
    passes.end_pass(Trajectory(), np.inf)
    assert passes.is_on
    assert passes.trial_state(group, state[::-1]).tolist() == [30, 7, 0]


@pytest.mark.slow
def test_the_margin_strengthens_the_first_cuts_at_empty_stores(monkeypatch):
    model = runpy.run_path(str(SUPPLY_CHAIN))["build"](20, 10, weeks=3, outcomes=2)
    inside = ms.train(model, "sddp", iterations=8).log.bound[0]
    monkeypatch.setattr(smoothing, "MARGIN", 0.0)
    assert ms.train(model, "sddp", iterations=8).log.bound[0] < inside * (1 - 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("most_bought", [np.inf, 45])
def test_training_ends_at_the_extensive_forms_optimum(most_bought):
    """With little to be bought at the end, it takes feasibility cuts."""
    model = depots(hours=60, outcomes=2, most_bought=most_bought)
    policy = ms.train(model, "sddp", gap=1e-6)
    assert policy.bound == pytest.approx(ms.train(model, "extensive").bound, rel=2e-6)
    assert policy.details["fallbacks"] == 0
    assert ("feasibility" in set(policy.cuts().kind)) == (most_bought < np.inf)
