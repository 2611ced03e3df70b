import runpy
from pathlib import Path

import numpy as np
import pytest
from support import recourse_models as models

import msplan as ms

pricing = runpy.run_path(str(Path(__file__).parents[3] / "cases" / "pricing.py"))["build"]
OPTIMUM = -209.60625


def train(model, **options):
    return ms.train(model, "sampled-sqp", **options)


def pricing_error(policy):
    return 1 - models.pricing_cost(**policy.first_stage) / OPTIMUM


def test_pricing_by_default():
    policy = ms.train(pricing())
    assert (policy.method, policy.status, policy.bound) == ("sampled-sqp", "local", None)
    assert 0 <= pricing_error(policy) < 1e-3
    low, high = policy.interval
    assert high - low < 1
    assert abs(policy.objective - OPTIMUM) < high - low


def test_the_adaptive_rule_is_as_accurate_as_1000_samples_with_half_the_solves():
    errors, solves = np.empty((2, 2, 5))
    for rule, options in enumerate(({}, {"sampling": "fixed", "sample_size": 1000})):
        for seed in range(5):
            policy = train(pricing(), seed=seed, evaluation_samples=0, **options)
            errors[rule, seed] = pricing_error(policy)
            solves[rule, seed] = policy.details["recourse_solves"]
    np.testing.assert_allclose(errors[0], errors[1], atol=2e-6)
    assert solves[0].sum() <= solves[1].sum() / 2


@pytest.mark.parametrize("subproblem", ["exact", "linearised"])
@pytest.mark.parametrize(
    "build",
    [
        models.newsvendor,
        lambda: models.newsvendor(1e6, 1e-3),
        lambda: models.newsvendor(1e-3, 1e-3),
        lambda: models.capacity(4, 20),
        models.sphere,
        models.valley,
        lambda: models.stiff(6),
        models.farm,
        lambda: models.pumps(5),
        models.incomplete,
        models.rare,
    ],
)
def test_the_defaults_meet_the_extensive_form(build, subproblem):
    policy = train(build(), subproblem=subproblem)
    assert policy.status == "local"
    assert policy.objective == pytest.approx(ms.train(build(), "extensive").objective, rel=1e-6)
    assert policy.details["violation"] < 1e-6
    assert policy.details["stationarity"] < 1e-2


def test_the_objective_is_what_the_policy_costs():
    policy = train(models.farm())
    assert ms.simulate(policy, exact=True).mean == pytest.approx(policy.objective, rel=1e-7)


def test_a_stated_curvature_gives_the_papers_steps():
    model = ms.Model(2)
    model.stages[0].state("x", lower=-10, upper=10, start=9)
    later = model.stages[1]
    later.minimize((later.state("x").incoming - later.random("w", np.ones(50))) ** 2)
    policy = train(model, curvature=4, sampling="fixed", sample_size=1, iterations=3)
    assert policy.log.step.tolist() == pytest.approx([4, 2, 1])
    assert policy.details["recourse_solves"] == 4


def test_the_schedule_grows_to_the_cap():
    policy = train(
        pricing(100), sampling="scheduled", growth=1, iterations=12, evaluation_samples=0
    )
    assert policy.log.sample_size.tolist() == [*range(10, 101, 10), 100, 100]


def test_a_small_fixed_sample_stops_at_its_noise_and_says_so():
    policy = train(pricing(), sampling="fixed", evaluation_samples=0)
    assert policy.status == "stalled"
    assert "noise of 10 samples" in policy.notes[0]
    assert pricing_error(policy) < 1e-2


def test_a_higher_cap_draws_beyond_the_training_sample():
    policy = train(pricing(2), max_samples=5000, evaluation_samples=0)
    assert policy.details["sample_size"] == 5000
    assert pricing_error(policy) < 3e-5


def test_step_options_shorten_the_linearised_step():
    def first_step(**options):
        policy = train(models.sphere(), subproblem="linearised", iterations=1, **options)
        return policy.log.step[0]

    assert first_step(step_scale=0.5) == pytest.approx(first_step() / 2)
    assert 0 < first_step(step_allowance=0) < first_step()


