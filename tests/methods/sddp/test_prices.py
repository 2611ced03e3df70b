"""Price states, recognised from the model as written and trained with saddle cuts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.observed_trees import Store, assert_solves

import msplan as ms
from msplan.methods.sddp.safeguards.outer_cuts import OuterCuts
from msplan.policy.policy import trained


def trader(stages=4, *, graph=None, write=None, lower=-np.inf, **settings):
    model = ms.Model(graph or stages, **settings)
    for stage in model.stages:
        x = stage.state("x", lower=0, upper=10, initial=5)
        price = stage.state("price", initial=30, lower=lower)
        sold = stage.variable("sold", lower=-4, upper=4)
        stage.constrain(x.outgoing == x.incoming - sold)
        stage.constrain(price.outgoing == 0.6 * price.incoming + 12 + stage.random("e", [-6, 6]))
        stage.maximize(write(stage, price.outgoing, sold) if write else price.outgoing * sold)
    return model


def with_lags(stages, most=20.0, lower=-np.inf, noise=(-0.5, 0.5)):
    """Lags of mixed signs, under which intervals alone grow exponentially."""
    model = ms.Model(stages)
    for stage in model.stages:
        x, bought = (
            stage.state("x", lower=0, upper=10, initial=5),
            stage.variable("b", upper=most, lower=0),
        )
        now, before = (stage.state(name, initial=30, lower=lower) for name in ("now", "before"))
        forecast = 3 + 1.5 * now.incoming - 0.6 * before.incoming
        stage.constrain(now.outgoing == forecast + stage.random("e", noise))
        stage.constrain([before.outgoing == now.incoming, x.outgoing <= x.incoming + bought - 4])
        stage.minimize(now.outgoing * bought)
    return model


@pytest.fixture(scope="module")
def policy():
    return ms.train(trader())


def test_a_store_against_an_autoregressive_price(policy):
    assert (policy.method, policy.status) == ("sddp", "optimal")
    assert (policy.bound, policy.objective) == pytest.approx((171.432, 171.432))
    assert ms.check(trader()).warnings == []


@pytest.mark.slow
def test_24_stages_reach_the_default_gap_on_the_kernel():
    policy = ms.train(trader(24))
    assert policy.status == "gap" and policy.gap < 0.005
    assert policy.details["solves"].keys() == {"kernel"}


KINDS = st.sampled_from(["additive", "multiplicative"])


@settings(max_examples=6)
@given(st.integers(0, 10**6), KINDS, st.integers(1, 2), st.booleans())
def test_random_stores_match_their_trees(seed, kind, regimes, has_slack):
    assert_solves(Store(seed, kind=kind, regimes=regimes, has_slack=has_slack))


@pytest.mark.slow
@settings(max_examples=60)
@given(st.integers(0, 10**6), KINDS, st.integers(1, 2), st.booleans())
def test_many_random_stores_match_their_trees(seed, kind, regimes, has_slack):
    assert_solves(Store(seed, kind=kind, regimes=regimes, has_slack=has_slack))


def test_values_and_slopes_before_the_last_stage_are_the_closed_form(policy):
    """All that is left is sold, up to 4, at a price whose mean is 0.6 p + 12."""
    state = {"x": 3.0, "price": 30.0}
    assert policy.cost_to_go(2, state) >= 3 * 30 - 1e-9
    table = ms.value_table(policy, "x", levels=[2, 3], stages=2)
    price = table.marginal_value.iloc[0]
    assert table.cost_to_go.tolist() == pytest.approx([2 * price, 3 * price], rel=1e-3)
    assert price == pytest.approx(30, abs=1.5)  # The simulated mean.
    decided = policy.decide(3, state, {"e": 1.0})
    assert (decided["price"], decided["sold"]) == pytest.approx((31, 3))


def test_it_saves_resumes_compares_and_reports(tmp_path, policy):
    early = ms.train(trader(), iterations=2, out=tmp_path / "run")
    assert early.bound > 172 and ms.load(tmp_path / "run").bound == early.bound
    ms.train(trader(), out=tmp_path / "run", resume=True)
    loaded = ms.load(tmp_path / "run")
    state = {"x": [1.0, 7.0], "price": [20.0, 99.0]}
    assert ms.simulate(loaded, exact=True).mean == pytest.approx(171.432)
    policy.save(tmp_path / "copy")
    assert ms.load(tmp_path / "copy").cost_to_go(1, state) == pytest.approx(
        policy.cost_to_go(1, state)
    )

    def sell_at_once(t, state, outcome):
        return {"sold": min(state["x"], 4)}

    both = ms.compare({"cuts": loaded, "rule": sell_at_once}, exact=True)
    assert [one.mean for one in both.simulations.values()] == pytest.approx([171.432, 150])
    assert "cost_to_go" in ms.figures(loaded)
    assert ms.information(loaded, exact=True).evpi > 0


def test_a_price_may_pass_through_a_variable_and_multiply_a_kink():
    def write(stage, price, sold):
        net = stage.variable("net")
        stage.constrain(2 * net == price - 3)
        return 2 * net * sold - 0.02 * price * ms.abs(sold)

    def split(stage, price, sold):
        size = stage.variable("size", upper=4)
        stage.constrain([size >= sold, size >= -sold])
        return (price - 3) * sold - 0.02 * price * size

    policy = ms.train(trader(3, write=write))
    assert policy.bound == pytest.approx(ms.train(trader(3, write=split), "extensive").objective)
    with pytest.raises(ms.InputError, match="shown convex only for the prices"):
        policy.decide(1, {"x": 5, "price": -500}, {"e": 6})


def test_an_endless_horizon_has_the_geometric_value():
    model = ms.Model(ms.Graph.cyclic(1), discount=0.5)
    (stage,) = model.stages
    price, sold = stage.state("price", initial=40), stage.variable("sold", lower=0, upper=2)
    stage.constrain(price.outgoing == 0.5 * price.incoming + stage.random("e", [5, 15]))
    stage.maximize(price.outgoing * sold)
    value = 2 * (20 / (1 - 0.5) + 10 / (1 - 0.25))
    assert value <= ms.train(model, iterations=60).bound <= 1.01 * value


def test_a_fitted_autoregression_serves_as_a_price():
    values = 40 + np.random.default_rng(0).normal(0, 3, 60).cumsum() / 3
    par = ms.scenarios.fit_par(ms.scenarios.History.from_array(values, 1), order=2)
    model = ms.Model(3)
    for stage in model.stages:
        x, sold = stage.state("x", lower=0, initial=5), stage.variable("sold", lower=0, upper=3)
        stage.constrain(x.outgoing == x.incoming - sold)
        stage.maximize(par.add_to(stage, "price", samples=3).sum() * sold)
    policy = ms.train(model)
    assert policy.bound == pytest.approx(ms.train(model, "extensive").objective)
    assert ms.simulate(policy, 200).mean == pytest.approx(policy.bound, rel=0.02)


def test_slopes_stay_limited_under_lags_of_mixed_signs():
    """Intervals alone would reach 1e9. A unit of price adds about 15 over all later stages."""
    slopes = trained(ms.train(with_lags(30), iterations=1)).result.costs_to_go[0].slopes
    assert 10 * 20 < np.abs(slopes).max() < 30 * 20


@pytest.mark.parametrize("lower", [-np.inf, 0])
def test_an_unlimited_purchase_is_named_where_the_range_is_too_wide(lower):
    with pytest.raises(ms.ModelError, match="Give those decisions lower= and upper="):
        ms.train(with_lags(9, np.inf, lower))


@pytest.mark.slow
def test_cuts_at_outer_prices_raise_the_bound_sooner(monkeypatch):
    model = with_lags(12, noise=np.linspace(-1, 1, 9))
    bound = ms.train(model, iterations=100).bound
    monkeypatch.setattr(OuterCuts, "after_cut", lambda *_: None)
    assert bound > ms.train(model, iterations=150).bound


def in_a_row(stage, price, sold):
    stage.constrain(sold <= price)
    return price * sold


def with_integers(stage, price, sold):
    stage.constrain(sold == stage.variable("lots", integer=True))
    return price * sold


@pytest.mark.parametrize(
    ("settings", "options", "told"),
    [
        ({"write": in_a_row}, {}, "may enter only the objective"),
        ({"write": lambda _, price, sold: price**2 * sold}, {}, "must be linear in the price"),
        ({"write": lambda _, price, sold: -price * sold**2}, {}, "only linear or piecewise"),
        ({"write": with_integers}, {"method": "auto"}, "together with integer variables"),
        ({"risk": ms.risk.CVaR(tail=0.5)}, {}, "together with a risk measure"),
        ({}, {"multi_cut": True}, "together with multi_cut"),
        ({}, {"method": "dasc"}, "quadratic cuts are not supported together with price states"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(settings, options, told):
    with pytest.raises(ms.ModelError, match=told):
        ms.train(trader(**settings), **{"method": "sddp"} | options)


def test_cuts_are_not_handed_on_as_plain_ones(policy):
    for call in (
        policy.cuts,
        lambda: trader().end_with(policy, 1),
        lambda: ms.train(trader(), warm_start=policy),
        lambda: ms.value_table(policy, "price"),
    ):
        with pytest.raises(ms.InputError, match=r"not support"):
            call()


def test_a_price_that_breaks_its_own_bound_is_infeasible():
    with pytest.raises(ms.InfeasibleError, match="price >= 20"):
        ms.train(trader(lower=20))
