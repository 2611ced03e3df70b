import numpy as np
import pytest
from support import recourse_models as models

import msplan as ms
from msplan.lowering.model import LoweredModel
from msplan.methods.twostage.common.first_stage import FirstStage, refusal
from msplan.methods.twostage.common.oracle import Oracle
from msplan.model.model import define
from msplan.parallel.executor import SerialExecutor


def oracle_of(model):
    return Oracle(LoweredModel(define(model)), SerialExecutor())


def state_everywhere():
    """The state is in costs, coefficients, both sides of rows, squares and their offsets."""
    model = ms.Model(2, discount=0.8)
    model.stages[0].state("x", 2, lower=0.5, upper=3)
    stage = model.stages[1]
    x, y = stage.state("x", 2).incoming, stage.variable("y", 4)
    w = stage.random("w", [1.0, 1.5, 2.0])
    stage.constrain([x[0] * y[0] + y[1] == w * x[1], y[2] >= x[0] ** 2, y[3] <= -ms.exp(x[1])])
    stage.minimize(ms.sum_squares(y) + (x[1] * y[0] - w * x[0]) ** 2 + x[0] * y[1] + ms.sin(x[1]))
    return model


@pytest.mark.parametrize(
    ("build", "size", "is_compiled"),
    [
        (state_everywhere, 2, True),
        (models.farm, 2, True),
        (models.sphere, 5, True),
        (lambda: models.pumps(4), 3, False),
    ],
)
def test_subgradients_are_the_values_slopes(build, size, is_compiled):
    oracle, point = oracle_of(build()), np.linspace(1.1, 1.4, size)
    assert oracle.is_compiled == is_compiled
    found = oracle.evaluate(point, oracle.every)
    for entry, nudge in enumerate(1e-4 * np.eye(size)):
        up, down = (oracle.evaluate(point + h, oracle.every).values for h in (nudge, -nudge))
        np.testing.assert_allclose(found.gradients[:, entry], (up - down) / 2e-4, 1e-5, 1e-5)
    assert oracle.solves == (1 + 2 * size) * len(oracle.every)


def test_the_mean_is_discounted_and_weighted_and_draws_are_unbiased():
    model = models.newsvendor()
    model.discount = 0.5
    oracle = oracle_of(model)
    exact = oracle.evaluate(np.array([5.0]), oracle.every)
    assert (exact.mean, exact.gradient[0]) == pytest.approx((-4.1, -0.6))
    drawn = oracle.evaluate(np.array([5.0]), oracle.draw(np.random.default_rng(0), 40_000))
    assert len(drawn.sample) == 4
    assert drawn.mean == pytest.approx(-4.1, abs=0.02)
    assert drawn.gradient_variance()[0] == pytest.approx(0.24, abs=0.01)


def test_fresh_draws_come_from_the_distribution():
    model = ms.Model(2)
    model.stages[0].state("x")
    later = model.stages[1]
    noise = later.random("w", lambda rng, count: rng.normal(size=count), samples=2)
    later.minimize((later.state("x").incoming - noise) ** 2)
    oracle = oracle_of(model)
    sample = oracle.draw(np.random.default_rng(0), 50_000)
    assert oracle.evaluate(np.ones(1), sample).mean == pytest.approx(2, abs=0.04)


def test_a_failed_outcome_is_named_with_its_state():
    oracle = oracle_of(models.incomplete())
    with pytest.raises(ms.InfeasibleError, match=r"(?s)Stage 1.*wanted\[0\] = 6.*x\[0\] = 20"):
        oracle.evaluate(np.array([20.0, 30]), oracle.every)


def test_an_undefined_cost_is_named():
    model = ms.Model(2)
    model.stages[0].state("x")
    later = model.stages[1]
    later.minimize(ms.log(later.state("x").incoming - later.random("w", [1.0, 3.0])))
    oracle = oracle_of(model)
    with pytest.raises(ms.ModelError, match="undefined or infinite at w = 3, x = 2"):
        oracle.evaluate(np.array([2.0]), oracle.every)


def test_stationarity_is_zero_only_at_a_kkt_point():
    model = ms.Model(1)
    x = model.stages[0].variable("x", 2)
    model.stages[0].constrain(ms.sum_squares(x) <= 2)
    model.stages[0].minimize(x.sum())
    first = FirstStage(LoweredModel(define(model)))
    assert first.stationarity(-np.ones(2), np.empty(0)) == pytest.approx(0, abs=1e-9)
    assert first.stationarity(np.ones(2), np.empty(0)) == pytest.approx(1)
    assert first.violation(np.array([2.0, 0])) == pytest.approx(2)


def test_other_models_are_refused():
    random_start, integer = ms.Model(2), ms.Model(2)
    random_start.stages[0].random("w", [1, 2])
    integer.stages[1].variable("y", integer=True)
    for model, reason in (
        (ms.Model(3), "two stages"),
        (ms.Model(ms.Graph.cyclic(1), discount=0.5), "two stages"),
        (ms.Model(2, risk=ms.risk.WorstCase()), "risk"),
        (random_start, "nothing random"),
        (integer, "integer"),
    ):
        assert reason in refusal(LoweredModel(define(model)))
