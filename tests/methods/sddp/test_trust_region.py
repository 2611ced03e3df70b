"""Stabilised two-stage linear models, against their extensive forms. The data is made up."""

import numpy as np
import pytest

import msplan as ms
from msplan.methods.sddp import trust_region

pytestmark = pytest.mark.filterwarnings("ignore::msplan.ModelWarning")


def depots(outcomes=20, *, may_fall_short=True, budget=400.0, growth=1.0, **settings):
    """Stock is placed at eight depots, and shipped once demand is known."""
    rng, count = np.random.default_rng(0), 8
    distance, price = rng.uniform(0, 2, (count, count)), rng.uniform(0.5, 1, count)
    demands = growth * rng.lognormal(2, 0.6, (outcomes, count))
    model = ms.Model(2, discount=0.9, **settings)
    first, second = model.stages
    stock = first.state("stock", count, lower=0).outgoing
    first.constrain(stock.sum() <= first.random("budget", [budget]), name="budget")
    first.minimize(price @ stock + 3)
    shipped = second.variable("shipped", (count, count), lower=0)
    short = second.variable("short", count, lower=0, upper=np.inf if may_fall_short else 0)
    second.constrain(shipped.sum(axis=1) <= second.state("stock", count, lower=0).incoming)
    second.constrain(shipped.sum(axis=0) + short >= second.random("demand", demands))
    second.minimize((distance * shipped).sum() + 5 * short.sum())
    return model


def regression(count=10, outcomes=60, *, limit=np.inf, **settings):
    """A fit by least absolute deviations. With no `limit`, the first cuts leave it unbounded."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(outcomes, count))
    targets = inputs @ rng.normal(size=count) + rng.normal(size=outcomes)
    model = ms.Model(2, **settings)
    first, second = model.stages
    weights = first.state("weights", count, lower=-limit, upper=limit).outgoing
    first.minimize((0.01 if limit == np.inf else 0) * weights.sum())
    row = second.random("row", np.column_stack([inputs, targets]))
    error = row[:count] @ second.state("weights", count).incoming - row[count]
    second.minimize(ms.maximum(error, -error))
    return model


def assembly(count=20, outcomes=40):
    """Parts are bought, and then put together into products. The profit has sharp ridges."""
    rng = np.random.default_rng(0)
    price = rng.lognormal(0, 1, count)
    needs = (rng.random((count, count)) < 0.15) * rng.integers(1, 5, (count, count))
    demands = rng.lognormal(0, 0.6, (outcomes, count)) * rng.lognormal(2, 1, count)
    model = ms.Model(2, risk=ms.risk.CVaR(tail=0.2))
    first, second = model.stages
    first.minimize(price @ first.state("parts", count, lower=0, upper=1e4).outgoing)
    sold = second.variable("sold", count, lower=0)
    second.constrain(sold <= second.random("demand", demands))
    second.constrain(needs @ sold <= second.state("parts", count, lower=0).incoming)
    second.minimize(-1.6 * price @ needs @ sold)
    return model


def spent(policy, **how):
    return ms.simulate(policy, exact=True, **how).mean


@pytest.mark.parametrize(
    "build",
    [
        depots,
        lambda: depots(may_fall_short=False),
        lambda: depots(risk=ms.risk.CVaR(tail=0.2, weight=0.5)),
        regression,
        lambda: regression(5, 120, risk=ms.risk.CVaR(tail=0.3)),
    ],
    ids=["plain", "feasibility cuts", "CVaR", "unbounded", "unbounded under CVaR"],
)
def test_the_optimum_is_reached_and_no_bound_passes_it(build):
    optimum = ms.train(build(), "extensive").objective
    policy = ms.train(build(), "sddp")
    assert policy.status == "optimal"
    assert (policy.bound, policy.objective) == pytest.approx((optimum, optimum), rel=1e-7)
    assert policy.log.bound.max() <= optimum * (1 + 1e-9)


def test_it_needs_fewer_iterations_than_the_textbook_method():
    ours, textbook = (
        ms.train(regression(15, limit=100), "sddp", gap=0.01, multi_cut=False, textbook=is_textbook)
        for is_textbook in (False, True)
    )
    assert ours.status == textbook.status == "gap"
    assert ours.iterations < 0.6 * textbook.iterations


@pytest.mark.slow
def test_the_box_does_not_collapse_at_a_kink(monkeypatch):
    def gap():
        return ms.train(assembly(), "sddp", iterations=130, multi_cut=False).gap

    guarded = gap()
    monkeypatch.setattr(trust_region, "_LEAST_REDUCTION", 0.0)
    assert gap() > 10 * guarded


@pytest.mark.slow
def test_a_run_whose_bound_stays_at_zero_while_its_policy_improves_has_not_stalled():
    policy = ms.train(regression(70, 150, limit=100), "sddp", gap=0.9, multi_cut=False)
    assert policy.log.bound[105] == 0 and policy.status == "gap"


@pytest.fixture(scope="module")
def early():
    """Stopped where the minimum of the cuts is far worse than the incumbent."""
    return ms.train(depots(budget=70), "sddp", iterations=12, multi_cut=False)


def test_the_policy_is_the_best_first_stage_met(early):
    by_cuts = spent(early, state={})
    assert spent(early) == pytest.approx(early.objective, rel=1e-9)
    assert early.objective < 0.99 * by_cuts


def test_the_first_stage_keeps_its_duals_and_answers_other_data(early):
    usual = early.decide(0, duals=True)
    assert usual["stock"] == pytest.approx(early.first_stage["stock"])
    assert usual["budget.dual"] < 0
    assert early.decide(0, outcome={"budget": 10})["stock"].sum() == pytest.approx(10)


def test_another_model_gets_the_incumbent_only_if_its_first_stage_is_the_same(early):
    def stock(model):
        table = ms.simulate(early, 1, model=model).table
        return table[(table.t == 0) & (table.name == "stock")].value.to_numpy()

    assert stock(depots(budget=70, growth=1.2)) == pytest.approx(early.first_stage["stock"])
    assert stock(depots(budget=10)).sum() == pytest.approx(10)


def test_a_resumed_run_keeps_its_incumbent_and_its_box(early, tmp_path):
    settings = {"multi_cut": False, "out": tmp_path / "run"}
    ms.train(depots(budget=70), "sddp", iterations=9, **settings)
    ms.train(depots(budget=70), "sddp", iterations=3, resume=True, **settings)
    resumed = ms.load(tmp_path / "run")
    assert resumed.log.bound.to_numpy() == pytest.approx(early.log.bound.to_numpy())
    assert resumed.first_stage["stock"] == pytest.approx(early.first_stage["stock"])


def test_further_forward_paths_try_other_boxes():
    one, four = (
        ms.train(regression(limit=100), "sddp", gap=0.01, multi_cut=False, forward_paths=paths)
        for paths in (1, 4)
    )
    assert four.iterations < 0.7 * one.iterations


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_workers():
    one, two = (
        ms.train(depots(), "sddp", iterations=8, forward_paths=2, workers=workers)
        for workers in (1, 2)
    )
    assert (one.bound, one.objective) == (two.bound, two.objective)
    assert np.array_equal(one.first_stage["stock"], two.first_stage["stock"])
