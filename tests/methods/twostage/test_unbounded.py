"""A model is called unbounded only if its cost keeps falling."""

import numpy as np
import pytest

import msplan as ms
from msplan.lowering.model import LoweredModel
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.common.unbounded import DivergenceTest
from msplan.model.model import define
from msplan.solvers.interface import Status
from msplan.solvers.unbounded_ray import is_unbounded_ray

FREE = np.full(1, -np.inf), np.full(1, np.inf)


@pytest.mark.parametrize(
    ("cost", "is_unbounded"),
    [
        (lambda x: -x, True),
        (lambda x: -np.log(x), True),
        (lambda x: -np.exp(x), True),
        (lambda x: -x if x < 1e19 else np.nan, True),
        (lambda x: -x if x < 1e11 else np.nan, False),
        (lambda x: -x if x < 1e25 else np.inf, False),
        (lambda x: x**-0.1, False),
        (lambda x: x**2 / 1e25 - x, False),
    ],
)
def test_a_ray_is_evidence_only_if_the_gains_do_not_dwindle(cost, is_unbounded):
    far = np.array([1e9])
    assert is_unbounded_ray(lambda x: cost(x[0]), far, far, *FREE) == is_unbounded


@pytest.mark.parametrize(("cost", "is_unbounded"), [(lambda x: -x, True), (np.reciprocal, False)])
def test_a_curved_path_is_evidence_on_the_same_terms(cost, is_unbounded):
    def on_parabola(point):
        return cost(point[0]) if np.isclose(point[1], point[0] ** 2) else np.inf

    test, raised = DivergenceTest(on_parabola, np.zeros(2), np.ones(2), FREE, lambda: "xy"), False
    try:
        for x in 10.0 ** np.arange(20):
            test.watch(np.array([x, x**2]))
    except ms.UnboundedError:
        raised = True
    assert raised == is_unbounded


def far_optimum(best):
    model = ms.Model(2)
    model.stages[0].state("x", lower=1, start=1)
    x = model.stages[1].state("x").incoming
    model.stages[1].minimize(x / np.sqrt(best) - 2 * ms.sqrt(x) + 1e-9 * ms.sin(1 / x))
    return model


@pytest.mark.filterwarnings("ignore::msplan.ModelWarning")
@pytest.mark.parametrize(
    "method",
    [
        pytest.param(name, marks=pytest.mark.slow)
        for name in ("sampled-sqp", "robust-sqp", "filter-sqp", "proximal", "extensive")
    ],
)
def test_a_far_optimum_is_found(method):
    assert ms.train(far_optimum(1e19), method).objective == pytest.approx(-(1e19**0.5), rel=1e-4)


@pytest.mark.parametrize("method", ["sampled-sqp", "robust-sqp"])
def test_a_sample_that_is_unbounded_does_not_condemn_the_model(method):
    model = ms.Model(2)
    model.stages[0].state("x", lower=0, start=1)
    x = model.stages[1].state("x").incoming
    risk = model.stages[1].random("risk", np.append(np.zeros(9_999), 1e4))
    model.stages[1].minimize(risk * x**2 - 4 * x)
    assert ms.train(model, method).objective == pytest.approx(-4)


@pytest.mark.parametrize(("sale", "error"), [(0, ms.SolverError), (1, ms.UnboundedError)])
def test_an_unbounded_master_problem_counts_only_with_the_state_held(sale, error):
    model = ms.Model(2)
    plan, later = model.stages
    plan.minimize(-(plan.state("x").outgoing ** 4) - sale * plan.variable("sold", lower=0))
    later.minimize(later.state("x").incoming ** 6)
    first = FirstStage(LoweredModel(define(model)))
    assert type(first.master_error(Status.UNBOUNDED, first.start, "auto")) is error
