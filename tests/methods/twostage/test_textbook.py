"""The published methods, against steps worked by hand and the papers' own figures."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit
from support import sqp_models

import msplan as ms

liu_ma = runpy.run_path(str(Path(__file__).parents[3] / "cases/liu_ma.py"))["build"]


def parabola(weight, start=None, targets=(3.0, 5.0)):
    model = ms.Model(2)
    model.stages[0].state("x", lower=-50, upper=50, start=start)
    later = model.stages[1]
    later.minimize(weight * (later.state("x").incoming - later.random("w", targets)) ** 2)
    return model


def train(model, method, **options):
    return ms.train(model, method, textbook=True, **options)


def test_filter_sqp_follows_the_table_of_liu_and_ma():
    policy = train(liu_ma(), "filter-sqp")
    assert policy.log.objective[0] == pytest.approx(1.375)
    assert (policy.status, np.count_nonzero(policy.log.step_size)) == ("local", 6)
    assert policy.first_stage["x"] == pytest.approx([0.9716, 0.8474], abs=1e-4)


def test_sampled_sqp_steps_from_zero_by_the_gradient_over_alpha():
    assert train(parabola(1), "sampled-sqp", curvature=4, iterations=3).log.step.tolist() == (
        pytest.approx([2, 1, 0.5])
    )
    # Left to itself, alpha doubles from 1 to 8, the first that is above the curvature of 6.
    assert train(parabola(3), "sampled-sqp", iterations=1).log.step[0] == pytest.approx(24 / 8)


def test_sampled_sqp_sizes_its_sample_by_the_papers_rule():
    model = parabola(1, start=1, targets=np.tile([-1.0, 1.0], 5000))
    log = train(
        model, "sampled-sqp", curvature=4, noise_share=0.01, sample_size=20, iterations=2
    ).log
    mean = 1 - 2 * log.step[0]  # Of the targets drawn, which also gives their variance.
    variance = 4 * (1 - mean**2) * 20 / 19
    assert log.sample_size[1] == pytest.approx(variance / (0.01 * 4 * log.step[0] ** 2), abs=1)


def test_sampled_sqp_meets_a_curved_equality():
    model = ms.Model(2)
    model.stages[0].constrain(ms.sum_squares(model.stages[0].state("x", 2, start=1).outgoing) == 1)
    later = model.stages[1]
    later.minimize(
        ms.sum_squares(later.state("x", 2).incoming - later.random("w", [[2, 4], [4, 4]]))
    )
    policy = train(model, "sampled-sqp")
    assert policy.status == "local"
    assert policy.first_stage["x"] == pytest.approx([0.6, 0.8], abs=1e-3)


def test_robust_sqp_backtracks_on_exact_values_and_tries_once_on_sampled_ones():
    exact = train(parabola(3), "robust-sqp", sampling="exact", iterations=1)
    assert exact.first_stage["x"] == pytest.approx(24 / 4)
    sampled = train(parabola(3), "robust-sqp", sampling="fixed", sample_size=1000, iterations=3)
    assert sampled.log.step_size.tolist() == [0, 0, 0.25]


def test_robust_sqp_ends_at_an_infeasible_stationary_point():
    with pytest.warns(ms.ModelWarning, match=r"disc \(by 1\); far \(by 1\)"):
        assert train(sqp_models.apart(), "robust-sqp").status == "infeasible"


def test_proximal_meets_the_sigmoid_constraint_and_not_the_chance_itself():
    loads = np.linspace(0, 1, 200)
    model = ms.Model(2)
    model.stages[0].minimize(model.stages[0].state("x", lower=0, upper=2).outgoing)
    later = model.stages[1]
    later.chance(later.state("x").incoming >= later.random("load", loads), probability=0.95)
    width = 0.1 * np.abs(loads - 0.5).mean()
    edge = brentq(lambda x: expit((loads - x) / width).mean() - 0.05, 0, 2)
    policy = train(model, "proximal")
    assert (policy.status, policy.objective) == ("local", pytest.approx(edge, abs=1e-5))
    assert edge > np.quantile(loads, 0.95) + 1e-3


def test_qb_keeps_its_step_size():
    model = ms.Model(2)
    model.stages[0].state("x", lower=0, upper=50)
    model.stages[1].minimize(-2 * model.stages[1].state("x").incoming)
    assert train(model, "qb", iterations=4).log.objective.tolist() == pytest.approx(
        [0, -4, -8, -12]
    )


def test_qcc_has_no_stand_in_for_a_model_without_a_minimum():
    with pytest.raises(ms.SolverError, match="leave out textbook"):
        train(sqp_models.newsvendor(), "qcc")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sampled-sqp", "robust-sqp", "filter-sqp", "proximal"])
def test_a_resumed_run_repeats_an_unbroken_one(method, tmp_path):
    def build():
        model = parabola(3, start=9, targets=np.linspace(3, 5, 50))
        model.stages[0].constrain(model.stages[0].variable("y", start=2) ** 2 >= 1)
        return model

    train(build(), method, iterations=2, out=tmp_path)
    resumed = ms.train(build(), iterations=2, out=tmp_path, resume=True)
    whole = train(build(), method, iterations=4)
    assert resumed.log.objective.tolist() == pytest.approx(whole.log.objective.tolist())


@pytest.mark.parametrize(
    ("method", "options"), [("sampled-sqp", {"subproblem": "exact"}), ("qcc", {"cuts": "one"})]
)
def test_what_the_papers_do_not_have_is_refused(method, options):
    with pytest.raises(ms.InputError, match="published"):
        train(parabola(1), method, **options)
