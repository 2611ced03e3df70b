"""Stages of small blocks, in closed form, against dense algebra and against true solves."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from msplan.lowering.blocks import find_blocks
from msplan.lowering.curvature import always_equal, curvatures
from msplan.lowering.low_rank import DiagonalPlusLowRank
from msplan.lowering.program import Program, Varying
from msplan.lowering.relaxation import Future, relax

STATES, OWN = 12, 3  # A block has an element of the state, and so many decisions.
WIDTH = STATES * (1 + OWN)


def random_stage(seed, ties, squares):
    """Each block has so many equalities and squares; two squares and an equality couple them."""
    rng = np.random.default_rng(seed)

    def local(count):
        lines = rng.normal(size=(STATES, count, 1 + OWN))
        lines *= rng.random(lines.shape) < 0.8
        return np.hstack([block_diag(*lines[..., :1]), block_diag(*lines[..., 1:])])

    factor = np.vstack([rng.normal(size=(2, WIDTH)), local(squares)])
    matrix = np.vstack([rng.normal(size=(1, WIDTH)), local(ties)])
    matrix = matrix[matrix[:, STATES:].any(axis=1)]
    sides, lower, upper = rng.normal(size=len(matrix)), np.full(WIDTH, -9.0), np.full(WIDTH, 9.0)
    lower[-1] = upper[-1] = 2
    parts = ["cost", "offset", "weight", "factor", "matrix"]
    varied = [part for part in parts if rng.random() < 0.5]
    program = Program.of(
        rng.normal(size=WIDTH),
        matrix,
        factor=factor,
        offset=rng.normal(size=len(factor)),
        row_lower=sides,
        row_upper=sides,
        lower=lower,
        upper=upper,
        constant=5.0,
        incoming=STATES,
    )
    sizes = {part: getattr(program, part).size for part in varied}
    varying = Varying(
        {part: rng.permutation(size)[: 1 + size // 3] for part, size in sizes.items()}
    )
    vars(program)["varying"] = varying
    later = DiagonalPlusLowRank(rng.random(STATES) * (seed % 2), rng.normal(size=(2, STATES)))
    future = Future(STATES + OWN * np.arange(STATES), later, 3.0, rng.normal(size=STATES))
    return program, rng.uniform(0.5, 2, (2, varying.width)), future


def with_future(program, future):
    placed = np.eye(WIDTH)[future.columns]
    factor = future.curvature.factor() @ placed
    whole = program.with_squares(factor, np.ones(len(factor)))
    vars(whole).update(cost=whole.cost + future.slope @ placed)
    return whole


def relaxed(program, table, future):
    return relax(program, table, find_blocks(program, *always_equal(program, table)), future)


def matrix_of(found, outcome):
    at = min(outcome, len(found.rows) - 1)
    return DiagonalPlusLowRank(found.diagonals[at], found.rows[at]).matrix()


@settings(max_examples=25)
@example(5, 0, 1)  # A slight coefficient leaves the dense derivation with nearly parallel moves.
@given(st.integers(0, 10_000), st.integers(0, 1), st.integers(1, 5))
def test_the_curvature_is_the_dense_derivations(seed, ties, squares):
    program, table, future = random_stage(seed, ties, squares)
    if (found := relaxed(program, table, future)) is None:
        return
    for expected, alike in curvatures(with_future(program, future), table, through_equalities=True):
        matrix = matrix_of(found, alike.argmax())
        assert matrix == pytest.approx(expected, abs=1e-5 * (1 + np.abs(expected).max()))


@pytest.mark.parametrize("seed", range(8))
def test_the_value_solves_the_optimality_conditions(seed):
    program, table, future = random_stage(seed, seed % 2, 6)
    found, state = relaxed(program, table, future), np.random.default_rng(0).normal(size=STATES)
    for number, outcome in enumerate(table):
        whole = with_future(program.realise(outcome), future)
        rows = np.vstack([whole.matrix.toarray(), np.eye(WIDTH)[[*range(STATES), -1]]])
        system = np.block([[whole.hessian().toarray(), rows.T], [rows, np.zeros((len(rows),) * 2)]])
        gradient = whole.cost + whole.factor.T @ (whole.weight * whole.offset)
        best = np.linalg.solve(system, np.r_[-gradient, whole.row_lower, state, 2])[:WIDTH]
        exact = whole.objective(best) + future.value
        value = found.values[number] + found.slopes[number] @ state
        value += state @ matrix_of(found, number) @ state / 2
        assert exact - 1e-6 * abs(exact) <= value <= exact


def test_a_cost_that_only_bounds_hold_up_gives_curvature_and_no_cut():
    program = Program.of([0, 1], factor=[[2, 0]], lower=0, incoming=1)
    none = Future(np.empty(0, int), DiagonalPlusLowRank.of_diagonal(np.empty(0)), 0, np.empty(0))
    found = relaxed(program, np.empty((1, 0)), none)
    assert (found.diagonals.item(), found.values.item()) == (pytest.approx(4), -np.inf)


def test_a_chain_of_short_squares_is_not_taken_for_blocks():
    program = Program.of(np.zeros(60), factor=np.diff(np.eye(60), axis=0), incoming=1)
    assert find_blocks(program, *always_equal(program, np.empty((1, 0)))) is None


@settings(max_examples=20)
@given(st.integers(0, 10_000), st.integers(0, 12))
def test_low_rank_algebra_agrees_with_the_matrices(seed, count):
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(1, 9))
    one, other = (
        DiagonalPlusLowRank(rng.random(9), np.vstack([shared, rng.normal(size=(count, 9))]))
        for _ in range(2)
    )
    assert one.compressed(is_exact=True).matrix() == pytest.approx(one.matrix())
    below = one.below(other)
    for larger, smaller in ((one, below), (other, below)):
        assert np.linalg.eigvalsh(larger.matrix() - smaller.matrix()).min() > -1e-9
    assert len(below.rows) >= 1
    assert one.modulus(np.ones(9)) == pytest.approx(np.linalg.eigvalsh(one.matrix())[0])


def test_of_many_rows_the_weak_are_dropped():
    strengths = np.geomspace(10, 1e-3, 60)
    whole = DiagonalPlusLowRank(np.ones(80), np.sqrt(strengths)[:, None] * np.eye(60, 80))
    kept = whole.compressed(is_exact=False)
    lost = np.linalg.eigvalsh(whole.matrix() - kept.matrix())
    assert len(kept.rows) < 40
    assert -1e-12 < lost[0] <= lost[-1] < 0.05
