"""One suite for every solver. Each is called bare, so no fallback can hide a fault."""

from dataclasses import replace

import numpy as np
import pytest
from support.linear_programs import random_stage

from msplan.lowering.program import Program, Varying
from msplan.solvers import fallback
from msplan.solvers.interface import Batch, CutPool, Status

LINEAR = [
    fallback.KERNEL,
    fallback.SPARSE_KERNEL,
    fallback.SHARDED_KERNEL,
    fallback.HIGHS,
    fallback.COLD_HIGHS,
    fallback.MAGNIFIED_HIGHS,
    fallback.INTERIOR_HIGHS,
]
QUADRATIC = [fallback.ACTIVE_SET, fallback.DAQP, fallback.PIQP, fallback.GUROBI, fallback.IPOPT]
INTEGER = [fallback.HIGHS_MIP, fallback.LOOSE_HIGHS_MIP, fallback.GUROBI]
NO_OUTCOMES = np.empty((1, 0))


def for_each(specs):
    return pytest.mark.parametrize("spec", specs, ids=lambda spec: spec.class_name)


def build(spec, program, lazy=None):
    if spec.name == "gurobi":
        pytest.importorskip("gurobipy")
    return spec.build(program, lazy or CutPool(np.empty(0, np.int64)))


def solve(solver, incoming=((),), table=NO_OUTCOMES, wants_solution=True):
    incoming, table = np.array(incoming, float), np.array(table, float)
    which = np.arange(len(table)) if len(incoming) == 1 else np.zeros(len(incoming), np.int64)
    return solver.solve(Batch(incoming, table, which, wants_solution))


def close(expected):
    return pytest.approx(np.array(expected, float), rel=1e-6, abs=1e-6)


def dispatch(**varying):
    """Stock, a cheap plant of size 4 and a dear one meet a demand of 10."""
    positions = {part: np.array(at) for part, at in varying.items()}
    return Program.of(
        [0, 2, 5], [[1, 1, 1]], row_lower=10, lower=0, upper=[0, 4, np.inf],
        constant=1.0, incoming=1, varying=Varying(positions),
    )  # fmt: skip


@for_each(LINEAR + QUADRATIC)
def test_solution_duals_and_slope_for_a_state_each(spec):
    solutions = solve(build(spec, dispatch()), [[3], [8], [12]])
    assert not solutions.status.any()
    assert solutions.objective == close([24, 5, 1])
    assert solutions.bound == close([24, 5, 1])
    assert solutions.primal == close([[3, 4, 3], [8, 2, 0], [12, 0, 0]])
    assert solutions.duals == close([[5], [2], [0]])
    assert solutions.slope == close([[-5], [-2], [0]])


@for_each(LINEAR + QUADRATIC)
def test_the_solution_is_left_out_unless_wanted(spec):
    solutions = solve(build(spec, dispatch()), [[3]], wants_solution=False)
    assert solutions.primal.shape == solutions.duals.shape == (1, 0)
    assert solutions.slope == close([[-5]])


@for_each(LINEAR + QUADRATIC)
@pytest.mark.parametrize(
    ("part", "at", "values", "objectives"),
    [
        ("row_lower", 0, [10, 5], [24, 5]),
        ("cost", 1, [2, 6], [24, 36]),
        ("constant", 0, [0, -7], [23, 16]),
        ("upper", 1, [0, 9, 4], [36, 15, 24]),
        ("lower", 2, [0, 5], [24, 30]),
        ("matrix", 2, [1, 3, 0.5], [24, 1 + 35 / 3, 39]),
        ("matrix", 0, [0, 2], [39, 9]),
    ],
)
def test_each_part_may_vary(spec, part, at, values, objectives):
    solutions = solve(build(spec, dispatch(**{part: [at]})), [[3]], np.transpose([values]))
    assert not solutions.status.any()
    assert solutions.objective == close(objectives)


