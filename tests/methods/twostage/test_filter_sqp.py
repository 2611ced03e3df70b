import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import sqp_models

import msplan as ms
from msplan.lowering.model import LoweredModel
from msplan.methods.twostage.filter_sqp.curvature import HessianBlocks
from msplan.methods.twostage.filter_sqp.form import BlockForm
from msplan.model.model import define

liu_ma = runpy.run_path(str(Path(__file__).parents[3] / "cases/liu_ma.py"))["build"]


def form_of(model):
    lowered = LoweredModel(define(model))
    ones = np.ones(sum(block.size for block in lowered.definition.stages[0].variables))
    return BlockForm(lowered, ones, ones)


@given(
    st.sampled_from([sqp_models.curved, sqp_models.regimes, sqp_models.farmer]), st.integers(0, 99)
)
def test_derivatives_match_central_differences(build, seed):
    form, rng = form_of(build()), np.random.default_rng(seed)
    point, step = rng.uniform(0.5, 1.5, len(form.lower)), 1e-6 * rng.normal(size=len(form.lower))
    at, ahead, behind = form.at(point), form.at(point + step), form.at(point - step)
    assert 2 * at.gradient @ step == pytest.approx(ahead.cost - behind.cost, rel=1e-6, abs=1e-12)
    assert 2 * at.jacobian @ step == pytest.approx(ahead.rows - behind.rows, rel=1e-6, abs=1e-12)


def test_the_curvature_has_a_small_block_for_each_scenario():
    few, many = (HessianBlocks(form_of(liu_ma(scenarios=count))) for count in (10, 1000))
    assert (few.entries, many.entries) == (4 + 10 * 4, 4 + 1000 * 4)


@pytest.mark.slow
def test_more_scenarios_take_no_more_iterations_and_match_ipopt():
    few, many = (ms.train(liu_ma(scenarios=count), "filter-sqp") for count in (100, 1000))
    assert many.iterations <= few.iterations + 1
    assert many.details.get("evaluation_solves", 0) < 100  # The start is plainly worse.
    referee = ms.train(liu_ma(scenarios=1000), "extensive")
    assert many.objective == pytest.approx(referee.objective, abs=1e-6)
    assert many.first_stage["x"] == pytest.approx(referee.first_stage["x"], abs=1e-6)


def test_rows_far_from_binding_stay_out_of_the_qp_and_change_nothing():
    near, every = (ms.train(liu_ma(), "filter-sqp", epsilon=epsilon) for epsilon in (0.1, 1e9))
    assert every.log["active_rows"].iloc[-1] == 3 + 9 * 4 > near.log["active_rows"].iloc[-1]
    assert near.log["objective"].to_numpy() == pytest.approx(every.log["objective"].to_numpy())


@pytest.mark.filterwarnings("ignore::msplan.ModelWarning")
@pytest.mark.parametrize(("cost_unit", "unit"), [(1e6, 1), (1e-6, 1), (1, 1e4), (1, 1e-3)])
def test_units_do_not_change_the_solution(cost_unit, unit):
    plain = ms.train(sqp_models.curved(), "filter-sqp")
    scaled = ms.train(sqp_models.curved(cost_unit=cost_unit, unit=unit), "filter-sqp")
    assert scaled.status == "local"
    assert scaled.first_stage["x"] / unit == pytest.approx(plain.first_stage["x"], abs=1e-6)


def test_no_step_climbs_where_every_row_holds():
    model = ms.Model(2)
    plan, sell = model.stages
    plan.maximize(-3 * plan.state("stock", lower=0).outgoing)
    plan.state("price", lower=1, upper=20)
    price = sell.state("price").incoming
    demand = sell.random("market", stats.norm(30, 4), samples=100) - 2 * price
    sell.maximize(price * ms.minimum(sell.state("stock").incoming, demand))
    profits = ms.train(model, "filter-sqp").log["objective"]
    assert profits.diff().min() > -1e-6 and profits.iloc[-1] > 60


def test_very_rare_scenarios_do_not_hold_up_the_verdict():
    rng = np.random.default_rng(0)
    model = ms.Model(2)
    plan, react = model.stages
    x = plan.state("x", 3, lower=0).outgoing
    plan.minimize(x.sum() + ms.sum_squares(x) / 10)
    need = react.random("need", rng.uniform(2, 10, (40, 4)), rng.dirichlet(np.full(40, 0.2)))
    short, spare = (react.variable(name, 4, lower=0) for name in ("short", "spare"))
    made = rng.uniform(0, 1.5, (4, 3)) @ react.state("x", 3).incoming
    react.constrain(made + short - spare == need)
    react.minimize(5 * short.sum() + spare.sum() / 2)
    policy = ms.train(model, "filter-sqp")
    assert policy.status == "optimal"
    assert policy.objective == pytest.approx(ms.train(model, "extensive").objective, rel=1e-7)
