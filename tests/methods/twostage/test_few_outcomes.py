"""Small nonconvex recourse: the slopes on a state's bound, and what `auto` does."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import msplan as ms
from msplan.lowering.model import LoweredModel
from msplan.methods.registry import choose
from msplan.methods.twostage.common.oracle import Oracle
from msplan.model.model import define
from msplan.parallel.executor import SerialExecutor

MODELS = runpy.run_path(str(Path(__file__).parents[3] / "scripts/benchmarks/nonconvex_models.py"))
pooling, reactor = MODELS["pooling"], MODELS["reactor"]


def test_the_slope_on_a_bound_is_that_just_inside():
    oracle = Oracle(LoweredModel(define(pooling(2))), SerialExecutor())
    inside, edge = (oracle.evaluate(np.array([x, 91, 91]), oracle.every) for x in (1e-3, 0))
    assert edge.gradients[:, 0] == pytest.approx((inside.values - edge.values) / 1e-3, rel=1e-4)


@pytest.mark.parametrize(
    ("build", "value", "name", "plan"),
    [
        (pooling, -316.7374, "feed", [0, 91.114, 91.114]),
        (reactor, 5330.063, "size", [5.0478, 5.7465]),
    ],
)
def test_default_options_solve_few_outcomes_whole(build, value, name, plan):
    policy = ms.train(build())
    assert (policy.method, policy.status) == ("extensive", "local")
    assert policy.objective == pytest.approx(value, rel=2e-7)
    assert policy.first_stage[name] == pytest.approx(plan, abs=1e-3)


def test_auto_weighs_the_outcomes_the_kinks_and_what_was_asked():
    def picked(model, iterates=False, **given):
        return choose(LoweredModel(define(model)), given, iterates=iterates)[0]

    kinked = pooling()
    extra = kinked.stages[1].variable("extra", 2, lower=0, upper=1)
    kinked.stages[1].constrain(extra[0] * ms.minimum(extra[1], 0.5) == 0.1)
    assert picked(pooling(), iterates=True) == picked(pooling(), epsilon=1) == "filter-sqp"
    assert picked(pooling(1000)) == picked(kinked) == "sampled-sqp"
    assert picked(pooling(), sample_size=5) == "sampled-sqp"


@pytest.mark.slow
@pytest.mark.parametrize(("method", "outcomes"), [("sampled-sqp", 20), ("robust-sqp", 4)])
def test_decomposition_reaches_an_optimum_on_a_states_bound(method, outcomes):
    policy, referee = (ms.train(pooling(outcomes), name) for name in (method, "extensive"))
    assert policy.status == "local"
    assert policy.objective == pytest.approx(referee.objective, rel=1e-6)


def test_a_few_iterations_give_a_plan_with_its_value():
    policy = ms.train(pooling(2), iterations=1)
    assert policy.method == "filter-sqp"
    assert policy.log.objective[0] != pytest.approx(policy.objective, rel=1e-4)
    assert policy.objective == pytest.approx(ms.simulate(policy, exact=True).mean, rel=1e-6)
