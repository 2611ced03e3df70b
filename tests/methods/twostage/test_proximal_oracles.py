"""`ms.proximal` on users' own components: the paper's three model families."""

import numpy as np
import pytest
from scipy.optimize import minimize

import msplan as ms
from msplan import Component, proximal


def affine(slopes, constants=0.0):
    slopes = np.array(slopes, float)
    return Component.smooth(lambda x: (slopes @ x + constants, slopes))


def distance_squared(target):
    return Component.convex(lambda x: ((x - target) @ (x - target) / 2, x - target))


def test_several_models_leave_a_critical_point_at_which_one_stalls():
    objective = distance_squared(np.zeros(1)) + Component.minimum(0.0, affine([1.0]))
    assert proximal(objective, [0.0], models=1).point == pytest.approx([0.0])
    found = proximal(objective, [0.0])
    assert (found.status, found.value) == ("local", pytest.approx(-0.5))
    assert found.point == pytest.approx([-1.0], abs=1e-5)


def test_epsilon_finds_a_piece_that_is_only_nearly_active():
    objective = distance_squared(np.zeros(1)) + Component.minimum(0.0, affine([1.0], 0.01))
    assert proximal(objective, [0.0], epsilon=0).value == pytest.approx(0, abs=1e-9)
    assert proximal(objective, [0.0]).value == pytest.approx(-0.49)


def test_a_constraint_that_is_a_minimum_opens_its_other_side():
    either = affine(np.eye(2)).min()
    objective = distance_squared(np.array([3.0, 0.05]))
    stuck = proximal(objective, [0.0, 0.05], subject_to=either, models=1)
    assert stuck.point == pytest.approx([0, 0.05], abs=1e-3)
    assert proximal(objective, [0.0, 0.05], subject_to=either).point == pytest.approx(
        [3, 0], abs=1e-4
    )


@pytest.mark.parametrize("start", [[3.0, 3.0], [0.1, 0.05]])
def test_sums_of_maxima_from_a_feasible_and_an_infeasible_start(start):
    outside_disc = Component.smooth(lambda x: (1 - x @ x, -2 * x))
    objective = Component.maximum(affine(np.diag([1, 2])), affine(-np.diag([1, 2]))).sum()
    found = proximal(objective, start, subject_to=[outside_disc], lower=[0, -5])
    assert found.point == pytest.approx([1, 0], abs=1e-5)
    assert (found.status, found.violation) == ("local", 0.0)
    assert found.log["value"].iloc[-1] == found.value


def test_a_classifier_with_a_nonconvex_score_separates_what_no_line_can():
    rng = np.random.default_rng(0)
    labels = np.repeat([1.0, -1.0], 30)
    points = np.where(labels > 0, 0, rng.choice([-2, 2], 60)) + 0.3 * rng.normal(size=60)
    features, zeros = np.column_stack([points, np.ones(60)]), np.zeros((60, 2))
    lines = np.hstack([features, zeros]), np.hstack([zeros, features])

    def margins(x):
        return labels * np.minimum(*(line @ x for line in lines))

    def loss(x):
        return np.logaddexp(0, -margins(x)).sum() + 0.1 * x @ x / 2

    def softplus(z):
        return np.logaddexp(0, z), (1 + np.tanh(z / 2)) / 2

    inner = Component.maximum(*(affine(-line[:30]) for line in lines))
    outer = Component.minimum(*(affine(line[30:]) for line in lines))
    objective = inner.through(softplus).sum() + outer.through(softplus).sum()
    start = np.array([0.1, 0, -0.1, 0])
    found = proximal(objective + 0.1 * distance_squared(np.zeros(4)), start, models=4)
    assert (margins(found.point) > 0).all()
    assert found.value == pytest.approx(loss(found.point))
    settings = {"xatol": 1e-7, "fatol": 1e-10, "maxiter": 4000}
    other = minimize(loss, start, method="Nelder-Mead", options=settings)
    assert found.value <= other.fun + 1e-6


def test_a_curved_valley_with_linear_constraints_agrees_with_slsqp():
    from scipy.optimize import rosen, rosen_der

    disc = Component.smooth(lambda x: (x @ x - 2, 2 * x))
    valley = Component.smooth(lambda x: (rosen(x), rosen_der(x)))
    found = proximal(valley, [-1, 1, 1], subject_to=disc, constraints=([[1, 1, 1]], 2, 2))
    sides = [
        {"type": "ineq", "fun": lambda x: 2 - x @ x},
        {"type": "eq", "fun": lambda x: x.sum() - 2},
    ]
    other = minimize(rosen, found.point + 0.01, jac=rosen_der, constraints=sides, tol=1e-12)
    assert found.value == pytest.approx(other.fun, rel=1e-6)


def test_the_other_ways_to_end():
    never = distance_squared(np.ones(1)) + 1
    found = proximal(affine([1.0]), [5.0], subject_to=never)
    assert (found.status, found.violation) == ("infeasible", pytest.approx(1.0))
    assert proximal(never, [50.0], iterations=1).status == "iterations"
    with pytest.raises(ms.UnboundedError):
        proximal(affine([1.0]), [0.0])


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: proximal(lambda x: (0, x), [0.0]), "must be an ms.Component"),
        (lambda: proximal(affine(np.eye(2)), [0, 0]), "2 entries"),
        (lambda: proximal(Component.convex(lambda x: 1.0), [0, 0]), "subgradient of length 2"),
        (lambda: proximal(Component.convex(lambda x: (np.nan, x)), [0]), "not finite"),
        (lambda: proximal(affine([1.0]), [0], epsilon=-1), "epsilon"),
        (lambda: proximal(affine([1.0]), [0], models=0), "models"),
        (lambda: proximal(affine([1]).through(lambda z: (-z, -1)), [0]), "nondecreasing"),
        (lambda: proximal(affine(np.ones((2, 1))) + np.ones(3), [0]), "2 and 3 entries"),
        (lambda: affine([1.0]) - affine([1.0]), "cannot be negated"),
        (lambda: -2 * affine([1.0]), "cannot be negated"),
        (lambda: affine([1.0]) * affine([1.0]), "finite number"),
    ],
)
def test_misuse_is_named(attempt, words):
    with pytest.raises(ms.InputError, match=words):
        attempt()
