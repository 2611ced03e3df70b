"""Checks the arguments of `ms.qcc` and `ms.qb`, and states them as a composite problem."""

from typing import Any

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.errors import InputError
from msplan.lowering.program import Program
from msplan.methods.twostage.common.polyhedra import nearest_feasible, read_numbers, stated_region
from msplan.methods.twostage.quadratic_cuts.problem import Composite, Incumbent, Oracle


def stated(
    oracle: Any, start: Any, modulus: Any, lower: Any, upper: Any, rows: Any, l1: Any, solver: str
) -> Incumbent:
    start, simple = stated_region(start, lower, upper, rows)
    shape, count = start.shape, start.size
    root, weights = _root(modulus, shape), read_numbers("l1", l1, shape).ravel()
    if (weights < 0).any():
        raise InputError("l1 has a negative weight, which is not convex.")
    point = nearest_feasible(simple, start.ravel(), solver)
    problem = Composite(_checked(oracle, shape), _with_l1(simple, weights), np.arange(count), root)
    return Incumbent(problem, np.append(point, np.abs(point[weights > 0])))


def _root(modulus: Any, shape: tuple[int, ...]) -> sparse.csr_array:
    """A matrix R with R'R the curvature, and no row for a direction that has none."""
    count, values = int(np.prod(shape)), read_numbers("modulus", modulus)
    if values.shape == (count, count) and count > 1:
        values, directions = np.linalg.eigh((values + values.T) / 2)
        values[np.abs(values) <= 1e-12 * np.abs(values).max()] = 0.0
        rows = sparse.csr_array(directions.T)
    else:
        values = read_numbers(
            "modulus", values.item() if values.size == 1 else values, shape
        ).ravel()
        rows = sparse.eye_array(count, format="csr")
    if (values < 0).any():
        raise InputError("modulus must be 0 or more; as a matrix, positive semidefinite.")
    return sparse.csr_array(rows[values > 0] * np.sqrt(values[values > 0])[:, None])


def _with_l1(program: Program, weights: Floats) -> Program:
    """A column for each absolute value, above both the variable and its negative."""
    at = np.flatnonzero(weights)
    count, pick = len(at), sparse.eye_array(program.columns, format="csr")[at]
    if not count:
        return program
    program = program.with_columns(weights[at], np.zeros(count), np.full(count, np.inf))
    rows = sparse.block_array([[sign * pick, sparse.eye_array(count)] for sign in (1, -1)])
    return program.with_rows(rows, np.zeros(2 * count), np.full(2 * count, np.inf))


def _checked(oracle: Any, shape: tuple[int, ...]) -> Oracle:
    if not callable(oracle):
        raise InputError("The oracle must be a function that returns (value, subgradient).")

    def call(point: Floats) -> tuple[float, Floats]:
        returned = oracle(point.reshape(shape))
        try:
            value, subgradient = returned
            value = float(np.reshape(value, ()))
            subgradient = np.array(subgradient, float).reshape(point.size)
        except (TypeError, ValueError):
            raise InputError(
                f"The oracle must return a number and a subgradient of shape {shape}."
            ) from None
        if not (np.isfinite(value) and np.isfinite(subgradient).all()):
            raise InputError(
                f"The oracle's answer is not finite at {np.array2string(point, threshold=8)}. "
                "Keep the search inside the function's domain with lower, upper or constraints."
            )
        return value, subgradient

    return call
