import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import msplan as ms
from msplan.lowering.derivatives import Derivatives
from msplan.lowering.model import LoweredModel
from msplan.lowering.program import Program
from msplan.lowering.starts import with_starts
from msplan.model.model import define
from msplan.solvers.interface import Batch, CutPool, Status
from msplan.solvers.ipopt.solver import Ipopt
from msplan.solvers.stage_solver import StageSolver, solve_once


def second_stage(write, size=()):
    model = ms.Model(2)
    model.stages[0].state("x", size)
    write(model.stages[1], model.stages[1].state("x", size).incoming)
    return LoweredModel(define(model)).stages[1]


def alone(write):
    model = ms.Model(1)
    write(model.stages[0])
    return solve_once(with_starts(LoweredModel(define(model)).stages[0]))


STEPS = [
    lambda a, b: a * b,
    lambda a, b: ms.exp(a / 5) + b,
    lambda a, b: ms.log(1 + a**2) - b,
    lambda a, b: ms.sin(a) * ms.cos(b),
    lambda a, b: (2 + ms.sin(a)) ** np.array([0.5, -1.0, 1.5]),
    lambda a, b: a**3 / 9 + b.sum(),
    lambda a, b: ms.sin(ms.maximum(a, b + 0.123, -0.456)),
]


@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=4), st.integers(0, 999))
def test_derivatives_match_differences(steps, seed):
    rng = np.random.default_rng(seed)

    def write(stage, state):
        y, w = stage.variable("y", 3), stage.random("w", rng.uniform(0.5, 1, (2, 3)))
        terms = [state + y[::-1], w * y]
        for step in steps:
            terms.append(step(terms[-1], terms[-2]))
        stage.constrain(terms[-1] + w * y[0] == w)
        stage.minimize(ms.cos(terms[-1]).sum() + w @ (w * y - state) ** 2)

    stage = second_stage(write, 3)
    functions, outcome = Derivatives(stage.program), stage.table[1]
    point, weights = rng.uniform(-1, 1, 6), rng.normal(size=3)

    def differences(function):
        """Of fourth order, as nested cubes under a cosine bend sharply."""
        near, far = (
            np.array([function(point + h) - function(point - h) for h in step * np.eye(6)])
            for step in (1e-6, 2e-6)
        )
        return (8 * near - far) / 12e-6

    def lagrangian_gradient(z):
        tangent = functions.tangent(z, outcome)
        return tangent.gradient + weights @ tangent.jacobian

    tangent = functions.tangent(point, outcome)
    assume(abs(tangent.jacobian).max() < 1e4)  # Or the cosine turns within one step.
    for exact, function in (
        (tangent.gradient, lambda z: functions.values(z, outcome)[0]),
        (tangent.jacobian.toarray().T, lambda z: functions.values(z, outcome)[1]),
        (functions.hessian(point, weights, outcome).toarray(), lagrangian_gradient),
    ):
        np.testing.assert_allclose(exact, differences(function), atol=1e-6 * (1 + abs(exact).max()))


@pytest.mark.parametrize("money", [1.0, 1e6])
def test_bound_and_slope_match_the_closed_form_silently(money, capfd):
    def write(stage, state):
        y = stage.variable("y")
        stage.constrain(y >= stage.random("w", [1.0, 3.0]) - state)
        stage.minimize(money * ms.exp(y))

    stage = second_stage(write)
    solver = StageSolver(stage.program, stage.table)
    for state in (0.0, 2.5, -1.0):
        solutions, exact = (
            solver.solve_all(np.array([state])),
            money * np.exp([1 - state, 3 - state]),
        )
        assert (solutions.bound <= exact * (1 + 1e-12)).all()
        np.testing.assert_allclose(solutions.bound, exact, rtol=1e-8)
        np.testing.assert_allclose(solutions.slope[:, 0], -exact, rtol=1e-8)
    assert capfd.readouterr() == ("", "")


def test_a_state_that_leaves_no_interior_gives_a_moderate_valid_cut():
    def write(stage, state):
        y = stage.variable("y", 2, lower=0)
        stage.constrain(y.sum() == state)
        stage.minimize(-ms.log(1 + y[0]))

    stage = second_stage(write)
    solutions = StageSolver(stage.program, stage.table).solve_all(np.zeros(1))
    assert solutions.bound[0] == pytest.approx(0, abs=1e-8)
    assert -1e4 < solutions.slope[0, 0] <= -1 + 1e-8


def test_lazy_rows_all_hold_as_the_pool_grows():
    program = Program.of([0.0, 1.0], factor=[[1.0, 0]], offset=-3.0)
    lazy, touching = CutPool(np.arange(2)), np.random.default_rng(0).uniform(-4, 4, 150)
    ipopt, referee = Ipopt(program, lazy), StageSolver(program, np.empty((1, 0)), lazy)
    batch = Batch(np.empty((1, 0)), np.empty((1, 0)), np.zeros(1, int), True)
    for points in np.split(touching, [1, 5, 30]):
        for x in points:
            lazy.append(np.array([-2 * x, 1.0]), -(x**2))
        found, exact = ipopt.solve(batch), referee.solve_all(np.empty(0))
        assert found.status[0] == Status.OPTIMAL
        assert found.bound[0] == pytest.approx(exact.objective[0], abs=1e-7)


def test_a_start_outside_the_domain_is_moved_in():
    def write(stage):
        x = stage.variable("x", 2)
        stage.minimize(x[0] + x[1] ** 2 - ms.log(x[0] - x[1] - 5) - 2 * ms.sqrt(-x[1] - 1))

    solutions = alone(write)
    assert solutions.status[0] == Status.OPTIMAL
    assert solutions.primal[0, 0] - solutions.primal[0, 1] == pytest.approx(6)


def test_a_saddle_at_zero_is_left_and_a_given_start_picks_the_valley():
    def write(stage, start=None):
        stage.minimize(-(stage.variable("x", lower=-1, upper=2, start=start) ** 2))

    assert alone(write).objective[0] == pytest.approx(-4)
    assert alone(lambda stage: write(stage, -0.9)).objective[0] == pytest.approx(-1)


def test_more_equalities_than_variables():
    def write(stage):
        x = stage.variable("x", lower=0)
        stage.constrain([x**2 == 4, 2 * x == 4, x**3 == 8])
        stage.minimize(ms.exp(x))

    assert alone(write).objective[0] == pytest.approx(np.exp(2))


def test_no_optimum_is_a_status():
    def infeasible(stage):
        x = stage.variable("x", 2)
        stage.constrain([ms.sum_squares(x) <= 1, x.sum() >= 3])

    def unbounded(stage):
        x = stage.variable("x", 2)
        stage.constrain(ms.exp(x[0]) <= 2)
        stage.minimize(x[1])

    assert alone(infeasible).status[0] == Status.INFEASIBLE
    assert alone(unbounded).status[0] == Status.UNBOUNDED


def test_rows_on_one_variable_keep_their_duals():
    rows = [[2.0, 0, 0], [0, -1, 0], [0, 0, 1], [0, 0, 1], [1, 1, 1]]
    lower, upper = [2, -3, 1, -np.inf, -np.inf], [np.inf, np.inf, np.inf, 1, 50]
    program = Program.of([3.0, -2, 5], rows, row_lower=lower, row_upper=upper)
    found = solve_once(program, "ipopt")
    np.testing.assert_allclose(found.primal[0], [1, 3, 1], atol=1e-8)
    np.testing.assert_allclose(found.duals[0], [1.5, 2, 5, 0, 0], atol=1e-8)
