"""Runs as each format saved them. Every release must open them, so never save them anew."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.saved_runs import assert_same, lattice, trading

import msplan as ms
from msplan.model.model import define
from msplan.runs.difference import model_difference
from msplan.runs.folder import load_run, save_run

FIXTURES = Path(__file__).parents[1] / "fixtures"
every_format = pytest.mark.parametrize("version", [f"run-format-{n}" for n in (1, 2, 3)])


def with_cuts():
    graph = ms.Graph.markov([[[1]], [[0.4, 0.6]], [[0.5, 0.5], [0.1, 0.9]]])
    model = ms.Model(graph, discount=0.95)
    hours = pd.period_range("2030-01-01", periods=2, freq="h")
    for stage in model.stages:
        stock = stage.state("stock", hours, initial=1, lower=0, upper=8)
        order = stage.variable("order", hours, lower=0)
        demand = stage.random("demand", [[1, 2], [3, 1 + 3 * stage.regime]], [0.25, 0.75])
        stage.constrain(stock.outgoing == stock.incoming + order - demand, "balance")
        stage.maximize(30 - ms.sum_squares(order) - 0.1 * ms.sum_squares(stock.incoming))
    return model


def two_stage():
    model = ms.Model(2)
    plan, react = model.stages
    size = plan.state("size", lower=1, upper=10, start=9).outgoing
    plan.minimize(2 * ms.sqrt(size))
    short = react.variable("short", lower=0)
    react.constrain(short >= react.random("demand", [2, 5, 7]) - react.state("size").incoming)
    react.minimize(short**2)
    return model


@every_format
@pytest.mark.parametrize(
    ("name", "build", "method", "mean"),
    [("cuts", with_cuts, "dasc", 56.4821049), ("two-stage", two_stage, "sampled-sqp", 5.58241756)],
)
def test_it_opens_simulates_and_resumes(tmp_path, version, name, build, method, mean):
    folder = shutil.copytree(FIXTURES / version / name, tmp_path / "run")
    policy = ms.load(folder)
    assert (policy.method, policy.iterations) == (method, 2)
    assert ms.simulate(policy, exact=True).mean == pytest.approx(mean, rel=1e-6)
    resumed = ms.train(build(), out=folder, resume=True)
    assert resumed.iterations > 2 and resumed.log.seconds[:2].equals(policy.log.seconds)
    best = ms.train(build(), "extensive").objective
    assert ms.simulate(ms.load(folder), exact=True).mean == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("name", ["cuts", "two-stage", "every-part"])
def test_nothing_is_lost_when_it_is_saved_in_the_present_format(tmp_path, name):
    run = load_run(FIXTURES / "run-format-1" / name)
    save_run(run, tmp_path)
    assert_same(run, load_run(tmp_path))


@every_format
def test_the_rarer_parts_of_the_format_keep_their_meaning(version):
    run = load_run(FIXTURES / version / "every-part")
    stage, future = run.definition.stages[1], run.result.costs_to_go[0]
    assert (run.definition.sign, run.definition.bound) == (-1, -1000)
    assert stage.risk == ms.risk.CVaR(tail=0.5)
    assert stage.draw(np.random.default_rng(0), 9000)[:, 2].mean() == pytest.approx(5, abs=0.05)
    assert (stage.limits[0].side, stage.reliabilities[0].probability) == ("upper", 0.9)
    assert (stage.observations[0].through, stage.integer.sum()) == ("inflow", 1)
    assert (future.parts, future.bits.tolist(), future.lower_bound) == (2, [[1, 0, 3]], -np.inf)
    assert (future.cuts.count, future.feasibility) == (5, [4])
    assert (run.result.interval, run.result.details["step"]) == ((2, 3), np.inf)


def test_what_format_2_added_keeps_its_meaning():
    model = load_run(FIXTURES / "run-format-2" / "every-part").definition
    assert model.stage_label(1) == pd.Timestamp("2030-04-01", tz="Europe/Oslo")
    assert (model.currency, model.unit_names) == ("EUR", {"units": "turbines"})
    model = load_run(FIXTURES / "run-format-2" / "autoregression").definition
    noise = model.stages[1].draw(np.random.default_rng(0), 9000)
    assert (noise.mean(), np.log(noise).std()) == pytest.approx((1, 0.3), abs=0.01)
    model = load_run(FIXTURES / "run-format-2" / "lattice").definition
    assert model_difference(model, define(lattice())) is None
    assert model.graph.nodes[-1].data.to_dict() == {"price": 9}


@pytest.mark.parametrize("name", ["prices", "beliefs"])
def test_saddle_cuts_open_and_resume(tmp_path, name):
    folder, model = (
        shutil.copytree(FIXTURES / "run-format-3" / name, tmp_path / "run"),
        trading(hidden=name == "beliefs"),
    )
    policy, best = ms.load(folder), ms.train(model).bound
    assert (
        policy.iterations == 2
        and ms.simulate(policy, exact=True).mean <= best + 1e-9 < policy.bound
    )
    assert ms.train(model, out=folder, resume=True).bound == pytest.approx(best)


def test_what_format_3_added_keeps_its_meaning():
    model = load_run(FIXTURES / "run-format-3" / "beliefs").definition
    assert model.graph.hidden and model.discounts.tolist() == [0.9, 0.9, 0.8, 0.8, 1, 1]
    model = load_run(FIXTURES / "run-format-3" / "every-part").definition
    assert model.first_stage_risk == ms.risk.Wasserstein(radius=2)
