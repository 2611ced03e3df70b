"""A local method gives no worse a plan than one that it has met."""

import numpy as np
import pytest

import msplan as ms


def narrow_well(start=1.0):
    """The best plan is near x = 1. Off the curve y^3 + y = 2x the slopes lead to one near 4."""
    model = ms.Model(2)
    first, second = model.stages
    first.state("x", lower=-5, upper=5, start=start)
    x, y = second.state("x").incoming, second.variable("y", start=3)
    second.constrain(y**3 + y == 2 * x)
    well = 20 * ms.exp(-400 * (y - 1) ** 2)
    second.minimize((x - second.random("target", [3.0, 5.0])) ** 2 - well)
    return model


def rare_loss():
    """Staying at x = 0 is best, but only for an outcome that a small sample misses."""
    model = ms.Model(2)
    first, second = model.stages
    first.state("x", lower=0, upper=5, start=0)
    x = second.state("x").incoming
    loss = second.random("loss", np.append(np.zeros(999), 1e5))
    second.minimize((x - 4) ** 2 + loss * x / (0.1 + x))
    return model


@pytest.mark.parametrize("method", ["extensive", "filter-sqp"])
def test_a_method_on_the_whole_form_comes_back_to_a_better_start(method):
    x = np.linspace(0.99, 1.01, 20001)
    y = np.sinh(np.arcsinh(np.sqrt(27) * x) / 3) * 2 / np.sqrt(3)
    least = ((x - 4) ** 2 + 1 - 20 * np.exp(-400 * (y - 1) ** 2)).min()
    policy = ms.train(narrow_well(), method)
    assert (policy.status, policy.objective) == ("local", pytest.approx(least, rel=1e-6))


@pytest.mark.parametrize("method", ["sampled-sqp", "robust-sqp"])
def test_small_samples_do_not_lead_away_from_a_solution(method):
    policy = ms.train(rare_loss(), method)
    assert (policy.status, policy.objective) == ("local", pytest.approx(16))
    assert policy.first_stage["x"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("method", ["sampled-sqp", "robust-sqp"])
def test_a_run_cut_short_and_its_resumption_give_the_best_plan(method, tmp_path):
    policy = ms.train(rare_loss(), method, iterations=1, out=tmp_path)
    assert (policy.objective, policy.first_stage["x"]) == (pytest.approx(16), 0)
    assert "best that the search met" in policy.notes[0]
    assert ms.train(rare_loss(), out=tmp_path, resume=True).objective == pytest.approx(16)


@pytest.mark.parametrize("method", ["extensive", "sampled-sqp"])
def test_a_start_among_equally_good_plans_is_kept(method):
    model = ms.Model(2)
    first, second = model.stages
    first.state("x", 2, lower=0.1, upper=10, start=[8, 0.5])
    x = second.state("x", 2).incoming
    second.minimize((x[0] * x[1] - second.random("area", [3.0, 5.0])) ** 2)
    assert ms.train(model, method).first_stage["x"] == pytest.approx([8, 0.5], abs=1e-3)


def test_a_descent_takes_over_where_ipopt_fails_on_the_whole_form(monkeypatch):
    def fail(*_):
        raise ms.SolverError("No answer.")

    monkeypatch.setattr("msplan.methods.extensive.train", fail)
    policy = ms.train(rare_loss(), "extensive")
    assert (policy.status, policy.objective) == ("local", pytest.approx(16))
    assert "sampled-sqp took over" in policy.notes[-1]
