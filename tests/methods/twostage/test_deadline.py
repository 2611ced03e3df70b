"""Every two-stage method returns a usable plan, wherever the deadline catches it."""

import signal
from contextlib import nullcontext
from itertools import count

import numpy as np
import pytest
from support import sqp_models

import msplan as ms
from msplan import deadline
from msplan.methods.twostage.common.search import Search

METHODS = ["sampled-sqp", "robust-sqp", "filter-sqp", "proximal", "qcc", "qb"]
DEMANDS = np.array([1.0, 3.0, 4.0, 8.0])


def orders(start=None):
    """Small enough to evaluate by hand. No guess at a start meets its row."""
    model = ms.Model(2)
    first, second = model.stages
    x = first.state("x", 2, lower=0, upper=10, start=start).outgoing
    first.constrain(x[0] == 2 * x[1] + 1)
    first.minimize(x.sum())
    miss = second.state("x", 2).incoming.sum() - second.random("demand", DEMANDS)
    second.minimize(miss**2)
    return model


def true_cost(x):
    return x.sum() + np.mean((x.sum() - DEMANDS) ** 2)


OPTIMUM = DEMANDS.var() + DEMANDS.mean() - 0.25


@pytest.fixture
def interrupted(monkeypatch):
    """Trains with Ctrl-C pressed at this check of the deadline, and counts the method's checks."""
    check, init = deadline.check, Search.__init__
    monkeypatch.setattr(deadline, "GRACE_SECONDS", 0.0)  # None at the start of a run.

    def train(at, model, method, **settings):
        checks = count(1)

        def counted():
            if next(checks) == at:
                signal.raise_signal(signal.SIGINT)
            check()

        def begin(*arguments):
            init(*arguments)
            patch.setattr(deadline, "check", counted)

        with monkeypatch.context() as patch:
            patch.setattr(Search, "__init__", begin)
            return ms.train(model, method, **settings), next(checks) - 1

    return train


@pytest.mark.parametrize("has_grace", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_a_stop_anywhere_leaves_a_plan_and_only_true_claims(
    interrupted, monkeypatch, method, has_grace
):
    if not has_grace:
        monkeypatch.setattr(deadline, "grace", lambda *seconds: nullcontext())
    checks, stopped = interrupted(0, orders(), method)[1], []
    for at in np.unique(np.linspace(1, checks, 10).astype(int)):
        policy = interrupted(at, orders(), method)[0]
        x = policy.first_stage["x"]
        stopped.append(policy.status == "interrupted")
        if policy.objective is not None:
            assert policy.objective == pytest.approx(true_cost(x), rel=1e-9)
        if policy.bound is not None:
            assert policy.bound <= OPTIMUM + 1e-7
        is_noted = any("misses a first-stage constraint" in note for note in policy.notes)
        assert is_noted == (abs(x[0] - 2 * x[1] - 1) > 1e-5)
    assert all(stopped[:-2])
    assert stopped[-1] or has_grace


@pytest.mark.parametrize("method", METHODS)
def test_a_run_stopped_in_set_up_has_the_nearest_feasible_start(interrupted, method, tmp_path):
    policy = interrupted(1, orders(start=[5, 7]), method, out=tmp_path)[0]
    assert (policy.status, policy.iterations, policy.objective) == ("interrupted", 0, None)
    assert policy.first_stage["x"] == pytest.approx([7, 3], abs=1e-5)
    resumed = ms.train(orders(start=[5, 7]), method, out=tmp_path, resume=True)
    assert resumed.objective == pytest.approx(OPTIMUM, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_resumed_run_that_is_stopped_at_once_loses_nothing(interrupted, method, tmp_path):
    before = ms.train(orders(), method, iterations=2, out=tmp_path)
    after = interrupted(1, orders(), method, out=tmp_path, resume=True)[0]
    assert (after.status, after.objective) == ("interrupted", before.objective)
    assert after.bound == before.bound
    assert after.first_stage["x"] == pytest.approx(before.first_stage["x"])
    resumed = ms.train(orders(), method, out=tmp_path, resume=True)
    assert resumed.objective == pytest.approx(OPTIMUM, rel=1e-6)


def test_a_stop_among_the_guesses_keeps_the_best_so_far(interrupted):
    def far_off():
        model = ms.Model(2)
        model.stages[0].state("x", lower=0)
        model.stages[1].minimize((model.stages[1].state("x").incoming - 1e6) ** 2)
        return model

    early, later = (interrupted(at, far_off(), "sampled-sqp")[0] for at in (2, 6))
    assert early.iterations == later.iterations == 0
    assert 100 * early.first_stage["x"] < later.first_stage["x"] < 1e6


@pytest.mark.parametrize("method", ["sampled-sqp", "robust-sqp"])
def test_a_stop_among_feasibility_cuts_resumes_to_the_optimum(interrupted, method, tmp_path):
    checks = interrupted(0, sqp_models.incomplete_recourse(), method)[1]
    for at in range(1, checks, checks // 5):
        folder = tmp_path / str(at)
        interrupted(at, sqp_models.incomplete_recourse(), method, out=folder)
        resumed = ms.train(sqp_models.incomplete_recourse(), method, out=folder, resume=True)
        assert resumed.objective == pytest.approx(36.4, rel=1e-6)
