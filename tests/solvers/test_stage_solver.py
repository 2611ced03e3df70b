"""The choice of solver, the order of solves, and falling back."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from support.linear_programs import random_stage

from msplan.errors import InputError
from msplan.lowering.program import Program, Varying
from msplan.solvers import fallback
from msplan.solvers.compiled.dual_simplex import DualSimplex
from msplan.solvers.interface import CutPool, Status
from msplan.solvers.ordering import outcome_order
from msplan.solvers.stage_solver import StageSolver, solve_once

BIG_JOB = 10**6
SUPPLY = Program.of([1], [[1]], lower=0, upper=5, varying=Varying({"row_lower": np.array([0])}))
NO_STATE = np.empty(0)


def first_solver(program, solver="auto", workload=0):
    return fallback.fallback_chain(program, CutPool(np.empty(0, np.int64)), solver, workload)[
        0
    ].name


def test_the_first_solver_follows_from_class_and_size():
    tall = Program.of([1], np.ones((fallback.KERNEL_ROWS + 1, 1)))
    squared = SUPPLY.with_squares([[1.0]], np.ones(1))
    assert first_solver(SUPPLY) == "highs"
    assert first_solver(SUPPLY, workload=BIG_JOB) == "kernel"
    assert first_solver(SUPPLY, "highs", BIG_JOB) == "highs"
    assert first_solver(tall, workload=BIG_JOB) == "sparse_kernel"
    assert first_solver(Program.of(np.ones(300), np.eye(300)), workload=BIG_JOB) == "sparse_kernel"
    assert first_solver(Program.of(np.ones(300), np.tri(300)), workload=BIG_JOB) == "kernel"
    assert first_solver(Program.of(np.ones(1200), np.tri(1200)), workload=BIG_JOB) == "highs"
    assert first_solver(replace(SUPPLY, integer=np.ones(1, bool)), "piqp", BIG_JOB) == "highs"
    assert first_solver(squared, "highs") == "daqp"
    assert first_solver(squared, "piqp", BIG_JOB) == "piqp"


def test_a_few_solves_of_a_large_dense_stage_repay_the_compile():
    dense, diagonal = (Program.of(np.ones(600), factor=f) for f in (np.tri(600), np.eye(600)))
    assert first_solver(dense, workload=50) == "active_set"
    assert first_solver(dense, workload=5) == first_solver(diagonal, workload=50) == "piqp"


def test_refusals_name_the_remedy():
    with pytest.raises(InputError, match="Choose one of"):
        solve_once(Program.of([1]), "cplex")
    with pytest.raises(InputError, match="gurobi"):
        solve_once(Program.of([1], factor=[[1]], integer=True))


@pytest.mark.parametrize("workload", [0, BIG_JOB])
def test_infeasible_outcomes_are_statuses_and_no_fallbacks(workload):
    solver = StageSolver(SUPPLY, np.array([[7.0], [3.0], [6.0], [1.0]]), workload=workload)
    solutions = solver.solve_all(NO_STATE)
    assert solutions.status.tolist() == [Status.INFEASIBLE, 0, Status.INFEASIBLE, 0]
    assert solutions.objective[[1, 3]] == pytest.approx([3, 1])
    assert solver.counts["fallback"] == 0
    assert solver.counts.total() == 4


@pytest.mark.parametrize("workload", [0, BIG_JOB])
@pytest.mark.parametrize(
    ("program", "status"),
    [
        (Program.of([]), Status.OPTIMAL),
        (Program.of([], np.zeros((1, 0)), row_lower=1), Status.INFEASIBLE),
        (Program.of([1], [[0]], lower=0, row_lower=1), Status.INFEASIBLE),
        (Program.of([1], lower=2, upper=1), Status.INFEASIBLE),
        (Program.of([1]), Status.UNBOUNDED),
        (Program.of([1], integer=True), Status.UNBOUNDED),
        (Program.of([1], [[2]], row_lower=1, row_upper=1, integer=True), Status.INFEASIBLE),
        (Program.of([1, 1], factor=[[1, 0]]), Status.UNBOUNDED),
        (Program.of([0], [[1]], factor=[[1]], row_lower=2, upper=1), Status.INFEASIBLE),
        (Program.of([np.nan], lower=0, upper=1), Status.FAILED),
    ],
)
def test_statuses(program, status, workload):
    solver = StageSolver(program, np.empty((1, 0)), workload=workload)
    assert solver.solve_all(NO_STATE).status[0] == status


@pytest.mark.parametrize("workload", [0, BIG_JOB])
def test_unbounded_is_judged_with_the_whole_pool(workload):
    lazy = CutPool(np.arange(2))
    lazy.extend(np.tile([1.0, 1.0], (100, 1)), -np.arange(100.0))
    solver = StageSolver(Program.of([0, 1]), np.empty((1, 0)), lazy, workload=workload)
    assert solver.solve_all(NO_STATE).status[0] == Status.UNBOUNDED
    lazy.append(np.array([-1.0, 1.0]), 2.0)
    lazy.extend(np.tile([1.0, 1.0], (100, 1)), -np.arange(100.0))
    assert solver.solve_all(NO_STATE).objective == pytest.approx([1])


def test_doubted_answers_go_to_highs_and_are_counted(monkeypatch):
    honest = DualSimplex.solve

    def doubting(self, batch, order=None):
        solutions = honest(self, batch, order)
        solutions.status[1], solutions.objective[1] = Status.FAILED, -1.0
        return solutions

    monkeypatch.setattr(DualSimplex, "solve", doubting)
    solver = StageSolver(SUPPLY, np.array([[4.0], [1.0], [3.0]]), workload=BIG_JOB)
    assert solver.solve_all(NO_STATE).objective == pytest.approx([4, 1, 3])
    assert solver.counts == {"kernel": 2, "highs": 1, "fallback": 1}


@pytest.mark.parametrize("workload", [0, BIG_JOB])
def test_a_large_batch_keeps_its_places(workload):
    stage = next(s for s in map(random_stage, range(20)) if s.states.size and s.table.size)
    stage.add_cuts(80)
    states, which = np.random.default_rng(0).integers(5, size=(2, 250))
    solver = StageSolver(stage.program, stage.table[:0], stage.lazy, workload=workload)
    solutions = solver.solve(stage.states[states], which, table=stage.table)
    for i in range(0, 250, 25):
        assert solutions.objective[i] == pytest.approx(stage.optimum(states[i], which[i]))
    assert solutions.primal[:, : stage.program.incoming] == pytest.approx(stage.states[states])


@pytest.mark.parametrize("count", [100, 3000])
def test_outcomes_are_ordered_so_that_neighbours_are_near(count):
    table = np.random.default_rng(0).normal(size=(count, 2))
    order = outcome_order(table)
    assert sorted(order) == list(range(count))
    ordered, listed = (np.hypot(*np.diff(t, axis=0).T).sum() for t in (table[order], table))
    assert ordered < listed / 3


def test_a_small_job_loads_no_compiler_and_survives_other_users_of_highs():
    script = """
import sys, highspy
other = highspy.Highs(); other.silent(); other.setOptionValue("threads", 2)
other.addVar(0, 1); other.run()
from msplan.lowering.program import Program
from msplan.solvers.stage_solver import solve_once
assert solve_once(Program.of([1], [[1]], row_lower=2)).objective[0] == 2
assert not {"numba", "llvmlite"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_pools_that_share_rows_grow_apart():
    first = CutPool(np.arange(2))
    first.append(np.array([1.0, 2.0]), 3.0)
    second = first.holding(first.coefficients, first.intercepts)
    second.append(np.array([4.0, 5.0]), 6.0)
    first.append(np.array([7.0, 8.0]), 9.0)
    assert first.coefficients.tolist() == [[1, 2], [7, 8]] and first.intercepts.tolist() == [3, 9]
    assert second.coefficients.tolist() == [[1, 2], [4, 5]] and second.intercepts.tolist() == [3, 6]
