"""The second stage of one node: values and subgradients for a state and many outcomes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msplan import deadline
from msplan.arrays import Floats, Ints
from msplan.lowering.model import LoweredModel
from msplan.lowering.program import Program
from msplan.lowering.starts import with_starts
from msplan.lowering.terms import DataMap
from msplan.model.forms import Forms
from msplan.model.tape import Op
from msplan.solvers.interface import Solutions, Status
from msplan.solvers.stage_solver import StageSolver
from msplan.solvers.verification import entry_places, realised

INFINITE = 1e19  # What solvers take a number this large for.
CHUNK_NUMBERS = 1_000_000  # Held at once, so that memory does not grow with the sample.


class Solved(NamedTuple):
    status: Ints
    values: Floats
    gradients: Floats


@dataclass(frozen=True, eq=False)
class SecondStage:
    """What a worker needs of a node, with none of the user's functions in it.

    With no `program` there is nothing to decide, and `tabulate` gives the cost itself. Unless the
    program has columns for the state, the state follows the randoms in the data.
    """

    program: Program | None
    tabulate: DataMap
    outcomes: Floats
    state_is_data: bool

    @classmethod
    def of(cls, model: LoweredModel, node: int) -> "SecondStage":
        definition = model.definition.stages[node]
        tape, outcomes = definition.tape, definition.outcomes
        if not definition.variables and not definition.constraints:
            data = np.append(tape.symbols(Op.RANDOM), tape.symbols(Op.INCOMING))
            cost = DataMap.of(tape, Forms.of_matrix(definition.cost), data)
            return cls(None, cost, outcomes, state_is_data=True)
        stage = model.given_state(node)
        is_convex = stage.incoming_as_data or model.doubts[node] is None
        program = stage.program if is_convex else with_starts(stage)
        return cls(program, stage.tabulate, outcomes, stage.incoming_as_data)

    @property
    def is_compiled(self) -> bool:
        return self.program is None or self.program.nonlinear is None

    @property
    def size(self) -> int:
        """About how many numbers one outcome takes."""
        program = self.program
        held = 0 if program is None else program.columns + program.matrix.nnz + program.factor.nnz
        return self.tabulate.tape.size + held


class RecourseSolver:
    def __init__(self, stage: SecondStage, solver: str, workload: int) -> None:
        self._stage = stage
        self._name = solver
        self._table: Floats = np.empty((0, 0))
        if stage.program is not None:
            # Solvers keep a warm start for each outcome of a table that stays the same.
            if not stage.state_is_data and len(stage.outcomes) * stage.size < 100 * CHUNK_NUMBERS:
                self._table = stage.tabulate(stage.outcomes)
            self._solver = StageSolver(stage.program, self._table, solver=solver, workload=workload)

    def solve(self, state: Floats, outcomes: Ints | Floats) -> Solved:
        """`outcomes` are listed ones by number, or rows of the randoms' values."""
        step = 1 + CHUNK_NUMBERS // self._stage.size
        chunks = [self._chunk(state, outcomes[i : i + step]) for i in range(0, len(outcomes), step)]
        status, values, gradients = map(np.concatenate, zip(*chunks, strict=True))
        is_finite = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
        undefined = (status == Status.OPTIMAL) & ~is_finite
        return Solved(np.where(undefined, Status.FAILED.value, status), values, gradients)

    def _chunk(self, state: Floats, outcomes: Ints | Floats) -> Solved:
        deadline.check()
        stage, count = self._stage, len(outcomes)
        if stage.program is not None and np.abs(state).max(initial=0.0) >= INFINITE:
            failed = np.full(count, Status.FAILED.value)
            return Solved(failed, np.zeros(count), np.zeros((count, len(state))))
        if outcomes.ndim == 1 and len(self._table):
            solutions = self._solutions(state, self._table, outcomes.astype(np.int64))
            return Solved(solutions.status, solutions.objective, solutions.slope)
        rows = stage.outcomes[outcomes.astype(np.int64)] if outcomes.ndim == 1 else outcomes
        data, randoms = np.asarray(rows, float), rows.shape[1]
        if stage.state_is_data:
            data = np.hstack([data, np.broadcast_to(state, (count, len(state)))])
        table = stage.tabulate(data)
        if stage.program is None:
            gradients = stage.tabulate.gradient(data, np.ones((count, 1)))[:, randoms:]
            return Solved(np.zeros(count, np.int64), table[:, 0], gradients)
        if not (defined := np.isfinite(table).all(axis=1)).all():
            status = np.where(defined, Status.OPTIMAL.value, Status.FAILED.value)
            return Solved(status, np.zeros(count), np.zeros((count, len(state))))
        solutions = self._solutions(state[: stage.program.incoming], table, np.arange(count))
        gradients = solutions.slope
        if stage.state_is_data:
            rates = _rates(stage.program, table, solutions)
            gradients = stage.tabulate.gradient(data, rates)[:, randoms:]
        return Solved(solutions.status, solutions.objective, gradients)

    def _solutions(self, state: Floats, table: Floats, which: Ints) -> Solutions:
        solutions = self._solver.solve(state[None], which, table=table)
        if len(failed := np.flatnonzero(solutions.status == Status.FAILED)):
            afresh = StageSolver(self._solver.program, table, solver=self._name)
            solutions.put(failed, afresh.solve(state[None], which[failed]))
        return solutions


def _rates(program: Program, table: Floats, solutions: Solutions) -> Floats:
    """The Lagrangian's derivative in each entry of the table. Bounds never hold a state."""
    varying, point, duals = program.varying, solutions.primal, solutions.duals
    rates = np.zeros(table.shape)
    rates[:, varying.span("constant")] = 1.0
    rates[:, varying.span("cost")] = point[:, varying.at("cost")]
    rates[:, varying.span("row_lower")] = np.maximum(duals[:, varying.at("row_lower")], 0.0)
    rates[:, varying.span("row_upper")] = np.minimum(duals[:, varying.at("row_upper")], 0.0)
    rows, columns = entry_places(program.matrix, varying.at("matrix"))
    rates[:, varying.span("matrix")] = -duals[:, rows] * point[:, columns]
    if program.is_quadratic:
        factor = program.factor
        entries = np.repeat(factor.data[None], len(table), axis=0)
        entries[:, varying.at("factor")] = table[:, varying.span("factor")]
        parts = (np.ones(factor.nnz), np.arange(factor.nnz), factor.indptr)
        by_row = sparse.csr_array(parts, (factor.shape[0], factor.nnz))
        residual = (by_row @ (entries * point[:, factor.indices]).T).T
        residual = residual + realised(program, "offset", table)
        force = realised(program, "weight", table) * residual
        rates[:, varying.span("weight")] = residual[:, varying.at("weight")] ** 2 / 2
        rates[:, varying.span("offset")] = force[:, varying.at("offset")]
        rows, columns = entry_places(factor, varying.at("factor"))
        rates[:, varying.span("factor")] = force[:, rows] * point[:, columns]
    return rates
