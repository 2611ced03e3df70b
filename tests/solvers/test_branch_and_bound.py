"""Our own search, against HiGHS's and against enumeration."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from msplan.lowering.program import Program, Varying
from msplan.solvers import branch_and_bound
from msplan.solvers.fallback import SEARCH_WORKLOAD
from msplan.solvers.interface import CutPool, Status
from msplan.solvers.stage_solver import StageSolver

NO_STATE, NO_RANDOMS = np.empty(0), np.empty((1, 0))


def searcher(program, table=NO_RANDOMS, lazy=None, **settings):
    return StageSolver(program, table, lazy, workload=SEARCH_WORKLOAD, **settings)


def random_program(seed):
    """Two states, five integers and three continuous columns, with all kinds of number varying."""
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(-4, 6, (4, 10))
    program = Program.of(
        rng.uniform(-30, 30, 10), matrix, row_lower=[-np.inf, -np.inf, 0, 3],
        row_upper=[9, 6, np.inf, 3], lower=-1.5, upper=rng.uniform(1, 4, 10),
        integer=np.arange(10) // 2 % 4 > 0, incoming=2,
    )  # fmt: skip
    at = {"cost": [3], "upper": [4, 9], "row_upper": [1], "matrix": [2, 25, 39]}
    varying = Varying({part: np.array(places) for part, places in at.items()})
    table = rng.uniform([-30, 0, 0, -25, -4, -4, -4], [30, 3, 3, 9, 6, 6, 6], (3, 7))
    return replace(program, varying=varying), table, rng.uniform(0, 1, 2)


@pytest.mark.parametrize("seed", range(6))
def test_it_agrees_with_highs(seed):
    program, table, state = random_program(seed)
    ours = searcher(program, table)
    found, right = ours.solve_all(state), StageSolver(program, table).solve_all(state)
    assert found.status.tolist() == right.status.tolist()
    solved = right.status == Status.OPTIMAL
    assert found.objective[solved] == pytest.approx(right.objective[solved])
    assert found.bound[solved] == pytest.approx(right.objective[solved])
    assert ours.counts["branch_and_bound"] == solved.sum() > 0


@pytest.mark.parametrize(
    ("program", "status"),
    [
        (Program.of([1], integer=True), Status.UNBOUNDED),
        (Program.of([1], [[2]], row_lower=1, row_upper=1, integer=True), Status.INFEASIBLE),
        (Program.of([1], lower=0.2, upper=0.8, integer=True), Status.INFEASIBLE),
    ],
)
def test_only_highs_declares_that_there_is_no_optimum(program, status):
    solver = searcher(program)
    assert solver.solve_all(NO_STATE).status[0] == status
    assert solver.counts["branch_and_bound"] == 0


def test_a_row_that_is_cheaper_to_break_than_to_meet_is_met():
    program = Program.of([1], [[1e-4]], row_lower=0.01005, lower=0, integer=True)
    assert searcher(program).solve_all(NO_STATE).objective[0] == 101


def knapsack(size=12):
    rng = np.random.default_rng(0)
    weights = rng.uniform(10, 20, size)
    values = weights + rng.uniform(0, 2, size)
    program = Program.of(-values, [weights], row_upper=70, lower=0, upper=1, integer=True)
    choices = np.array(list(product((0, 1), repeat=size)))
    return program, choices[choices @ weights <= 70]


def test_a_repeated_search_starts_from_its_leaves_and_heeds_new_rows():
    (program, choices), lazy = knapsack(), CutPool(np.arange(12))
    solver, nodes = searcher(program, lazy=lazy), []
    for _ in range(4):
        found = solver.solve_all(NO_STATE, wants_solution=True)
        assert found.objective[0] == pytest.approx((choices @ program.cost).min())
        nodes.append(solver._first_solver._linear.counts.total())
        point = found.primal[0]
        lazy.append(1 - 2 * point, 1 - point.sum())
        choices = choices[(choices != point).any(axis=1)]
    assert solver.counts["branch_and_bound"] == 4
    assert np.diff(nodes).mean() < nodes[0] / 2


def test_long_searches_go_to_highs_and_soon_are_not_begun(monkeypatch):
    monkeypatch.setattr(branch_and_bound, "MOST_NODES", 2)
    monkeypatch.setattr(branch_and_bound, "_PATIENCE", 2)
    program, choices = knapsack(8)
    solver = searcher(program, np.empty((5, 0)))
    assert solver.solve_all(NO_STATE).objective == pytest.approx((choices @ program.cost).min())
    assert (solver.counts["highs"], solver.counts["fallback"]) == (5, 0)
    assert solver._first_solver._linear.counts.total() <= 2 * 3


def test_a_search_that_stops_at_a_gap_keeps_a_valid_bound():
    program, choices = knapsack()
    found = searcher(program, gap=0.2).solve_all(NO_STATE)
    assert found.bound[0] < (choices @ program.cost).min() <= found.objective[0] + 1e-9
    assert found.objective[0] <= 0.8 * found.bound[0]
