"""The methods `qcc` and `qb` on two-stage models, against the extensive form."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import msplan as ms

both = pytest.mark.parametrize("method", ["qcc", "qb"])


def planning(seed=0, *, curvature=1.0, maximise=False, discount=0.9):
    """Commit to a plan, then pay for adjusting it within limits, and for any shortfall."""
    rng = np.random.default_rng(seed)
    model = ms.Model(2, discount=discount)
    first, second = model.stages
    plan = first.state("plan", 4, lower=0, upper=5, initial=1)
    first.constrain(plan.outgoing.sum() >= 6)
    now = rng.normal(size=4) @ plan.outgoing + ms.abs(plan.outgoing - plan.incoming).sum() / 2

    plan = second.state("plan", 4)
    demand = second.random("demand", rng.uniform(0, 5, (6, 4)))
    change = second.variable("change", 4, lower=-1, upper=1)
    second.constrain(plan.outgoing == plan.incoming + change)
    later = 2 * ms.maximum(demand - plan.outgoing, 0).sum() + 0.3 * change.sum()
    if curvature:
        miss = rng.normal(size=(5, 4)) @ (plan.outgoing - demand)
        later = later + curvature * (ms.sum_squares(miss) + ms.sum_squares(change))
    for stage, cost in ((first, now), (second, later)):
        stage.maximize(-cost) if maximise else stage.minimize(cost)
    return model


@both
@settings(max_examples=12)
@example(seed=128, maximise=False, curvature=0.1)
@given(seed=st.integers(0, 1000), maximise=st.booleans(), curvature=st.sampled_from([0, 0.1, 10]))
def test_the_gap_closes_on_the_extensive_forms_value(method, seed, maximise, curvature):
    model = planning(seed, curvature=curvature, maximise=maximise)
    policy, optimum = ms.train(model, method), ms.train(model, "extensive").objective
    sign = -1 if maximise else 1
    assert policy.status == "optimal"
    assert policy.bound == pytest.approx(optimum, rel=1e-6)
    assert (sign * policy.log["bound"] <= sign * optimum + 1e-7 * abs(optimum)).all()
    assert ms.simulate(policy, exact=True).mean == pytest.approx(policy.objective, rel=1e-7)


@both
@pytest.mark.parametrize("options", [{"cuts": "two"}, {"cuts": "one"}, {"curvature": "scalar"}])
def test_the_other_models_certify_a_wider_gap(method, options):
    policy = ms.train(planning(), method, gap=1e-3, **options)
    optimum = ms.train(planning(), "extensive").objective
    assert policy.bound - 1e-6 <= optimum <= policy.objective + 1e-6
    assert policy.objective - policy.bound <= 1e-3 * abs(policy.objective)


@both
def test_tiny_costs_are_not_mistaken_for_a_closed_gap(method):
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(1e-9 * first.state("x", lower=0, upper=10).outgoing)
    miss = second.state("x").incoming - second.random("demand", [3, 7])
    second.minimize(1e-9 * (miss**2 + 4 * ms.maximum(-miss, 0)))
    policy = ms.train(model, method)
    assert (policy.objective / 1e-9, policy.bound / 1e-9) == pytest.approx((12.75, 12.75), rel=1e-5)


def test_a_convex_nonlinear_second_stage():
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(first.state("x", lower=0, upper=10, initial=0).outgoing)
    x, y = second.state("x"), second.variable("y")
    second.constrain(y >= second.random("w", [1, 3]) - x.incoming)
    second.minimize(ms.exp(y))
    assert ms.train(model, "qb").bound == pytest.approx(3.43378083, rel=1e-6)


@both
def test_iterations_alone_runs_exactly_those_and_resuming_keeps_the_cuts(method, tmp_path):
    assert len(ms.train(planning(), method, iterations=60).log) == 60
    ms.train(planning(), method, iterations=3, out=tmp_path)
    resumed = ms.train(planning(), method, out=tmp_path, resume=True)
    assert resumed.bound == pytest.approx(ms.train(planning(), "extensive").objective, rel=1e-6)
    assert resumed.log["bound"].is_monotonic_increasing


def supply(limit=np.inf, most=10.0, price=1.0):
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(price * first.state("stock", lower=0, upper=most, initial=0).outgoing)
    bought = second.variable("bought", lower=0, upper=limit)
    second.constrain(second.state("stock").incoming + bought >= second.random("need", [3, 7]))
    second.minimize(bought**2)
    return model


@both
def test_an_infeasible_stage_is_named(method):
    with pytest.raises(ms.InfeasibleError, match="use the method dasc"):
        ms.train(supply(limit=5, price=20), method)
    model = supply()
    model.stages[0].constrain(model.stages[0].variable("z", upper=1) >= 2, name="tight")
    with pytest.raises(ms.InfeasibleError, match="tight"):
        ms.train(model, method)


@both
def test_an_unbounded_model_is_reported(method):
    with pytest.raises(ms.UnboundedError, match="runs away"):
        ms.train(supply(most=np.inf, price=-1), method)


@both
@pytest.mark.parametrize(
    ("cost", "value"),
    [
        (lambda x, w: 4 * ms.maximum(w - x, 0), 12),
        (lambda x, w: w / x, 2 * np.sqrt(9)),
        (lambda x, w: -w * ms.sqrt(x), -81 / 4),
    ],
)
def test_a_state_needs_no_upper_bound_nor_a_slope_at_its_lower(method, cost, value):
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(first.state("x", lower=0).outgoing)
    second.minimize(cost(second.state("x").incoming, second.random("w", [6, 12])))
    policy = ms.train(model, method)
    assert (policy.status, policy.objective) == ("optimal", pytest.approx(value, rel=1e-6))


@both
def test_a_longer_model_is_refused(method):
    model = ms.Model(3)
    for stage in model.stages:
        stage.minimize(stage.state("x", initial=1).outgoing ** 2)
    with pytest.raises(ms.ModelError, match="at most two stages"):
        ms.train(model, method)
