"""`ms.qcc` and `ms.qb` against closed forms, published optima and scipy."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import msplan as ms

SCRIPTS = Path(__file__).parents[3] / "scripts" / "benchmarks"
problems = SimpleNamespace(**runpy.run_path(str(SCRIPTS / "nonsmooth_problems.py")))
both = pytest.mark.parametrize("method", [ms.qcc, ms.qb])


def ridge_optimum(function):
    features, targets = function.data
    hessian = features.T @ features / len(targets) + function.modulus * np.eye(features.shape[1])
    return function.oracle(np.linalg.solve(hessian, targets @ features / len(targets)))[0]


def hinge_optimum(function):
    """By the dual, a smooth problem on a box."""
    (signed,) = function.data

    def negated_dual(weights):
        point = weights @ signed / len(signed) / function.modulus
        value = weights.mean() - function.modulus / 2 * point @ point
        return -value, (signed @ point - 1) / len(signed)

    start, options = np.zeros(len(signed)), {"ftol": 0, "gtol": 1e-12}
    box = optimize.Bounds(0, 1)
    return -optimize.minimize(negated_dual, start, jac=True, bounds=box, options=options).fun


OPTIMA = {
    "maxquad": lambda _: -0.84140833,
    "ql": lambda _: 7.2,
    "ridge": ridge_optimum,
    "hinge": hinge_optimum,
}


def distance_from(centre):
    return lambda x: (((x - centre) ** 2).sum() / 2, x - centre)


@both
@pytest.mark.parametrize("name", OPTIMA)
def test_classic_problems_are_solved_to_the_certified_gap(method, name):
    function = getattr(problems, name)()
    found, optimum = (
        method(function.oracle, function.start, function.modulus),
        OPTIMA[name](function),
    )
    assert found.status == "gap"
    assert found.gap <= 1e-6
    assert found.bound - 1e-8 <= optimum <= found.value + 1e-8
    assert found.value == pytest.approx(function.oracle(found.point)[0], abs=1e-12)


@both
@pytest.mark.parametrize("cuts", ["one", "two"])
@pytest.mark.parametrize(("name", "gap"), [("ql", 0.03), ("ridge", 1e-6), ("hinge", 1e-3)])
def test_small_models_certify_their_gap(method, cuts, name, gap):
    function = getattr(problems, name)()
    found = method(function.oracle, function.start, function.modulus, cuts=cuts, gap=gap)
    assert found.gap <= gap
    assert found.bound - 1e-8 <= OPTIMA[name](function) <= found.value + 1e-8


@both
def test_a_run_cut_short_keeps_a_true_bound_that_never_fell(method):
    function = problems.maxquad()
    found = method(function.oracle, function.start, function.modulus, iterations=15)
    assert (found.status, found.oracle_calls) == ("iterations", 15)
    assert found.bound < -0.8414083 < found.value
    assert found.log["iteration"].tolist() == list(range(1, 16))
    assert (np.diff(found.log["bound"]) >= -1e-9).all()


def test_quadratic_cuts_need_fewer_calls_than_kelley():
    function = problems.hinge(size=6)
    kelley, quadratic = (
        ms.qcc(function.oracle, function.start, modulus, lower=-10, upper=10)
        for modulus in (0, function.modulus)
    )
    assert kelley.value == pytest.approx(quadratic.value, abs=2e-6)
    assert 2 * quadratic.oracle_calls < kelley.oracle_calls


def test_the_papers_fixed_tau_and_step_size():
    function = problems.ridge()
    slow, quick = (
        ms.qb(function.oracle, function.start, 0.5, cuts="one", tau=0.6, step_size=step)
        for step in (0.1, 1.0)
    )
    assert quick.oracle_calls < slow.oracle_calls
    assert quick.value == pytest.approx(ridge_optimum(function), rel=1e-6)


@both
def test_l1_is_soft_thresholding(method):
    centre, weights = np.array([[3.0, -0.5], [-2.0, 0.2]]), np.array([1.0, 0.0])
    found = method(distance_from(centre), np.ones((2, 2)), 1.0, l1=weights, gap=1e-10)
    assert found.point == pytest.approx(np.array([[2, -0.5], [-1, 0.2]]), abs=1e-4)
    assert found.value == pytest.approx(4.0)


def test_the_exact_hessian_as_modulus_ends_at_the_second_call():
    hessian = np.array([[100.0, 9.0], [9.0, 1.0]])
    found = ms.qcc(lambda x: (x @ hessian @ x / 2 - x[0], hessian @ x - [1, 0]), [5, 5], hessian)
    assert found.oracle_calls == 2
    assert found.point == pytest.approx(np.linalg.solve(hessian, [1, 0]))


@both
@given(seed=st.integers(0, 10_000))
def test_random_constrained_maxima_match_scipy(method, seed):
    rng = np.random.default_rng(seed)
    slopes, heights, rows = rng.normal(size=(5, 3)), rng.normal(size=5), rng.normal(size=(2, 3))
    limits = optimize.LinearConstraint(rows, [0, -np.inf], [0, 0.2])

    def oracle(x):
        assert abs(rows[0] @ x) < 1e-7 and rows[1] @ x < 0.2 + 1e-7 and x.max() <= 0.5
        top = (slopes @ x + heights).argmax()
        return slopes[top] @ x + heights[top] + x @ x, slopes[top] + 2 * x

    found = method(oracle, 3 * rng.normal(size=3), 2.0, upper=0.5, constraints=limits)
    epigraph = optimize.LinearConstraint(np.c_[-slopes, np.ones(5)], heights)
    on_rows = [
        optimize.LinearConstraint([[*row, 0]], *sides)
        for row, *sides in zip(rows, limits.lb, limits.ub, strict=True)
    ]
    reference = optimize.minimize(
        lambda z: z[3] + z[:3] @ z[:3],
        [0, 0, 0, 9],
        bounds=[(None, 0.5)] * 3 + [(None, None)],
        constraints=[epigraph, *on_rows],
        tol=1e-12,
    )
    assert found.bound - 1e-7 <= reference.fun <= found.value + 1e-7
    assert found.gap <= 1e-6


def test_qb_needs_neither_curvature_nor_bounds():
    found = ms.qb(lambda x: (abs(x - 30), np.sign(x - 30)), 0.0, 0.0)
    assert found.status == "gap"
    assert found.point == pytest.approx(30)


@both
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"modulus": 3.0}, "modulus is too large"),
        ({"modulus": -1.0}, "0 or more"),
        ({"modulus": [1, 1, 1]}, r"shape \(2,\)"),
        ({"start": [np.nan, 0]}, "start has a value that is missing"),
        ({"start": []}, "start is empty"),
        ({"oracle": 3}, "must be a function"),
        ({"oracle": lambda x: 1.0}, "a number and a subgradient"),
        ({"oracle": lambda x: (np.inf, x)}, "not finite"),
        ({"cuts": "D"}, "Choose 'all'"),
        ({"tau": 0.5}, "needs cuts='one'"),
        ({"l1": -1}, "not convex"),
        ({"constraints": (np.ones(3), 0, 1)}, "there are 2 variables"),
        ({"constraints": np.ones(2)}, "Give constraints as"),
        ({"gap": -1}, "gap is -1"),
        ({"iterations": 0}, "iterations is 0"),
        ({"solver": "best"}, "no solver 'best'"),
    ],
)
def test_bad_input_is_explained(method, changes, message):
    arguments = {"oracle": distance_from(np.array([4.0, 1.0])), "start": [0, 0], "modulus": 1.0}
    with pytest.raises(ms.InputError, match=message):
        method(**arguments | changes)


def test_kelley_needs_no_bounds():
    found = ms.qcc(distance_from(100.0), [0.0], 0)
    assert (found.status, found.point[0]) == ("gap", pytest.approx(100, abs=1e-2))


def test_an_empty_set_is_explained():
    with pytest.raises(ms.InfeasibleError):
        ms.qcc(distance_from(1.0), [0.0], 1, upper=1, constraints=([1], 2, 3))


@pytest.mark.parametrize("method", [ms.qcc, ms.qb])
def test_near_an_optimum_of_zero_the_gap_is_absolute(method):
    found = method(lambda x: (x @ x + abs(x).sum(), 2 * x + np.sign(x)), np.ones(4), 0.1, gap=1e-3)
    assert found.status == "gap"
    assert found.gap == pytest.approx(max(found.value - found.bound, 0), abs=1e-15)
