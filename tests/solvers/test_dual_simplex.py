"""The compiled dual simplex against HiGHS."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.linear_programs import random_stage

from msplan.lowering.program import Program, Varying
from msplan.solvers.compiled.dual_simplex import DualSimplex, copies
from msplan.solvers.interface import Batch, CutPool, Status
from msplan.solvers.stage_solver import StageSolver

BIG_JOB = 10**6
KINDS = {
    "plain": {},
    "degenerate": {"degenerate": True},
    "badly scaled": {"decades": 4},
    "both": {"degenerate": True, "decades": 4},
    "larger": {"size": 40},
}


def compare_with_highs(seeds, **kind):
    counts = Counter()
    for seed in seeds:
        stage = random_stage(seed, **kind)
        solver = StageSolver(stage.program, stage.table, stage.lazy, workload=BIG_JOB)
        for turn, state in enumerate(stage.states[:4]):
            solutions, optimum = solver.solve_all(state), stage.optimum(turn, turn)
            assert not solutions.status.any()
            assert solutions.objective[turn] == pytest.approx(optimum, rel=1e-8, abs=1e-8)
            assert solutions.bound[turn] == pytest.approx(optimum, rel=1e-8, abs=1e-8)
            stage.add_cuts(25)
        counts += solver.counts
    assert counts["fallback"] <= 0.005 * counts["kernel"]


@pytest.mark.parametrize("kind", KINDS)
def test_matches_highs(kind):
    compare_with_highs(range(15), **KINDS[kind])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_matches_highs_on_many(kind):
    compare_with_highs(range(15, 200), **KINDS[kind])


@given(
    seed=st.integers(0, 10**6),
    width=st.integers(1, 6),
    offset=st.sampled_from([0.0, 1e3, 1e6]),
    reach=st.sampled_from([1e-3, 1.0, 1e4]),
)
def test_the_screen_misses_no_row(seed, width, offset, reach):
    """The least height above many tangents, also where single precision cannot tell them apart."""
    rng = np.random.default_rng(seed)
    program = Program.of([0] * width + [1], incoming=width)
    lazy = CutPool(np.arange(width + 1))
    kernel = DualSimplex(program, lazy)
    for count in (1, 40, 700, 1500):
        touch = reach * rng.normal(size=(count, width))
        intercepts = -(touch * (touch + 2 * offset)).sum(axis=1)
        lazy.extend(np.column_stack([-2 * touch, np.ones(count)]), intercepts)
        states = offset + reach * rng.normal(size=(50, width))
        solutions = kernel.solve(Batch(states, np.empty((1, 0)), np.zeros(50, np.int64), False))
        terms = np.abs(states) @ np.abs(lazy.coefficients[:, :-1]).max(axis=0)
        highest = (lazy.intercepts - states @ lazy.coefficients[:, :-1].T).max(axis=1)
        assert not solutions.status.any()
        assert (
            np.abs(solutions.objective - highest) <= 3e-10 * (1 + terms + np.abs(highest))
        ).all()


def test_the_screen_reads_a_small_part_of_a_large_pool():
    rng = np.random.default_rng(0)
    lazy, touch = CutPool(np.arange(3)), rng.normal(size=(8000, 2))
    lazy.extend(np.column_stack([-2 * touch, np.ones(8000)]), -(touch**2).sum(axis=1))
    kernel = DualSimplex(Program.of([0, 0, 1], incoming=2), lazy)
    states = np.cumsum(0.05 * rng.normal(size=(500, 2)), axis=0)
    kernel.solve(Batch(states, np.empty((1, 0)), np.zeros(500, np.int64), False))
    assert kernel.work.blocks_read / 500 < kernel.work.blocks / 5


@pytest.mark.parametrize(("volume", "penalty"), [(1e6, 1e3), (1, 1e9), (1e6, 1e9), (1e-4, 1e3)])
def test_extreme_volumes_and_penalties_stay_on_the_kernel(volume, penalty):
    """Columns: stored before and after, hydro, spill, thermal, shortage."""
    program = Program.of(
        [0, -20, 0, 0, 50, penalty], [[-1, 1, 1, 1, 0, 0], [0, 0, 1, 0, 1, 1]],
        row_lower=[0, 150 * volume], row_upper=[0, 150 * volume],
        lower=0, upper=volume * np.array([0, 200, np.inf, np.inf, 100, np.inf]), incoming=1,
        varying=Varying({"row_lower": np.array([0]), "row_upper": np.array([0])}),
    )  # fmt: skip
    water = np.random.default_rng(0).uniform(0, 400, 300)
    solutions = DualSimplex(program, CutPool(np.empty(0, np.int64))).solve(
        Batch(np.zeros((1, 1)), np.outer(water, [volume, volume]), np.arange(300), False)
    )
    cost = penalty * np.maximum(50 - water, 0) + 50 * np.clip(150 - water, 0, 100)
    assert not solutions.status.any()
    assert solutions.bound == pytest.approx(volume * (cost - 20 * np.clip(water - 150, 0, 200)))


@pytest.mark.parametrize("far", [1e9, 1e30])
def test_far_bounds_in_place_of_none_stay_on_the_kernel(far):
    rng = np.random.default_rng(0)
    for _ in range(10):
        matrix, duals = rng.normal(size=(10, 30)), rng.normal(size=10)
        best = rng.random(30) * (np.arange(30) < 10)
        cost, sides = duals @ matrix + (best == 0), matrix @ best
        program = Program.of(cost, matrix, row_lower=sides, row_upper=sides, lower=0, upper=far)
        solver = StageSolver(program, np.empty((1, 0)), workload=BIG_JOB)
        assert solver.solve_all(np.empty(0)).bound[0] == pytest.approx(cost @ best)
        assert solver.counts == {"kernel": 1}


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf, 1e300])
def test_poisoned_numbers_spoil_only_their_own_solve(poison):
    for seed in range(10):
        stage = random_stage(seed)
        stage.add_cuts(50)
        kernel, table = DualSimplex(stage.program, stage.lazy), stage.table.copy()
        clean = kernel.solve(Batch(stage.states[:1], table, np.array([0]), False))
        for place in range(table.shape[1]):
            table = stage.table.copy()
            table[1, place] = poison
            solutions = kernel.solve(Batch(stage.states[:1], table, np.array([1, 0]), False))
            assert solutions.status[0] == Status.FAILED or np.isfinite(solutions.objective[0])
            assert solutions.objective[1] == pytest.approx(clean.objective[0])


def test_arrays_that_do_not_fit_never_reach_memory():
    program = Program.of([1, 1], lower=0, incoming=1, varying=Varying({"cost": np.array([1])}))
    kernel, one = DualSimplex(program, CutPool(np.empty(0, np.int64))), np.ones((1, 1))
    assert kernel.solve(Batch(one, one, np.array([1, -1, 0]), True)).status.tolist() == [3, 3, 0]
    with pytest.raises(ValueError, match="states"):
        kernel.solve(Batch(np.ones((1, 2)), one, np.array([0]), True))
    with pytest.raises(ValueError, match="table"):
        kernel.solve(Batch(one, np.ones((1, 2)), np.array([0]), True))


def test_solves_never_write_the_arrays_that_like_workspaces_share():
    copies._prototypes.clear()
    stages = [random_stage(seed) for seed in range(8)]
    solvers = [DualSimplex(stage.program, stage.lazy) for stage in stages]
    shared = [array for one in copies._prototypes.values() for array in one.memory]
    before = [array.tobytes() for array in shared]
    for stage, solver in zip(stages, solvers, strict=True):
        stage.add_cuts(40)
        solver.solve(Batch(stage.states[:1], stage.table, np.arange(len(stage.table)), True))
    assert before and [array.tobytes() for array in shared] == before


def test_a_slope_follows_its_outcome_though_no_pivot_is_needed():
    """The least y with y >= a * x, where a is random."""
    varying = Varying({"matrix": np.array([0])})
    program = Program.of([0, 1], [[-1, 1]], row_lower=0, lower=0, incoming=1, varying=varying)
    solver = DualSimplex(program, CutPool(np.empty(0, np.int64)))
    found = solver.solve(Batch(np.ones((1, 1)), -np.array([[2.0], [3], [5]]), np.arange(3), False))
    assert found.slope.ravel().tolist() == found.bound.tolist() == [2, 3, 5]


def test_threads_get_the_same_bits():
    def work(_):
        stage = random_stage(1, size=30, outcomes=300)
        stage.add_cuts(80)
        solver = StageSolver(stage.program, stage.table, stage.lazy, workload=BIG_JOB)
        return solver.solve_all(stage.states[0], wants_solution=True).primal.tobytes()

    with ThreadPoolExecutor(3) as threads:
        assert len(set(threads.map(work, range(6)))) == 1