@for_each(LINEAR + QUADRATIC)
def test_rows_appended_between_calls_count(spec):
    """Tangents of x^2 are all that bounds the last column; then a row without it cuts x off."""
    program = Program.of([-3, 1], lower=[-10, -np.inf], upper=[10, np.inf])
    lazy = CutPool(np.array([0, 1]))
    solver = build(spec, program, lazy)
    lazy.append(np.array([0.0, 1.0]), 0.0)
    assert solve(solver).objective == close([-30])
    for x in np.linspace(-10, 10, 401):
        lazy.append(np.array([-2 * x, 1.0]), -x * x)
    assert solve(solver).objective == close([-2.25])
    lazy.append(np.array([-1.0, 0.0]), -1.0)
    assert solve(solver).objective == close([-2])


@for_each(LINEAR + QUADRATIC)
@pytest.mark.parametrize(
    ("program", "objective"),
    [
        (Program.of([1, -1], lower=-2, upper=3), -5),
        (Program.of([1, 0], [[1, 0], [0, 0]], row_lower=[2, -1]), 2),
        (Program.of([1, 1], [[1, 1], [2, 2]], row_lower=[1, 2], row_upper=[1, 2], lower=0), 1),
        (Program.of([1], [[1]], lower=4, upper=4), 4),
    ],
    ids=["no rows", "an empty row and free columns", "a repeated equality", "all fixed"],
)
def test_odd_shapes(spec, program, objective):
    solutions = solve(build(spec, program))
    assert solutions.status[0] == Status.OPTIMAL
    assert solutions.objective == close([objective])


@for_each(LINEAR + QUADRATIC)
def test_no_optimum_is_never_called_optimal_and_spoils_no_later_solve(spec):
    program = replace(dispatch(row_lower=[0]), upper=np.array([0, 4, 3.0]))
    solutions = solve(build(spec, program), [[3]], [[9], [11], [5]])
    assert solutions.status[1] in (Status.INFEASIBLE, Status.FAILED)
    assert not solutions.status[[0, 2]].any()
    assert solutions.objective[[0, 2]] == close([19, 5])

    solutions = solve(build(spec, dispatch(cost=[2])), [[3]], [[-1], [5]])
    assert solutions.status[0] in (Status.UNBOUNDED, Status.FAILED)
    assert solutions.status[1] == Status.OPTIMAL
    assert solutions.objective[1] == close(24)


@for_each(LINEAR + QUADRATIC)
@pytest.mark.parametrize("seed", range(3))
def test_cuts_of_random_programs_are_tight_and_valid(spec, seed):
    stage = random_stage(seed)
    stage.add_cuts(50)
    solver = build(spec, stage.program, stage.lazy)
    solutions = solve(solver, stage.states[:1], stage.table[:3])
    solved = np.flatnonzero(solutions.status == Status.OPTIMAL)
    assert len(solved) >= (3 if spec in LINEAR else 2)
    for outcome in solved:
        assert solutions.objective[outcome] == close(stage.optimum(0, outcome))
        cut = solutions.bound[outcome] + solutions.slope[outcome] @ (
            stage.states[1] - stage.states[0]
        )
        assert cut <= stage.optimum(1, outcome) + 1e-6


@for_each(QUADRATIC)
def test_a_faint_curvature_gives_an_unbiased_dual(spec):
    program = Program.of(
        [0, 0], [[1, 1]], row_lower=2000, row_upper=2000, factor=np.eye(2), weight=2e-6
    )
    assert solve(build(spec, program)).duals[0, 0] == pytest.approx(0.002, rel=1e-6)


@for_each(QUADRATIC)
def test_an_unused_variable_and_an_empty_row_hang_nothing(spec):
    program = Program.of(
        [1, 0], [[0, 0]], row_upper=1, lower=[-10, -np.inf], upper=[10, np.inf], factor=[[1, 0]]
    )
    assert solve(build(spec, program)).objective == close([-0.5])


@for_each(INTEGER)
def test_integers_with_a_fractional_state_and_lazy_rows(spec):
    program, lazy = replace(dispatch(), integer=np.ones(3, bool)), CutPool(np.array([2]))
    solver = build(spec, program, lazy)
    solutions = solve(solver, [[3.5]])
    assert solutions.objective == close([24])
    assert solutions.bound == close([24])
    assert np.isnan(solutions.slope).all()
    lazy.append(np.ones(1), 4.2)
    assert solve(solver, [[3.5]]).primal == close([[3.5, 2, 5]])
