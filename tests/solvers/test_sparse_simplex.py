"""The sparse dual simplex against HiGHS. It is called bare, so no fallback can hide a fault."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from support.linear_programs import random_stage, referee
from support.networks import network

from msplan import deadline
from msplan.lowering.program import Program, Varying
from msplan.solvers.compiled.jit.compiled_solver import CompiledSolver
from msplan.solvers.compiled.sparse_simplex import SparseSimplex, backend, basis_store
from msplan.solvers.interface import Batch, CutPool, Status
from msplan.solvers.stage_solver import StageSolver, solve_once

NO_CUTS = CutPool(np.empty(0, np.int64))
ONE_SOLVE = Batch(np.empty((1, 0)), np.empty((1, 0)), np.zeros(1, np.int64), True)
KINDS = {
    "plain": {},
    "degenerate": {"degenerate": True},
    "badly scaled": {"decades": 4},
    "both": {"degenerate": True, "decades": 4},
    "larger": {"size": 150},
}


def every_outcome(table, state=()):
    return Batch(np.array([state], float), table, np.arange(len(table)), True)


def compare_with_highs(seeds, **kind):
    for seed in seeds:
        stage = random_stage(seed, **kind)
        kernel = SparseSimplex(stage.program, stage.lazy)
        for turn, state in enumerate(stage.states[:4]):
            solutions = kernel.solve(every_outcome(stage.table, state))
            optimum = stage.optimum(turn, turn)
            assert not solutions.status.any()
            assert solutions.objective[turn] == pytest.approx(optimum, rel=1e-8, abs=1e-8)
            assert solutions.bound[turn] == pytest.approx(optimum, rel=1e-8, abs=1e-8)
            stage.add_cuts(25)


@pytest.mark.parametrize("kind", KINDS)
def test_matches_highs(kind):
    compare_with_highs(range(10), **KINDS[kind])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_matches_highs_on_many(kind):
    compare_with_highs(range(10, 100), **KINDS[kind])


@given(seed=st.integers(0, 10**6), rows=st.integers(1, 30))
def test_is_optimal_exactly_where_highs_is(seed, rows):
    """Small whole numbers, repeated rows and free columns. Many have no optimum."""
    rng, columns = np.random.default_rng(seed), 2 * rows
    for _ in range(8):
        matrix = rng.integers(-1, 2, (rows, columns)) * (rng.random((rows, columns)) < 3 / rows)
        matrix[-1] = matrix[0]
        sides = matrix @ rng.integers(0, 2, columns) + (rng.random(rows) < 1 / rows)
        program = Program.of(
            rng.integers(-1, 3, columns), matrix,
            row_lower=sides, row_upper=sides + rng.choice([0, 0, np.inf], rows),
            lower=rng.choice([0, -np.inf], columns, p=[0.9, 0.1]),
            upper=rng.choice([1, np.inf], columns, p=[0.7, 0.3]),
        )  # fmt: skip
        found, expected = SparseSimplex(program, NO_CUTS).solve(ONE_SOLVE), solve_once(program)
        if expected.status[0] == Status.OPTIMAL:
            assert found.bound == pytest.approx(expected.objective, abs=1e-8)
        else:
            assert found.status[0] == Status.FAILED


def test_a_network_goes_to_the_sparse_kernel_and_matches_highs():
    program, table = network()
    solver = StageSolver(program, table, workload=10**6)
    optima = [referee(program.realise(outcome), NO_CUTS, np.empty(0)) for outcome in table]
    assert solver.solve_all(np.empty(0)).bound == pytest.approx(optima, rel=1e-9)
    assert solver.counts == {"sparse_kernel": len(table)}


def test_an_assignment_with_many_ties():
    size = 60
    costs = np.random.default_rng(0).integers(0, 3, (size, size)) * np.arange(size)
    line, ones = sparse.eye_array(size), np.ones((1, size))
    matrix = sparse.vstack([sparse.kron(line, ones), sparse.kron(ones, line)])
    program = Program.of((costs + costs.T).ravel(), matrix, row_lower=1, row_upper=1, lower=0)
    best = (costs + costs.T)[linear_sum_assignment(costs + costs.T)].sum()
    assert SparseSimplex(program, NO_CUTS).solve(ONE_SOLVE).bound == pytest.approx([best])


def test_perturbed_costs_end_a_stall():
    """With no cost every pivot is degenerate, and nothing else leads towards a feasible point."""
    rng, shape = np.random.default_rng(0), (500, 1000)
    sizes = np.exp(2 * rng.normal(size=shape)) * (rng.random(shape) < 6 / shape[0])
    matrix = sparse.csr_array(sizes * rng.choice([-1, 1], shape))
    sides = matrix @ rng.integers(0, 2, shape[1])
    program = Program.of(
        np.zeros(shape[1]), matrix, row_lower=sides, row_upper=sides, lower=0, upper=1
    )
    kernel = SparseSimplex(program, NO_CUTS)
    assert matrix @ kernel.solve(ONE_SOLVE).primal[0] == pytest.approx(sides, abs=1e-6)
    assert kernel.work.pivots < 8 * shape[0]


@pytest.mark.parametrize("costs_vary", [False, True])
def test_an_outcome_solved_before_starts_from_its_own_basis(costs_vary):
    program, table = network()
    if costs_vary:
        varying = Varying(program.varying.positions | {"cost": np.array([0])})
        program, table = replace(program, varying=varying), np.hstack([table, 1 + table[:, :1]])
    kernel = SparseSimplex(program, NO_CUTS)
    first, pivots = kernel.solve(every_outcome(table)), kernel.work.pivots
    assert kernel.solve(every_outcome(table)).bound == pytest.approx(first.bound)
    assert kernel.work.pivots == pivots


def test_stored_bases_keep_to_their_memory(monkeypatch):
    program, table = network(outcomes=12)
    roomy = SparseSimplex(program, NO_CUTS).solve(every_outcome(table))
    monkeypatch.setattr(basis_store, "BASIS_BYTES", 60_000)
    kernel = SparseSimplex(program, NO_CUTS)
    assert 1 < kernel.store.room < 60_000 / (4 * (program.columns + program.rows))
    assert kernel.solve(every_outcome(table)).bound == pytest.approx(roomy.bound)


def test_pauses_change_no_bit(monkeypatch):
    program, table = network()
    whole = SparseSimplex(program, NO_CUTS).solve(every_outcome(table))
    monkeypatch.setattr(backend, "EFFORT", 1)
    paused = SparseSimplex(program, NO_CUTS).solve(every_outcome(table))
    assert not whole.status.any()
    assert paused.primal.tobytes() == whole.primal.tobytes()


@pytest.mark.parametrize("looks", [1, 20, 200])
def test_a_deadline_stops_a_solve_half_way_and_spoils_no_later_one(monkeypatch, looks):
    program, table = network()
    program = replace(program, cost=np.append(-1.0, program.cost[1:]))  # So there is a phase one.
    optima = SparseSimplex(program, NO_CUTS).solve(every_outcome(table)).bound
    kernel = SparseSimplex(program, NO_CUTS)
    check = Mock(side_effect=[None] * looks + [deadline.Stopped("time_limit")])
    with monkeypatch.context() as patch, pytest.raises(deadline.Stopped):
        patch.setattr(backend, "EFFORT", 1)
        patch.setattr(deadline, "check", check)
        kernel.solve(every_outcome(table[:1]))
    assert kernel.solve(every_outcome(table)).bound == pytest.approx(optima)


def test_a_batch_from_other_machine_code_runs_to_its_end(monkeypatch):
    program, table = network()
    kernel = SparseSimplex(program, NO_CUTS)
    optima = kernel.solve(every_outcome(table[:3])).bound
    monkeypatch.setattr(SparseSimplex, "_run", CompiledSolver._run)
    assert kernel.solve(every_outcome(table)).bound[:3] == pytest.approx(optima)


def test_factors_that_fill_in_get_more_room_up_to_a_limit(monkeypatch):
    rng, size = np.random.default_rng(0), 300
    matrix = sparse.random_array((size, size), density=5 / size, rng=rng) + sparse.eye_array(size)
    point, cost = rng.normal(size=(2, size))
    program = Program.of(cost, matrix, row_lower=matrix @ point, row_upper=matrix @ point)
    assert SparseSimplex(program, NO_CUTS).solve(ONE_SOLVE).primal[0] == pytest.approx(point)
    monkeypatch.setattr(backend, "MOST_GROWTH", 1)
    assert SparseSimplex(program, NO_CUTS).solve(ONE_SOLVE).status[0] == Status.FAILED


def test_a_basis_that_an_outcome_makes_singular_is_mended():
    program = Program.of(
        [1, 1, 9, 9], [[1, 2, 1, 0], [2, 1, 0, 1]], row_lower=3, row_upper=3, lower=0,
        varying=Varying({"matrix": np.array([3, 4])}),
    )  # fmt: skip
    table = np.array([[2, 1], [0.5, 1], [0, 0], [2, 1]])
    solutions = SparseSimplex(program, NO_CUTS).solve(every_outcome(table))
    assert solutions.bound == pytest.approx([2, 15, 28.5, 2])


def test_many_cuts_that_bind_at_once():
    """Each of 100 costs-to-go has its own cuts, as under multi-cut."""
    rng, parts = np.random.default_rng(0), 100
    program = Program.of([0] * 3 + [1] * parts, lower=[-1] * 3 + [-50] * parts, upper=50)
    lazy = CutPool(np.arange(3 + parts))
    kernel = SparseSimplex(program, lazy)
    for _ in range(5):
        lazy.extend(np.hstack([rng.normal(size=(parts, 3)), np.eye(parts)]), rng.normal(size=parts))
        assert kernel.solve(ONE_SOLVE).bound == pytest.approx([referee(program, lazy, np.empty(0))])


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf, 1e300])
def test_poisoned_numbers_spoil_only_their_own_solve(poison):
    for seed in range(10):
        stage = random_stage(seed)
        stage.add_cuts(50)
        kernel = SparseSimplex(stage.program, stage.lazy)
        clean = kernel.solve(Batch(stage.states[:1], stage.table, np.array([0]), False))
        for place in range(stage.table.shape[1]):
            table = stage.table.copy()
            table[1, place] = poison
            solutions = kernel.solve(Batch(stage.states[:1], table, np.array([1, 0]), False))
            assert solutions.status[0] == Status.FAILED or np.isfinite(solutions.objective[0])
            assert solutions.objective[1] == pytest.approx(clean.objective[0])


def test_threads_get_the_same_bits():
    program, table = network()

    def work(_):
        return SparseSimplex(program, NO_CUTS).solve(every_outcome(table)).primal.tobytes()

    with ThreadPoolExecutor(3) as threads:
        assert len(set(threads.map(work, range(6)))) == 1
