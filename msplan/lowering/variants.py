"""Other programs made from a stage's: relaxed, without its cost, or with its state set free."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.lowering.intervals import Range
from msplan.lowering.program import Part, Program, Varying

_OBJECTIVE: tuple[Part, ...] = ("cost", "constant", "factor", "offset", "weight")


def relaxed(program: Program) -> Program:
    return replace(program, integer=np.zeros(program.columns, bool))


def without_cost(program: Program) -> tuple[Program, Ints]:
    """The constraints alone, and the columns of an outcome table that still apply."""
    varying = program.varying
    kept = {part: at for part, at in varying.positions.items() if part not in _OBJECTIVE}
    every = np.arange(varying.width)
    columns = np.concatenate([every[:0], *(every[varying.span(part)] for part in kept)])
    nonlinear = program.nonlinear
    if nonlinear is not None:
        nonlinear = replace(nonlinear, cost=sparse.csr_array(nonlinear.cost.shape))
        if not nonlinear.rows.nnz:
            nonlinear, columns = None, np.setdiff1d(columns, every[varying.span("randoms")])
            kept.pop("randoms", None)
    bare = replace(
        program,
        cost=np.zeros(program.columns),
        constant=0.0,
        factor=sparse.csr_array((0, program.columns)),
        offset=np.empty(0),
        weight=np.empty(0),
        varying=Varying(kept),
        nonlinear=nonlinear,
    )
    return bare, columns


def rescaled(program: Program, columns: Floats, rows: Floats, cost: float) -> Program:
    """A linear or quadratic program with nothing varying, with each part times its factor."""
    return replace(
        program,
        cost=program.cost * cost / columns,
        constant=program.constant * cost,
        weight=program.weight * cost,
        factor=sparse.csr_array(program.factor * (1 / columns)),
        matrix=sparse.csr_array(program.matrix * (1 / columns) * rows[:, None]),
        row_lower=program.row_lower * rows,
        row_upper=program.row_upper * rows,
        lower=program.lower * columns,
        upper=program.upper * columns,
    )


def with_free_state(program: Program, box: Range) -> Program:
    """The incoming state as decisions within a box."""
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[: program.incoming], upper[: program.incoming] = box
    return replace(program, lower=lower, upper=upper, incoming=0)


def nearest_state(bare: Program) -> Program:
    """Minimises the 1-norm from the incoming state to one at which `bare` is feasible.

    `bare` has no cost. Its columns follow the new incoming state's.
    """
    states = bare.incoming
    free = with_free_state(bare, Range(np.full(states, -np.inf), np.full(states, np.inf)))
    free = free.with_columns(np.ones(2 * states), np.zeros(2 * states), np.full(2 * states, np.inf))
    shifted = _with_leading_columns(free, states)
    same, gap = sparse.eye_array(states), sparse.csr_array((states, bare.columns - states))
    ties = sparse.hstack([same, -same, gap, same, -same], "csr")
    return shifted.with_rows(ties, np.zeros(states), np.zeros(states))


def _with_leading_columns(program: Program, count: int) -> Program:
    def moved(matrix: sparse.csr_array) -> sparse.csr_array:
        shape = matrix.shape[0], matrix.shape[1] + count
        return sparse.csr_array((matrix.data, matrix.indices + count, matrix.indptr), shape)

    def led(array: np.ndarray, fill: float) -> np.ndarray:
        return np.append(np.full(count, fill, array.dtype), array)

    by_column = ("cost", "lower", "upper")
    positions = program.varying.positions.items()
    nonlinear = program.nonlinear
    return replace(
        program,
        cost=led(program.cost, 0),
        lower=led(program.lower, -np.inf),
        upper=led(program.upper, np.inf),
        integer=led(program.integer, False),
        matrix=moved(program.matrix),
        factor=moved(program.factor),
        incoming=count,
        varying=Varying({part: at + count * (part in by_column) for part, at in positions}),
        nonlinear=nonlinear and replace(nonlinear, columns=nonlinear.columns + count),
    )


def at_state(program: Program, state: Floats, outcome: Floats) -> Program:
    """One solve as a program that stands alone."""
    integer = program.integer & (np.arange(program.columns) >= program.incoming)
    return with_free_state(replace(program.realise(outcome), integer=integer), Range(state, state))
