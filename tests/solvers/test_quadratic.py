"""The solvers of quadratic stages, against closed forms and each other."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support.quadratic_programs import random_stage

from msplan.errors import InputError
from msplan.lowering.program import Program, Varying
from msplan.solvers.compiled.active_set import ActiveSet
from msplan.solvers.fallback import ACTIVE_SET, DAQP, GUROBI, PIQP
from msplan.solvers.interface import Batch, CutPool, Status
from msplan.solvers.qp.piqp import Piqp
from msplan.solvers.stage_solver import StageSolver, solve_once
from msplan.solvers.verification import Verifier

SPECS = {spec.name: spec for spec in (ACTIVE_SET, DAQP, PIQP, GUROBI)}
seeds = st.integers(0, 100_000)


@pytest.fixture(params=SPECS, scope="module")
def solver(request):
    if request.param == "gurobi":
        pytest.importorskip("gurobipy")
    return SPECS[request.param].build


def no_pool():
    return CutPool(np.empty(0, np.int64))


def solved(solver, program, lazy=None):
    batch = Batch(np.empty((1, 0)), np.empty((1, 0)), np.zeros(1, np.int64), True)
    return solver(program, lazy or no_pool()).solve(batch)


def written_out(stage, outcome, incoming):
    """The same solve with nothing varying, lazy or incoming: none of the machinery under test."""
    program, lazy = stage.program.realise(outcome), stage.lazy
    pool = np.zeros((lazy.count, program.columns))
    pool[:, lazy.columns] = lazy.coefficients
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[: len(incoming)] = upper[: len(incoming)] = incoming
    program = replace(program, incoming=0, lower=lower, upper=upper)
    return program.with_rows(pool, lazy.intercepts, np.full(lazy.count, np.inf))


@given(seed=seeds)
def test_values_and_cuts_match_the_program_written_out(solver, seed):
    stage = random_stage(seed)
    warm = solver(stage.program, stage.lazy)
    for _ in range(2):
        batch = stage.batch()
        solutions = warm.solve(batch)
        assert (solutions.status == Status.OPTIMAL).all()
        outcome, state = stage.table[batch.which[0]], batch.incoming[0]
        here, elsewhere = (
            solve_once(written_out(stage, outcome, incoming), "piqp").objective[0]
            for incoming in (state, batch.incoming[1])
        )
        assert solutions.objective[0] == pytest.approx(here, rel=1e-7, abs=1e-7)
        assert solutions.bound[0] == pytest.approx(here, rel=1e-7, abs=1e-7)
        cut = solutions.bound[0] + solutions.slope[0] @ (batch.incoming[1] - state)
        assert cut <= elsewhere + 1e-7 * (1 + abs(elsewhere))
        stage.add_cuts(45)


@pytest.mark.parametrize(
    "shape", [{"size": 40}, {"cost_unit": 1e6}, {"spread": 3, "cost_unit": 1e3}], ids=str
)
@given(seed=seeds)
def test_the_active_set_method_needs_no_help_on_large_or_badly_scaled_programs(shape, seed):
    stage = random_stage(seed, **shape)
    compiled, reference = (kind(stage.program, stage.lazy) for kind in (ActiveSet, Piqp))
    for _ in range(2):
        batch = stage.batch()
        solutions, expected = compiled.solve(batch), reference.solve(batch)
        assert (solutions.status == Status.OPTIMAL).all()
        known = expected.status == Status.OPTIMAL
        close = pytest.approx(expected.objective[known], rel=1e-6, abs=1e-6 * stage.cost_unit)
        assert solutions.bound[known] == close
        stage.add_cuts(30)


@given(seed=seeds)
def test_the_active_set_methods_duals_pass_the_shared_checks(seed):
    stage = random_stage(seed)
    program = replace(stage.program, lower=np.maximum(stage.program.lower, -1e3))
    batch = stage.batch()
    solutions = ActiveSet(program, no_pool()).solve(batch)
    judged = Verifier(program, no_pool()).verify(batch, solutions.primal, solutions.duals)
    assert (judged.status == Status.OPTIMAL).all()
    assert solutions.slope == pytest.approx(judged.slope, abs=1e-8)


def test_each_outcome_keeps_its_tableau_and_a_fresh_table_is_not_mistaken_for_the_old():
    rng = np.random.default_rng(0)
    program = Program.of(
        -np.ones(6), factor=np.eye(6), upper=1.0, varying=Varying({"weight": np.arange(6)})
    )
    compiled, listed = ActiveSet(program, no_pool()), rng.uniform(0.5, 2, (5, 6))

    def check(table):
        solutions = compiled.solve(Batch(np.empty((1, 0)), table, np.arange(len(table)), True))
        assert solutions.primal == pytest.approx(np.minimum(1 / table, 1))

    check(listed)
    check(listed)
    assert compiled.work.rebuilds == 5
    check(rng.uniform(0.5, 2, (9, 6)))
    check(listed)


@given(seed=seeds)
def test_a_few_varying_squares_are_replaced_without_a_rebuild(seed):
    rng = np.random.default_rng(seed)
    program = Program.of(
        rng.normal(size=14), np.ones((1, 14)), factor=np.vstack([np.ones((2, 14)), np.eye(14)]),
        lower=0, row_lower=4, row_upper=4, incoming=2,
        varying=Varying({"factor": np.arange(28), "weight": np.arange(1)}),
    )  # fmt: skip
    compiled, reference = ActiveSet(program, no_pool()), Piqp(program, no_pool())
    for outcomes in (3, 6):
        table = np.c_[rng.normal(size=(outcomes, 28)), rng.random(outcomes)]
        batch = Batch(rng.random((1, 2)), table, np.arange(outcomes), False)
        assert compiled.solve(batch).bound == pytest.approx(
            reference.solve(batch).objective, abs=1e-8
        )
    assert compiled.work.rebuilds == 1


def test_outcomes_that_differ_only_on_the_state_share_a_tableau():
    rng, on_state = np.random.default_rng(0), np.array([0, 2, 4])
    program = Program.of(
        rng.normal(size=6), np.ones((1, 6)), factor=np.hstack([np.eye(3), -np.eye(3)]),
        lower=0, row_lower=4, row_upper=4, incoming=3,
        varying=Varying({"factor": on_state, "matrix": np.arange(3)}),
    )  # fmt: skip
    compiled, reference = ActiveSet(program, no_pool()), Piqp(program, no_pool())
    batch = Batch(rng.random((1, 3)), rng.random((5, 6)), np.arange(5), False)
    assert compiled.solve(batch).slope == pytest.approx(reference.solve(batch).slope, abs=1e-7)
    assert compiled.work.rebuilds == 1


@pytest.mark.parametrize("weight", [2e-6, 2e6])
def test_duals_carry_no_regularisation(solver, weight):
    program = Program.of(
        [0, 0, 1], [[1, 1, 0]], factor=np.eye(3)[:2], weight=weight,
        row_lower=2000, row_upper=2000, lower=[-np.inf, -np.inf, 0],
    )  # fmt: skip
    assert solved(solver, program).duals[0, 0] == pytest.approx(1000 * weight, rel=1e-8)


def test_an_unused_variable_and_an_empty_row(solver):
    program = Program.of(
        [1, 0], [[0, 0]], factor=[[1, 0]], lower=[-10, -np.inf], upper=[10, np.inf], row_upper=0
    )
    assert solved(solver, program).objective[0] == pytest.approx(-0.5, abs=1e-9)


def test_only_an_old_lazy_row_bounds_the_cost(solver):
    lazy = CutPool(np.arange(3))
    lazy.append(np.array([-2.0, 0.0, 1.0]), 1.0)
    for k in range(80):
        lazy.append(np.array([k / 80, 1.0, 0.0]), 0.0)
    solutions = solved(solver, Program.of([0, 1, 1], factor=[[1, 0, 0]]), lazy)
    assert solutions.objective[0] == pytest.approx(1 - (2 - 79 / 80) ** 2 / 2)


def test_a_program_with_no_optimum_is_never_called_optimal(solver):
    infeasible = Program.of([1, 1], [[1, 1]], factor=[[1, 0]], upper=1, row_lower=3)
    unbounded = Program.of([1, 1], factor=[[1, -1]])
    assert solved(solver, infeasible).status[0] in (Status.INFEASIBLE, Status.FAILED)
    assert solved(solver, unbounded).status[0] in (Status.UNBOUNDED, Status.FAILED)


def test_only_a_long_job_uses_the_compiled_method():
    stage = random_stage(0)
    for workload, first in ((10, "daqp"), (10**6, "active_set")):
        ladder = StageSolver(stage.program, stage.table, stage.lazy, workload=workload)
        ladder.solve_all(stage.batch().incoming[0])
        assert ladder.counts == {first: len(stage.table)}


def test_piqp_takes_a_large_sparse_stage():
    count = 5000
    program = Program.of(
        np.zeros(count), np.ones((1, count)), factor=sparse.eye_array(count), row_lower=count
    )
    ladder = StageSolver(program, np.empty((1, 0)), workload=10**6)
    assert ladder.solve_all(np.empty(0)).objective[0] == pytest.approx(count / 2)
    assert ladder.counts == {"piqp": 1}


class TestGurobi:
    @pytest.fixture(autouse=True)
    def installed(self):
        pytest.importorskip("gurobipy")

    def test_integer_variables_with_a_quadratic_cost(self):
        program = Program.of(
            [0, 0], [[1, 1]], factor=np.eye(2), offset=[-1.4, -2.7], integer=[True, False],
            row_upper=3.5, constant=10.0,
        )  # fmt: skip
        solutions = solve_once(program, "gurobi")
        assert solutions.primal[0] == pytest.approx([1, 2.5])
        assert solutions.bound[0] == pytest.approx(10.1)

    def test_a_row_that_is_an_equality_under_one_outcome_and_a_range_under_another(self):
        varying = Varying({"row_upper": np.arange(1), "matrix": np.arange(1)})
        program = Program.of([-1.0], [[1.0]], row_lower=1, row_upper=1, varying=varying)
        table = np.array([[1.0, 1.0], [6.0, 2.0], [np.inf, -1.0]])
        ladder = StageSolver(program, table, solver="gurobi")
        solutions = ladder.solve(np.empty((1, 0)), np.arange(3))
        assert solutions.objective == pytest.approx([-1, -3, 1])
        assert solutions.duals[:, 0] == pytest.approx([-1, -0.5, 1])
        assert ladder.counts == {"gurobi": 3}

    def test_a_model_beyond_the_licence_is_explained(self, capfd):
        try:
            solutions = solve_once(Program.of(np.ones(300), factor=np.eye(300)), "gurobi")
        except InputError as error:
            assert "licence is too small for a stage of 300 variables" in str(error)
        else:
            assert solutions.objective[0] == pytest.approx(-150)
        assert capfd.readouterr() == ("", "")

    def test_a_missing_package_is_explained(self, monkeypatch):
        monkeypatch.setitem(sys.modules, "gurobipy", None)
        with pytest.raises(InputError, match=r"msplan\[gurobi\]"):
            solve_once(Program.of([1.0], lower=0), "gurobi")
