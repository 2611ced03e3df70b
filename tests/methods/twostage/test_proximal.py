"""Chance and buffered constraints through `train`, against exact and independent answers."""

import numpy as np
import pytest
from scipy import optimize, sparse, stats
from support.chance import cheapest_cover

import msplan as ms


def two_stages(**settings):
    model = ms.Model(2, **settings)
    return model, *model.stages


def capacity(demands, probabilities=None, reliability=0.9, **bounds):
    model, first, second = two_stages()
    shape = np.shape(demands)[1:]
    first.minimize(first.state("x", shape, **bounds).outgoing.sum())
    demand = second.random("demand", demands, probabilities)
    second.chance(second.state("x", shape).incoming >= demand, probability=reliability, name="met")
    return model


def normal(count, *shape, seed=0):
    return np.random.default_rng(seed).normal(size=(count, *shape))


@pytest.mark.parametrize("start", [None, -1e9, 1e9])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_one_row_gives_the_quantile_from_any_start_in_any_units(start, unit):
    demands = unit * (10 + normal(200))
    policy = ms.train(capacity(demands, start=start))
    assert (policy.method, policy.status, policy.bound) == ("proximal", "local", None)
    assert policy.objective == pytest.approx(np.sort(demands)[179], rel=1e-7)
    assert (policy.first_stage["x"] >= demands).mean() == 0.9
    assert policy.details["probability"] == {"met": 0.9}


