import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support.random_models import RandomModel

import msplan as ms

seeds = st.integers(0, 2**31)


def assert_meets_the_tree(spec, method, **options):
    value = spec.value()
    assume(value is not None)
    policy = ms.train(spec.model(), method, **options)
    slack = 1e-6 * max(abs(value), 1)
    bounds = spec.sign * policy.log.bound
    assert (bounds <= spec.sign * value + slack).all()
    assert policy.bound == pytest.approx(value, abs=slack)
    assert policy.objective == pytest.approx(value, abs=slack)


@settings(max_examples=20)
@given(seeds, st.booleans(), st.booleans(), st.booleans())
def test_linear_models_meet_the_tree(seed, markov, risky, multi_cut):
    spec = RandomModel(seed, quadratic=False, markov=markov, risky=risky)
    assert_meets_the_tree(spec, "sddp", multi_cut=multi_cut)


@pytest.mark.parametrize("method", [pytest.param("sddp", marks=pytest.mark.slow), "dasc"])
@settings(max_examples=15)
@given(seeds, st.booleans(), st.booleans(), st.booleans())
def test_quadratic_models_meet_the_tree(method, seed, markov, risky, multi_cut):
    spec = RandomModel(seed, quadratic=True, markov=markov, risky=risky)
    assert_meets_the_tree(spec, method, multi_cut=multi_cut)


@pytest.mark.parametrize("method", ["sddp", "dasc"])
@pytest.mark.parametrize("multi_cut", [False, True])
@pytest.mark.slow
@settings(max_examples=25)
@given(seeds, st.booleans())
def test_markov_models_with_cvar_meet_the_tree(method, multi_cut, seed, quadratic):
    spec = RandomModel(seed, quadratic=quadratic, markov=True, risky=True)
    assert_meets_the_tree(spec, method, multi_cut=multi_cut)


@settings(max_examples=15)
@given(seeds, st.booleans(), st.booleans())
def test_the_extensive_method_meets_the_tree(seed, quadratic, risky):
    spec = RandomModel(seed, quadratic=quadratic, markov=True, risky=risky)
    assert_meets_the_tree(spec, "extensive")


@settings(max_examples=25)
@given(seeds, st.booleans())
def test_incomplete_recourse_is_solved_or_shown_infeasible(seed, markov):
    spec = RandomModel(seed, quadratic=False, markov=markov, slack=False)
    if spec.value() is None:
        with pytest.raises(ms.InfeasibleError, match="in conflict"):
            ms.train(spec.model())
    else:
        assert_meets_the_tree(spec, "sddp")


@settings(max_examples=15)
@given(seeds, st.booleans(), st.sampled_from(["matrix", "scalar"]))
def test_quadratic_cuts_lie_below_the_cost_to_go(seed, risky, curvature):
    spec = RandomModel(seed, quadratic=True, markov=True, risky=risky)
    assume(spec.value() is not None)
    policy = ms.train(spec.model(), "dasc", iterations=6, curvature=curvature)
    rng = np.random.default_rng(seed)
    for t in range(len(spec.nodes) - 1):
        for state in rng.uniform(-3, 3, size=(3, spec.states)):
            regime = int(rng.integers(len(spec.nodes[t])))
            true = spec.sign * spec.value(t, regime, state)
            cut = spec.sign * policy.cost_to_go(t, {"x": state}, regime=regime)
            assert cut <= true + 1e-6 * max(abs(true), 1)
