"""The tangents and the conic solver, against Ipopt and closed forms. The data is made up."""

import numpy as np
import pytest

import msplan as ms
from msplan.lowering.model import LoweredModel
from msplan.model.model import define
from msplan.solvers.convex import tangents
from msplan.solvers.convex.conic import Conic
from msplan.solvers.convex.tangents import TangentSolver
from msplan.solvers.interface import Batch, CutPool, Status
from msplan.solvers.ipopt.solver import Ipopt
from msplan.solvers.stage_solver import StageSolver

Q = np.array([[2.0, 0.7], [0.7, 1.0]])
# Each takes free variables `x`, positive ones `p`, the incoming state `s` and a random `w`.
COSTS = {
    "logarithm": lambda x, p, s, w: -w * ms.log(p + w * s).sum() + abs(x).sum(),
    "exponential": lambda x, p, s, w: ms.exp(w * x - s).sum() - 3 * x.sum(),
    "large exponent": lambda x, p, s, w: 1e9 * ms.exp(-20 - p[0]) + abs(x).sum(),
    "roots": lambda x, p, s, w: -w * p[0] ** 0.3 - ms.sqrt(p[1] + s) + abs(x - 1).sum(),
    "poles": lambda x, p, s, w: w / p[0] + p[1] ** -1.5 + abs(x).sum(),
    "powers": lambda x, p, s, w: ((x - w) ** 4 + abs(x - s) ** 1.5 + p**3 - w * p).sum(),
    "negative bases": lambda x, p, s, w: (-1 / (-p - 1) - (-p) ** 3 - 2 * p + abs(x)).sum(),
    "norm": lambda x, p, s, w: w * ms.norm(x - s) + ms.norm(ms.concatenate([x, p - w])),
    "norm with data": lambda x, p, s, w: ms.sqrt(3 * ms.sum_squares(x) + w) - s.sum() - x[0],
    "nested": lambda x, p, s, w: (
        ms.exp(ms.norm(x - w)) + ms.norm(x) ** 3 - ms.log(ms.sqrt(p)).sum()
    ),
    "with squares": lambda x, p, s, w: w * (x @ Q @ x) + (x[0] - s) ** 2 - ms.log(p).sum(),
    "random affine part": lambda x, p, s, w: w * (ms.exp(x) - 2 * x + w - p).sum(),
}
ROWS = {
    "ball": lambda x, p, s, w: ms.sum_squares(x - w) <= s + p[0],
    "ellipse": lambda x, p, s, w: (x - w) @ Q @ (x - w) + x[0] * (x[0] + 1) <= 9 + s,
    "mixed squares": lambda x, p, s, w: ms.sum_squares(x) - (x[0] - x[1]) ** 2 / 4 <= w * s,
    "cone": lambda x, p, s, w: ms.norm(x * [1, 2]) + w * p[1] <= s,
    "production": lambda x, p, s, w: w * p**0.4 >= x + w * x[::-1] / 9,
    "maximum": lambda x, p, s, w: ms.maximum(x[0] ** 2, ms.exp(x[1])) <= ms.log(2 + s + w),
}


def second_stage(cost, row=None):
    """Its scaled program and outcomes, and the units of its state and its cost."""
    model = ms.Model(2)
    first, second = model.stages
    first.minimize(first.state("s", lower=0, upper=4).outgoing)
    s, w = second.state("s").incoming, second.random("w", [1.0, 1.5, 2.5])
    x, p = second.variable("x", 2), second.variable("p", 2, lower=0)
    second.constrain(p.sum() <= w * s)
    if row is not None:
        second.constrain(row(x, p, s, w))
    second.minimize(cost(x, p, s, w))
    scaled = LoweredModel(define(model)).scaled()
    assert scaled.doubt is None
    stage = scaled.stages[1]
    return stage.program, stage.table, scaled.incoming_units(1), scaled.units.cost


def no_cuts():
    return CutPool(np.empty(0, np.int64))


def at_states(states, table, unit, wants_solution=True):
    incoming = np.repeat(states, len(table))[:, None] / unit
    return Batch(incoming, table, np.tile(np.arange(len(table)), len(states)), wants_solution)


def linear(x, p, s, w):
    return -x[0] - 2 * x[1] + p.sum() / 10


@pytest.mark.parametrize("solver", [TangentSolver, Conic])
@pytest.mark.parametrize("name", [*COSTS, *ROWS])
def test_values_and_cuts_match_ipopt(solver, name):
    program, table, unit, _ = second_stage(COSTS.get(name, linear), ROWS.get(name))
    batch = at_states([0.3, 1.1, 3.7], table, unit)
    found, truth = solver(program, no_cuts()).solve(batch), Ipopt(program, no_cuts()).solve(batch)
    assert not found.status.any()
    known = truth.status == Status.OPTIMAL  # Ipopt may fail at an apex.
    assert known.sum() >= 3
    size = np.abs(truth.objective[known]).max()
    assert found.objective[known] == pytest.approx(truth.objective[known], abs=1e-6 * size)
    assert found.bound == pytest.approx(found.objective, abs=1e-6 * size)
    cuts = found.bound[:, None] + found.slope * (batch.incoming.T - batch.incoming)
    same = batch.which[:, None] == batch.which
    assert (cuts - found.objective)[same].max() <= 1e-7 * size