@pytest.mark.parametrize("variety", ["plain", "badly scaled", "unequal", "whole numbers"])
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_joint_linear_rows_come_near_the_mixed_integer_optimum(variety, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.random((5, 7)) * (rng.random((5, 7)) < 0.5) + np.eye(5, 7)
    cost = rng.uniform(1, 3, 7)
    demands = 10 + rng.normal(size=(120, 1)) + rng.normal(size=(120, 5)) * rng.uniform(0.5, 3, 5)
    demands = demands.round() if variety == "whole numbers" else demands
    chances = rng.dirichlet(np.ones(120)) if variety == "unequal" else np.full(120, 1 / 120)
    units = 10 ** rng.uniform(-5, 5, 12) if variety == "badly scaled" else np.ones(12)
    model, first, second = two_stages()
    first.minimize(cost / units[:7] @ first.state("x", 7, lower=0).outgoing)
    supply = matrix / units[:7] * units[7:, None] @ second.state("x", 7).incoming
    second.chance(supply >= second.random("d", demands * units[7:], chances), probability=0.9)
    policy = ms.train(model)
    exact = cheapest_cover(cost, matrix, demands, chances, 0.9, 0, np.inf)
    assert exact - 1e-5 <= policy.objective <= 1.01 * exact
    supplied = matrix @ (policy.first_stage["x"] / units[:7])
    assert chances @ (supplied >= demands).all(axis=1) >= 0.9 - 1e-12


def test_a_row_that_can_only_just_be_met_does_not_stop_the_others():
    demands = [[10, 3], [10, 5], [10, 7], [12, 1]]
    policy = ms.train(capacity(demands, [0.5, 0.3, 0.1, 0.1], 0.8, lower=0, upper=[10, 100]))
    assert policy.first_stage["x"] == pytest.approx([10, 5])


def test_a_buffered_portfolio_agrees_with_its_linear_program():
    risks = np.linspace(0, 0.3, 6)
    returns = 0.01 + risks * (0.3 + 0.4 * normal(400, 1) + 0.9 * normal(400, 6, seed=1))
    model, first, second = two_stages()
    first.constrain(first.state("x", 6, lower=0).outgoing.sum() == 1)
    gain = second.random("returns", returns) @ second.state("x", 6).incoming
    second.maximize(gain)
    second.buffered(-0.05 - gain, probability=0.1)
    tail = sparse.hstack([-returns, -np.ones((400, 1)), -sparse.eye_array(400)])
    exact = optimize.linprog(
        np.r_[-returns.mean(axis=0), np.zeros(401)],
        sparse.vstack([tail, np.r_[np.zeros(6), 1, np.full(400, 1 / 40)][None]]),
        np.r_[np.full(400, 0.05), 0],
        [np.arange(407) < 6],
        [1],
        [(0, None)] * 6 + [(None, None)] + [(0, None)] * 400,
    )
    assert ms.train(model).objective == pytest.approx(-exact.fun, rel=1e-6)


def test_several_constraints_of_every_kind_with_a_cost_in_both_stages():
    z = 3 + normal(200, 3)
    model, first, second = two_stages(discount=0.5, risk=ms.risk.CVaR(tail=0.5))
    x, spare = first.state("x", 4, lower=0.1).outgoing, first.variable("spare")
    first.constrain(spare == 1000 * x[1] + first.state("old", initial=2.0).incoming)
    first.constrain(x[0] * x[3] >= 60)
    first.minimize(x[0] + spare / 1000 + x[2] + x[3] ** 2 / 100)
    x, seen = second.state("x", 4).incoming, second.random("z", z)
    second.chance(ms.log(x[0]) + 2 >= seen[0], probability=0.9, name="a")
    second.buffered(seen[1] - x[1], probability=0.1, name="b")
    second.constrain(x[2] ** 2 >= seen[2])
    second.minimize(ms.maximum(seen[2] - x[2], 0))
    policy = ms.train(model)
    first_x = max(np.exp(np.sort(z[:, 0])[179] - 2), 72 ** (1 / 3))
    expected = np.array(
        [first_x, np.sort(z[:, 1])[180:].mean(), z[:, 2].max() ** 0.5, 60 / first_x]
    )
    assert policy.first_stage["x"] == pytest.approx(expected, rel=1e-6)
    later = np.sort(np.maximum(z[:, 2] - expected[2], 0))[100:].mean()
    cost = expected[:3].sum() + 0.002 + expected[3] ** 2 / 100 + later / 2
    assert policy.objective == pytest.approx(cost, rel=1e-7)


@pytest.mark.slow
def test_an_ill_conditioned_quadratic_cost_agrees_with_slsqp():
    rng = np.random.default_rng(0)
    factor, loads = rng.normal(size=(6, 6)) * np.logspace(0, 2, 6), 1 + 0.3 * normal(100, 6)
    model, first, second = two_stages()
    first.minimize(ms.sum_squares(factor @ (first.state("x", 6).outgoing - 1)))
    second.chance(
        second.random("load", loads) @ second.state("x", 6).incoming <= 3, probability=0.9
    )
    policy = ms.train(model)
    kept = loads[loads @ policy.first_stage["x"] <= 3]
    exact = optimize.minimize(
        lambda x: (factor @ (x - 1)) @ (factor @ (x - 1)) / policy.objective,
        np.zeros(6),
        constraints=optimize.LinearConstraint(kept, ub=3),
        tol=1e-13,
    )
    assert (len(kept), exact.fun) == (90, pytest.approx(1, rel=1e-5))


@pytest.mark.slow
def test_a_nonlinear_equality_is_kept_all_along():
    loads = 5 + normal(100)
    model, first, second = two_stages()
    width, height = first.variable("width", lower=0), first.variable("height", lower=0)
    first.constrain(first.state("area").outgoing == width * height)
    first.minimize(width + 4 * height)
    second.chance(second.state("area").incoming >= second.random("load", loads), probability=0.9)
    policy = ms.train(model)
    design = policy.first_stage
    assert policy.objective == pytest.approx(4 * np.sort(loads)[89] ** 0.5)
    assert design["area"] == pytest.approx(design["width"] * design["height"], rel=1e-9)
    first.constrain(width**2 == -1)
    with pytest.raises(ms.InfeasibleError, match="nonlinear equalities"):
        ms.train(model)


def test_a_start_with_no_slope_and_a_kink_in_the_cost_are_both_left():
    model, first, second = two_stages()
    x, y = first.state("x").outgoing, first.variable("y", start=0)
    first.minimize(x**2 + y**2 / 2 - ms.maximum(0, y))
    demands = 9 + normal(100)
    second.chance(second.state("x").incoming ** 2 >= second.random("d", demands), probability=0.8)
    least = np.sort(demands)[79]
    assert ms.train(model).objective == pytest.approx(least - 0.5)


def test_each_second_stage_node_has_its_own_constraint():
    model = ms.Model(ms.Graph.markov([[[1.0]], [[0.25, 0.75]]]))
    first, *seconds = model.stages
    first.minimize(first.state("x").outgoing)
    for second, demands in zip(seconds, ([1, 9], [4, 6]), strict=True):
        x = second.state("x").incoming
        second.chance(x >= second.random("d", demands), probability=0.5, name="met")
        second.minimize(x * second.regime)
    policy = ms.train(model)
    assert policy.objective == pytest.approx(4 + 3)
    assert policy.details["probability"] == {"met": 0.5}


def test_a_target_out_of_reach_gives_the_best_probability():
    demands = 10 + normal(1000, 2)
    model, first, second = two_stages()
    x = first.state("x", 2).outgoing
    first.minimize(x[0])
    first.constrain(ms.sum_squares(x) <= 2 * 10.5**2)
    seen = second.random("d", demands)
    second.chance(second.state("x", 2).incoming >= seen, probability=0.9, name="met")
    with pytest.warns(ms.ModelWarning, match=r"'met' holds with probability 0\.4"):
        policy = ms.train(model)
    angles = np.linspace(0.6, 1, 2000)
    designs = 10.5 * 2**0.5 * np.column_stack([np.cos(angles), np.sin(angles)])
    best = (designs[:, None] >= demands).all(axis=2).mean(axis=1).max()
    assert policy.status == "infeasible"
    assert best - 0.005 <= policy.details["probability"]["met"] <= best + 0.002


def test_first_stages_with_no_point_or_no_floor():
    model = capacity(normal(20), lower=0, upper=5)
    model.stages[0].constrain(model.stages[0].variable("y", lower=1) <= 0, name="tight")
    with pytest.raises(ms.InfeasibleError, match="tight"):
        ms.train(model)
    model = capacity(normal(20))
    model.stages[0].constrain(model.stages[0].variable("y") ** 2 <= -1, name="never")
    with pytest.warns(ms.ModelWarning, match="'never'"):
        assert ms.train(model).status == "infeasible"
    model = capacity(normal(20))
    model.stages[0].state("z")
    model.stages[1].minimize(model.stages[1].state("z").incoming)
    with pytest.raises(ms.UnboundedError, match="z runs away"):
        ms.train(model)


def test_a_small_sample_is_warned_of_and_simulation_shows_the_shortfall():
    model, first, second = two_stages()
    first.minimize(first.state("x", 5).outgoing.sum())
    demand = second.random("d", stats.norm(np.zeros(5)), samples=40)
    second.chance(second.state("x", 5).incoming >= demand, probability=0.99, name="met")
    with pytest.warns(ms.ModelWarning, match="sample of 40 is too small"):
        policy = ms.train(model)
    with pytest.warns(ms.ModelWarning, match="misses its target"):
        low, high = ms.simulate(policy, paths=5000).reliability["met"].interval
    assert low <= stats.norm.cdf(policy.first_stage["x"]).prod() <= high


@pytest.mark.slow
def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path):
    model = capacity(10 + normal(150, 3))
    whole = ms.train(model)
    part = ms.train(model, iterations=12, out=tmp_path / "run")
    assert (part.status, part.iterations) == ("iterations", 12)
    assert part.details["probability"]["met"] >= 0.9
    resumed = ms.train(model, out=tmp_path / "run", resume=True)
    assert (resumed.status, resumed.objective) == ("local", pytest.approx(whole.objective))
    assert resumed.iterations <= whole.iterations + 3


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda first, second: second.variable("recourse", lower=0), "decides 'recourse'"),
        (lambda first, second: first.variable("n", integer=True), "integer"),
        (lambda first, second: first.random("early", [1, 2]), "nothing random"),
        (lambda first, _: first.chance(first.variable("y") <= 1, probability=0.5), "first stage"),
        (lambda _, second: second.constrain(second.random("r", [1, 2]) == 1), "equality"),
    ],
)
def test_models_that_do_not_fit_are_refused_with_the_reason(spoil, words):
    model = capacity(normal(20))
    spoil(*model.stages)
    with pytest.raises(ms.InputError, match=words):
        ms.train(model)


def either_of_two(needs):
    model = ms.Model(2)
    design, test = model.stages
    design.minimize([1, 1.3] @ design.state("x", 2, lower=0).outgoing)
    spare = test.state("x", 2).incoming - test.random("need", needs)
    test.chance(spare.max() >= 0, probability=0.95)
    return model


def test_on_few_outcomes_a_poor_local_design_is_left():
    needs = np.random.default_rng(0).lognormal(1, 0.5, (200, 2))
    best = min(np.sort(needs, axis=0)[189] * [1, 1.3])
    assert ms.train(either_of_two(needs), models=1).objective > 1.2 * best
    assert ms.train(either_of_two(needs)).objective == pytest.approx(best, rel=1e-6)


def test_iterations_alone_are_all_run():
    policy = ms.train(either_of_two([[1, 2], [2, 2]]), iterations=200)
    assert (policy.status, policy.iterations) == ("iterations", 200)
    assert (policy.objective, policy.log.sample_size[0]) == (pytest.approx(2), 2)