def test_a_resumed_run_goes_on_from_what_it_learnt(tmp_path):
    begun = train(models.valley(), iterations=20, out=tmp_path / "run")
    ended = train(models.valley(), out=tmp_path / "run", resume=True)
    assert (begun.status, ended.status) == ("iterations", "local")
    assert ended.log.recourse_solves.is_monotonic_increasing
    assert ended.iterations <= train(models.valley()).iterations + 10
    assert ended.objective == pytest.approx(np.var(np.linspace(0.9, 1.1, 30)), rel=1e-6)


def test_a_trial_point_outside_a_domain_is_refused():
    model = ms.Model(2)
    model.stages[0].minimize(50 * model.stages[0].state("x", start=5).outgoing)
    later = model.stages[1]
    later.minimize(-later.random("w", [1, 3]) * ms.log(later.state("x").incoming))
    assert train(model).first_stage["x"] == pytest.approx(0.04, rel=1e-3)


def test_the_default_start_is_off_saddles_and_poles():
    def build(cost, **bounds):
        model = ms.Model(2)
        model.stages[0].state("x", **bounds)
        later = model.stages[1]
        later.minimize(cost(later.state("x").incoming, later.random("w", [1, 3])))
        return model

    assert train(build(lambda x, w: -w * x**2, lower=-1, upper=2)).objective == pytest.approx(-8)
    policy = train(build(lambda x, w: x - w * ms.log(x - 0.2), lower=0))
    assert policy.first_stage["x"] == pytest.approx(2.2, rel=1e-3)


def test_a_start_on_a_peak_is_left():
    model = ms.Model(2)
    model.stages[0].state("x", start=0)
    model.stages[1].minimize(ms.cos(model.stages[1].state("x").incoming))
    assert train(model).objective == pytest.approx(-1)


def test_a_nonconvex_limit_of_feasibility_is_followed():
    model = ms.Model(2)
    sides = model.stages[0].state("sides", 2, lower=0.1, upper=9).outgoing
    model.stages[0].minimize(sides[0] + 2 * sides[1])
    later = model.stages[1]
    sides, depth = later.state("sides", 2).incoming, later.variable("depth", lower=0, upper=1)
    later.constrain(sides[0] * sides[1] * depth >= later.random("volume", [2, 8]))
    assert train(model).objective == pytest.approx(8, rel=1e-6)


def test_a_spared_outcome_that_loses_its_recourse_is_taken_back():
    model = ms.Model(2)
    model.stages[0].minimize(model.stages[0].state("x", lower=0, upper=9, start=7).outgoing)
    later = model.stages[1]
    later.constrain(later.variable("y", lower=0) ** 2 == later.state("x").incoming - 4)
    policy = train(model)
    assert (policy.status, policy.objective) == ("local", pytest.approx(4, abs=1e-6))
    assert policy.log.violation.max() < 1e-9


@pytest.mark.slow
def test_workers_change_nothing():
    alone, shared = (train(models.pumps(), workers=count) for count in (1, 2))
    assert alone.log.objective.tolist() == shared.log.objective.tolist()


def test_no_optimum_is_reported():
    def build(upper, price):
        model = ms.Model(2)
        model.stages[0].minimize(price * model.stages[0].state("x", lower=0, upper=upper).outgoing)
        later = model.stages[1]
        used = later.variable("used", lower=later.random("demand", [3, 7]))
        later.constrain(used <= later.state("x").incoming)
        later.minimize(-used)
        return model

    with pytest.raises(ms.InfeasibleError, match="demand = 7"):
        train(build(5, 2))
    with pytest.raises(ms.UnboundedError, match="x"):
        train(build(np.inf, 0.5))


@pytest.mark.parametrize(
    "options",
    [{"sample_size": 0}, {"curvature": -1}, {"step_scale": 2}, {"growth": 2}, {"sampling": "all"}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ms.InputError, match=next(iter(options))):
        train(models.newsvendor(), **options)