@pytest.mark.parametrize("solver", [TangentSolver, Conic])
def test_cuts_that_bind_are_found_among_many(solver):
    program, table, unit, _ = second_stage(COSTS["logarithm"])
    program = program.with_columns(np.ones(1), np.zeros(1), np.full(1, np.inf))
    cuts, points = CutPool(np.array([3, program.columns - 1])), np.linspace(0, 100, 300)
    cuts.extend(np.stack([-points / 2, np.ones(300)], axis=1), -(points**2) / 4)
    batch = at_states([0.3, 3.7], table, unit)
    found, truth = solver(program, cuts).solve(batch), Ipopt(program, cuts).solve(batch)
    assert found.primal[:, -1].max() > 0
    assert found.objective == pytest.approx(truth.objective, rel=1e-6)
    assert found.duals == pytest.approx(truth.duals, abs=1e-3 * np.abs(truth.duals).max())


@pytest.mark.parametrize("solver", [TangentSolver, Conic])
def test_the_cut_at_the_apex_of_a_cone_is_exact_and_valid(solver):
    program, table, unit, cost = second_stage(linear, lambda x, p, s, w: ms.norm(x) <= s)
    found = solver(program, no_cuts()).solve(at_states([0.0], table, unit))
    assert not found.status.any()
    assert cost * np.append(found.bound, found.objective) == pytest.approx(0, abs=1e-7)
    assert (cost * found.slope / unit <= -(5**0.5) + 1e-6).all()  # The value is -sqrt(5) * s.


def test_nothing_under_a_logarithm_gives_a_cut_but_no_decision():
    program, table, unit, cost = second_stage(lambda x, p, s, w: -ms.log(p[0]))
    solver, states = TangentSolver(program, no_cuts()), np.geomspace(1e-12, 4, 50)
    found = solver.solve(at_states([0.0], table, unit, wants_solution=False))
    assert not found.status.any()
    assert (found.objective == np.inf).all()
    cut = cost * (found.bound[0] + found.slope[0] * states / unit)
    assert (cut <= -np.log(states) + 1e-6).all()
    assert cut[0] > -np.log(1e-6)
    assert (solver.solve(at_states([0.0], table, unit)).status == Status.INFEASIBLE).all()


def test_nothing_comes_from_the_root_of_nothing():
    program, table, unit, cost = second_stage(linear, lambda x, p, s, w: x <= p**0.3)
    found = TangentSolver(program, no_cuts()).solve(at_states([0.0], table, unit))
    assert not found.status.any()
    assert found.primal[:, 1:3] == pytest.approx(0, abs=1e-9)
    assert cost * found.objective == pytest.approx(0, abs=1e-9)
    assert ((cost * found.bound > -0.05) & (found.bound <= 0)).all()


def test_an_optimum_far_from_the_first_tangents():
    def far(x, p, s, w):
        return 1e-5 * x[0] - ms.log(x[0] + s) + x[1] ** 4

    program, table, unit, cost = second_stage(far)
    found = TangentSolver(program, no_cuts()).solve(at_states([1.0], table, unit))
    assert cost * found.objective == pytest.approx(1 - 1e-5 - np.log(1e5), rel=1e-7)


def test_decisions_do_not_depend_on_earlier_solves(monkeypatch):
    monkeypatch.setattr(tangents, "_POOL_NUMBERS", 2000)  # So that the pool is thinned too.
    program, table, unit, _ = second_stage(COSTS["roots"])
    used, batch = TangentSolver(program, no_cuts()), at_states([1.234], table, unit)
    used.solve(at_states(np.linspace(0.5, 3, 40), table, unit))
    fresh = TangentSolver(program, no_cuts()).solve(batch)
    assert used.solve(batch).primal == pytest.approx(fresh.primal, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("solver", [TangentSolver, Conic])
def test_an_unlisted_outcome_that_is_not_convex_gets_no_answer(solver):
    program, table, unit, _ = second_stage(lambda x, p, s, w: w * ms.exp(p[0]))
    table = table.copy()
    table[:, program.varying.span("randoms")] *= -1
    found = solver(program, no_cuts()).solve(at_states([1.0], table, unit))
    assert (found.status == Status.FAILED).all()


@pytest.mark.parametrize(
    ("cost", "row", "named", "expected"),
    [
        (COSTS["logarithm"], None, "auto", "tangents"),
        (COSTS["logarithm"], None, "ipopt", "ipopt"),
        (
            lambda x, p, s, w: ms.exp(np.linspace(-1, 1, 30)[:, None] * x).sum(),
            None,
            "auto",
            "clarabel",
        ),
        (linear, lambda x, p, s, w: w * (x @ Q @ x) <= s, "auto", "ipopt"),
    ],
)
def test_which_solver_takes_a_stage(cost, row, named, expected):
    program, table, unit, _ = second_stage(cost, row)
    solver = StageSolver(program, table, solver=named)
    assert not solver.solve_all(1 / unit).status.any()
    assert solver.counts == {expected: 3}


def test_an_optimum_beyond_the_grid_goes_to_the_conic_solver():
    program, table, unit, cost = second_stage(
        lambda x, p, s, w: w / p[0] + p[1] ** -2.5 + abs(x).sum()
    )
    solver = StageSolver(program, table)
    found = solver.solve_all(3.7 / unit)
    share = np.linspace(0.01, 0.99, 10_001) * 2.5 * 3.7
    least = (2.5 / share + (2.5 * 3.7 - share) ** -2.5).min()
    assert cost * found.objective[2] == pytest.approx(least)
    assert solver.counts["clarabel"] > 0


def test_a_stage_that_is_only_assumed_convex_stays_on_ipopt():
    model = ms.Model(2)
    for stage in model.stages:
        x = stage.state("x", lower=0.1, upper=2, initial=1).outgoing
        stage.minimize(x * ms.log(x))
    policy = ms.train(model, "sddp", assume_convex=True)
    assert policy.bound == pytest.approx(-2 / np.e)
    assert set(policy.details["solves"]) == {"ipopt"}
