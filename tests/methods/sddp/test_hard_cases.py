"""Valid models on which a plain cutting method goes wrong, against values worked out by hand."""

import numpy as np
import pytest

import msplan as ms


@pytest.mark.parametrize("multi_cut", [False, True])
def test_the_users_bound_limits_the_mean_and_not_each_outcome(multi_cut):
    model = ms.Model(ms.Graph.cyclic(1), discount=0.5, bound=0)
    (stage,) = model.stages
    x = stage.state("x", initial=0)
    stage.constrain(x.outgoing == 0)
    stage.minimize(x.incoming + stage.random("cost", [-10, 12]))
    assert ms.train(model, iterations=40, multi_cut=multi_cut).bound == pytest.approx(2)


def test_a_tiny_cost_that_runs_without_limit_gives_no_floor():
    model = ms.Model(2)
    first, second = model.stages
    first.constrain(first.state("x").outgoing == 1000)
    spent = second.variable("spent")
    second.constrain(spent >= 1 - 1e-3 * second.state("x").incoming)
    second.minimize(1e-7 * (spent - 1))
    assert ms.train(model).log.bound.max() == pytest.approx(-1e-7, rel=1e-6)


@pytest.mark.parametrize(
    ("utility", "least", "value"),
    [
        (lambda x, w: w * ms.log(x), 0, 2 * np.log(2) - 2),
        (lambda x, w: ms.log(x - w), 0, np.log((1 + 5**0.5) / 2) / 2 - (5 + 5**0.5) / 2),
        (lambda x, w: -w / x, 0, -2 * 2**0.5),
        (lambda x, w: -ms.exp(w - x), -1000, -1 - np.log(np.exp([1, 3]).mean())),
    ],
)
def test_a_first_trial_at_which_the_next_stage_has_no_finite_value(utility, least, value):
    model = ms.Model(2)
    save, spend = model.stages
    save.maximize(-save.state("x", lower=least).outgoing)
    spend.maximize(utility(spend.state("x").incoming, spend.random("w", [1, 3])))
    assert ms.train(model, "sddp").bound == pytest.approx(value)


def test_wealth_is_not_run_down_to_nothing_under_a_logarithm():
    model = ms.Model(3)
    for stage in model.stages:
        wealth, eaten = stage.state("wealth", lower=0, initial=12), stage.variable("c", lower=0)
        stage.constrain(wealth.outgoing <= wealth.incoming - eaten)
        stage.maximize(ms.log(eaten))
    assert ms.train(model, gap=1e-5).bound == pytest.approx(3 * np.log(4), rel=1e-5)


def even(stages, integer):
    model = ms.Model(stages)
    first, *middle, last = model.stages
    bounds = {"lower": 0, "upper": 7, "integer": integer}
    first.minimize(abs(first.state("x", **bounds).outgoing - 4.9))
    for stage in middle:
        x = stage.state("x", **bounds)
        stage.constrain(x.outgoing == x.incoming)
    last.constrain(2 * last.variable("pairs", integer=True) == last.state("x").incoming)
    return model


@pytest.mark.parametrize("stages", [2, 3])
def test_integer_states_are_kept_from_what_only_integers_forbid(stages):
    policy = ms.train(even(stages, integer=True))
    assert (policy.bound, policy.objective) == pytest.approx((0.9, 0.9))


def test_a_state_between_feasible_ones_is_no_proof_that_the_model_is_infeasible():
    with pytest.raises(ms.ModelError, match="may well be feasible"):
        ms.train(even(2, integer=False), "sddp")


def test_a_continuous_state_must_cover_whole_units():
    def model(most):
        stocked = ms.Model(2)
        buy, ship = stocked.stages
        buy.minimize(buy.state("x", lower=0, upper=most).outgoing)
        shipped = ship.variable("shipped", lower=ship.random("demand", [1.5, 2.5]), integer=True)
        ship.constrain(shipped <= ship.state("x").incoming)
        return stocked

    assert ms.train(model(7), "sddp").bound == pytest.approx(3)
    with pytest.raises(ms.InfeasibleError):
        ms.train(model(2.8), "sddp")


@pytest.mark.parametrize(("risk", "share"), [(None, 0.002), (ms.risk.CVaR(tail=0.01), 0.2)])
def test_training_does_not_stop_before_it_has_met_a_rare_disaster(risk, share):
    model = ms.Model(12, risk=risk)
    for stage in model.stages:
        flood = stage.state("flood", lower=0, upper=10, initial=0)
        rain = stage.random("rain", [0, 1, 2, 10], [0.5, 0.3, 0.198, 0.002])
        stage.constrain(flood.outgoing == rain)
        stage.minimize(1 + 1000 * ms.maximum(flood.incoming - 5, 0))
    value = 0.002 * 5000 + 10 * share * 5000 + 12
    policy = ms.train(model)
    assert policy.bound == pytest.approx(value, rel=1e-3)


@pytest.mark.slow
def test_early_paths_of_huge_cost_do_not_excuse_a_gap():
    model = ms.Model(3)
    for stage in model.stages:
        wealth, eaten = stage.state("x", lower=0, upper=3, initial=1), stage.variable("c", lower=0)
        growth = stage.random("growth", [0.9, 1.2]) if stage.t else 1
        stage.constrain(wealth.outgoing == growth * wealth.incoming - eaten)
        stage.minimize(1e6 / eaten)
    factor = 1.0  # The value is factor / wealth.
    for _ in range(2):
        factor = (1 + (factor * np.mean([1 / 0.9, 1 / 1.2])) ** 0.5) ** 2
    policy = ms.train(model)
    assert (policy.bound, policy.objective) == pytest.approx([1e6 * factor] * 2, rel=1e-6)
