"""Bounds and linear rows: read from a function's arguments, and projected onto."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.errors import InfeasibleError, InputError, SolverError
from msplan.lowering.program import Program
from msplan.solvers.interface import Status
from msplan.solvers.stage_solver import solve_once


def stated_region(start: Any, lower: Any, upper: Any, rows: Any) -> tuple[Floats, Program]:
    """The start, and a program with no cost over its entries."""
    start = read_numbers("start", start)
    shape, count = start.shape, start.size
    if not count:
        raise InputError("start is empty. Give a value for each variable.")
    simple = Program.of(
        np.zeros(count),
        lower=read_numbers("lower", lower, shape, -np.inf).ravel(),
        upper=read_numbers("upper", upper, shape, np.inf).ravel(),
    )
    if rows is not None:
        simple = simple.with_rows(*_constraints(rows, count))
    return start, simple


def nearest_feasible(program: Program, point: Floats, solver: str) -> Floats:
    clipped = np.clip(point, program.lower, program.upper)
    activity = program.matrix @ clipped
    if (program.lower <= program.upper).all() and (
        (program.row_lower <= activity) & (activity <= program.row_upper)
    ).all():
        return clipped
    count = program.columns
    distance = {"factor": sparse.eye_array(count, format="csr"), "weight": np.ones(count)}
    solutions = solve_once(
        replace(program, cost=np.zeros(count), offset=-point, **distance), solver
    )
    if solutions.status[0] == Status.INFEASIBLE:
        raise InfeasibleError("No point meets the bounds and constraints.")
    if solutions.status[0] != Status.OPTIMAL:
        raise SolverError("No solver could find a feasible point near the start. Give one.")
    return solutions.primal[0]


def check_limits(name: str, tolerance: Any, iterations: Any) -> None:
    if not isinstance(tolerance, Real) or not 0 <= float(tolerance) < np.inf:
        raise InputError(f"{name} is {tolerance!r}. Give a number that is 0 or more.")
    if not isinstance(iterations, Integral) or iterations < 1:
        raise InputError(f"iterations is {iterations!r}. Give a whole number that is 1 or more.")


def read_numbers(
    name: str, given: Any, shape: tuple[int, ...] | None = None, missing: float = 0.0
) -> Floats:
    """Finite numbers, or `missing`, broadcast to the shape."""
    try:
        values = np.array(given, float)
        values = values if shape is None else np.broadcast_to(values, shape)
    except (TypeError, ValueError):
        wanted = "numbers" if shape is None else f"a number, or numbers of shape {shape}"
        raise InputError(f"{name} must be {wanted}.") from None
    if not (np.isfinite(values) | (values == missing)).all():
        raise InputError(f"{name} has a value that is missing or infinite.")
    return values


def _constraints(given: Any, count: int) -> tuple[sparse.csr_array, Floats, Floats]:
    parts = (given.A, given.lb, given.ub) if hasattr(given, "lb") else given
    if not isinstance(parts, tuple | list) or len(parts) != 3:
        raise InputError("Give constraints as (matrix, lower, upper), or as one LinearConstraint.")
    matrix, lower, upper = parts
    name = "The constraints' matrix"
    matrix = matrix if sparse.issparse(matrix) else np.atleast_2d(read_numbers(name, matrix))
    if matrix.ndim != 2 or matrix.shape[1] != count:
        raise InputError(f"{name} has shape {matrix.shape}, but there are {count} variables.")
    matrix = sparse.csr_array(matrix, dtype=float)
    read_numbers(name, matrix.data)
    return (
        matrix,
        read_numbers("The constraints' lower", lower, matrix.shape[:1], -np.inf),
        read_numbers("The constraints' upper", upper, matrix.shape[:1], np.inf),
    )
