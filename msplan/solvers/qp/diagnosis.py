"""Tells by linear programs whether a quadratic program that no solver took has no optimum."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.lowering.program import Program
from msplan.solvers.highs.lp import ColdHighs
from msplan.solvers.interface import Batch, CutPool, Solutions, Status
from msplan.solvers.qp.equilibration import column_units, row_units

DESCENT = 1e-7


class Diagnosis:
    """Answers infeasible, unbounded or failed; never optimal."""

    def __init__(self, program: Program, lazy: CutPool) -> None:
        self.program = program
        self.lazy = lazy

    def solve(self, batch: Batch) -> Solutions:
        solutions = Solutions.failed(self.program, batch)
        for i, which in enumerate(batch.which):
            program = self.lazy.appended_to(self.program.realise(batch.table[which]))
            incoming = batch.incoming[i % len(batch.incoming)]
            feasibility = _solve(_feasibility(program), incoming).status[0]
            if feasibility == Status.INFEASIBLE:
                solutions.status[i] = Status.INFEASIBLE
            elif feasibility == Status.OPTIMAL:
                ray = _solve(
                    _steepest_ray(_in_units(program, self.program.rows)), np.zeros_like(incoming)
                )
                if ray.status[0] == Status.OPTIMAL and ray.objective[0] < -DESCENT:
                    solutions.status[i] = Status.UNBOUNDED
        return solutions


def _feasibility(program: Program) -> Program:
    kept = ("row_lower", "row_upper", "lower", "upper", "incoming")
    parts = {name: getattr(program, name) for name in kept}
    return Program.of(np.zeros(program.columns), program.matrix, **parts)


def _in_units(program: Program, own_rows: int) -> Program:
    """Else a steep cut leaves a ray no room in the unit box. Bounds keep only their sides."""
    matrix = program.matrix
    units = column_units(program.hessian().diagonal(), matrix[:own_rows], matrix[own_rows:])
    return replace(
        program,
        cost=program.cost * units,
        matrix=sparse.csr_array(matrix * units * (1 / row_units(matrix, units))[:, None]),
        factor=sparse.csr_array(program.factor * units),
    )


def _steepest_ray(program: Program) -> Program:
    """The best direction in the unit box that stays feasible for ever and meets no curvature."""
    flat = program.factor[program.weight > 0] if (program.weight >= 0).all() else program.hessian()
    sizes = abs(flat) @ np.ones(program.columns)
    flat = flat * (1 / np.where(sizes > 0, sizes, 1.0))[:, None]
    gradient = program.cost + program.factor.T @ (program.weight * program.offset)
    zeros = np.zeros(len(sizes))
    return Program.of(
        gradient / (np.abs(gradient).max(initial=0.0) or 1.0),
        program.matrix,
        row_lower=np.where(np.isinf(program.row_lower), -np.inf, 0.0),
        row_upper=np.where(np.isinf(program.row_upper), np.inf, 0.0),
        lower=np.where(np.isinf(program.lower), -1.0, 0.0),
        upper=np.where(np.isinf(program.upper), 1.0, 0.0),
        incoming=program.incoming,
    ).with_rows(flat, zeros, zeros)


def _solve(program: Program, incoming: Floats) -> Solutions:
    batch = Batch(incoming[None], np.empty((1, 0)), np.zeros(1, np.int64), False)
    return ColdHighs(program, CutPool(np.empty(0, np.int64))).solve(batch)
