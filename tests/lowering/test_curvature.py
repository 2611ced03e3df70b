import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize
from support import known

import msplan as ms
from msplan.core.node_groups import node_groups
from msplan.lowering.model import LoweredModel
from msplan.methods.sddp.curvatures import Curvatures
from msplan.model.model import define

TRACKING = 48.802289


def iterations_to(policy, level):
    return policy.log.iteration[policy.log.bound >= level].min()


def test_matrix_curvature_needs_a_fifth_of_the_iterations():
    level = 0.999 * TRACKING
    dasc, sddp = (ms.train(known.tracking(), name, iterations=80) for name in ("auto", "sddp"))
    assert dasc.method == "dasc"
    assert 5 * iterations_to(dasc, level) <= iterations_to(sddp, level)
    assert ms.train(known.tracking()).bound == pytest.approx(TRACKING, rel=1e-6)


def test_without_inequalities_one_iteration_is_exact():
    model = known.tracking(limit=np.inf)
    exact = ms.train(model, "extensive").objective
    assert ms.train(model, "dasc", iterations=1).bound == pytest.approx(exact, rel=1e-7)


def test_an_endless_regulator_meets_its_riccati_value():
    discount, gain = 0.9, 0.0
    for _ in range(200):
        gain = (1 + discount * gain) / (2 + discount * gain)
    value = gain * (2**2 + 1 / (1 - discount))
    policy = ms.train(known.regulator(ms.Graph.cyclic(1), discount=discount))
    assert policy.method == "dasc"
    assert value * (1 - 1e-6) <= policy.bound <= value * (1 + 1e-9)


def test_dasc_says_when_there_is_no_curvature():
    assert "no curvature" in ms.train(known.reservoir(), "dasc").notes[0]
    assert "no curvature" in ms.train(known.regulator(), "dasc", curvature="scalar").notes[0]


def chase(cost):
    model = ms.Model(3)
    for stage in model.stages:
        x = stage.state("x", 2, lower=-3, upper=3, initial=[2, -1])
        target = stage.random("target", [[1, 0], [-1, 2]])
        stage.minimize(cost(x.incoming) + ms.sum_squares(x.outgoing - target))
    return model


def test_a_stated_modulus_is_used_or_refused():
    model = chase(lambda x: 2 * ms.sum_squares(x))
    value = ms.train(model, "extensive").objective
    policy = ms.train(model, "dasc", modulus=4, iterations=1)
    assert (policy.bound, policy.notes) == (pytest.approx(value), [])
    assert ms.train(model, "dasc", modulus=1, iterations=1).bound < value - 0.01
    with pytest.raises(ms.InputError, match=r"modulus=4.5 is too large.*has modulus 4 "):
        ms.train(model, "dasc", modulus=4.5)


def test_a_modulus_that_cannot_be_derived_is_tested_as_training_goes():
    model = chase(lambda x: (ms.exp(x) + ms.exp(-x)).sum())
    policy = ms.train(model, "dasc", modulus=2, gap=1e-7)
    assert policy.bound == pytest.approx(ms.train(model, "extensive").objective, rel=1e-6)
    assert "modulus that you stated" in policy.notes[0]
    with pytest.raises(ms.InputError, match="modulus that you stated does not hold"):
        ms.train(model, "dasc", modulus=10)


def test_the_penalty_reformulation_is_a_relaxation_that_tightens():
    loose, tight = (ms.train(known.regulator(), "dasc", penalty=weight) for weight in (10, 1e5))
    assert loose.bound < tight.bound < 543 / 130 < tight.bound * (1 + 1e-4)
    assert "changed the problem" in tight.notes[0]


@pytest.mark.parametrize("method", ["sddp", "dasc"])
def test_a_convex_quadratic_constraint(method):
    targets, shape = np.array([[3.0, 1.0], [-1.0, 2.0]]), np.array([[2.0, 0.5], [0.5, 1.0]])
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(first.state("x", 2, lower=-5, upper=5).outgoing @ [0.3, 0.2])
    x, y = second.state("x", 2).incoming, second.variable("y", 2)
    second.constrain((y - x) @ shape @ (y - x) <= 1)
    second.minimize(ms.sum_squares(y - second.random("target", targets)) + ms.sum_squares(x) / 4)

    def cost(z):
        return (
            z[:2] @ [0.3, 0.2]
            + ((z[2:].reshape(2, 2) - targets) ** 2).sum() / 2
            + z[:2] @ z[:2] / 4
        )

    def room(z):
        moves = z[2:].reshape(2, 2) - z[:2]
        return 1 - ((moves @ shape) * moves).sum(axis=1)

    best = minimize(cost, np.zeros(6), constraints={"type": "ineq", "fun": room}, tol=1e-12)
    assert ms.train(model, method, gap=1e-7).bound == pytest.approx(best.fun, rel=1e-6)


def test_curvature_on_a_cycle_is_below_that_of_every_outcome_that_risk_can_choose():
    rng = np.random.default_rng(0)
    turns = np.array([expm(0.1 * (a - a.T)) for a in rng.normal(size=(3, 3, 3))])
    seen, discount = rng.normal(size=(3, 3)), 0.99
    model = ms.Model(ms.Graph.cyclic(1), discount=discount, risk=ms.risk.WorstCase())
    (stage,) = model.stages
    x = stage.state("x", 3, initial=1)
    stage.constrain(x.outgoing == stage.random("turn", turns) @ x.incoming)
    stage.minimize(ms.sum_squares(seen @ x.incoming) / 2)
    lowered = LoweredModel(define(model))
    found = Curvatures(lowered, node_groups(lowered), "matrix", multi_cut=False).updates()
    matrices = np.array([factor.T @ factor for _, factor, _ in found])
    assert np.linalg.eigvalsh(np.diff(matrices, axis=0)).min() > -1e-7
    for turn in turns:
        outcome = seen.T @ seen + discount * turn.T @ matrices[-1] @ turn
        assert np.linalg.eigvalsh(outcome - matrices[-1]).min() > -1e-7
