"""The inner bound, and the gap that it proves under nested risk."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.random_models import RandomModel

import msplan as ms
from msplan.methods.sddp.inner_bound.sweep import inner_bound
from msplan.policy.policy import trained
from msplan.policy.resumed_setup import resumed_setup

CVAR = ms.risk.CVaR(tail=0.3, weight=0.5)
pytestmark = pytest.mark.filterwarnings("ignore:The inner bound interp", "ignore:The risk measure")


def interpolated(policy, points):
    """Without the policy's exact value, which `ms.inner_bound` would take on a small tree."""
    source = trained(policy)
    return (
        source.definition.sign
        * source.model.units.cost
        * inner_bound(resumed_setup(source, 0), points)
    )


def assert_encloses(spec):
    if (value := spec.value()) is None:
        return
    noise = 1e-6 * (1 + abs(value))
    early = ms.train(spec.model(), "sddp", iterations=1)
    assert spec.sign * (interpolated(early, 1) - value) >= -noise
    policy = ms.train(spec.model(), "sddp")
    assert spec.sign * (interpolated(policy, 2) - value) >= -noise
    assert (policy.bound, interpolated(policy, 100)) == pytest.approx(
        (value, value), abs=100 * noise
    )


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_the_bounds_enclose_the_optimum_and_meet(seed, markov, slack):
    assert_encloses(RandomModel(seed, quadratic=False, markov=markov, risky=True, slack=slack))


@pytest.mark.slow
@settings(max_examples=60)
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.booleans())
def test_they_do_so_on_many_models(seed, quadratic, markov, slack):
    assert_encloses(RandomModel(seed, quadratic=quadratic, markov=markov, risky=True, slack=slack))


def reservoirs(stages=14, count=1, *, graph=None, persistence=0.0, final=0.0, **settings):
    model = ms.Model(graph or stages, risk=CVAR, **settings)
    for stage in model.stages:
        least = final * (stage.t == stages - 1)
        stored = stage.state("stored", count, lower=least, upper=10 + np.arange(count), initial=5)
        used, fuel = stage.variable("used", count, lower=0), stage.variable("fuel", lower=0)
        inflow = stage.random("noise", [0, 2, 6] if stage.t else [2])
        if persistence:
            wetness = stage.state("wetness", initial=1)
            stage.constrain(wetness.outgoing == persistence * wetness.incoming + inflow / 2)
            inflow = wetness.outgoing
        stage.constrain(stored.outgoing <= stored.incoming + inflow - used)
        stage.constrain(used.sum() + fuel >= 3 * count)
        stage.maximize(100 - (1 + stage.t % 4) * fuel)
    return model


def test_a_risk_averse_run_stops_on_its_proven_gap_and_keeps_it(tmp_path):
    policy = ms.train(reservoirs(), gap=0.001, out=tmp_path)
    inner = policy.details["inner_bound"]
    assert (policy.status, policy.objective) == ("gap", None)
    assert policy.gap == pytest.approx(1 - inner / policy.bound, abs=1e-7) and policy.gap <= 0.001
    assert "the inner bound" in repr(policy) and ms.load(tmp_path).gap == policy.gap
    resumed = ms.train(reservoirs(), out=tmp_path, resume=True, iterations=1)
    assert inner <= ms.inner_bound(resumed, 30) <= resumed.bound + 1e-6


def test_a_default_run_whose_inner_bound_proves_the_target_says_so():
    policy = ms.train(reservoirs())
    assert policy.status == "gap" and policy.gap <= 0.005


@pytest.mark.parametrize("change", [{"persistence": 0.5}, {"final": 4}, {"count": 12}])
def test_a_few_points_give_a_finite_bound(change):
    """That takes derived ranges, corners moved inside the feasible set, and rays."""
    policy = ms.train(reservoirs(**change), iterations=8)
    assert 0.3 * policy.bound < ms.inner_bound(policy, 2) <= policy.bound


def test_many_states_are_said_to_make_it_loose():
    policy = ms.train(reservoirs(count=12), iterations=2)
    with pytest.warns(ms.ModelWarning, match="interpolates 12 states from 1 points"):
        ms.inner_bound(policy, 1)


def test_what_has_no_inner_bound_is_refused_by_name():
    endless = ms.train(reservoirs(graph=ms.Graph.cyclic(2), discount=0.5), iterations=1)
    with pytest.raises(ms.InputError, match="needs a finite horizon"):
        ms.inner_bound(endless)
    relaxed = ms.train(reservoirs(3, persistence=0.5), "dasc", iterations=1, penalty=1)
    with pytest.raises(ms.InputError, match="penalty relaxed the model"):
        ms.inner_bound(relaxed)
