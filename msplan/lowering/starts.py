"""Where a local method begins: within the bounds, and where logs and roots are defined."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.lowering.nonlinear import NonlinearTerms
from msplan.lowering.program import Program
from msplan.lowering.stage import LoweredStage
from msplan.model.tape import Op

MARGIN = 1e-2
REPAIR_STEPS = 100


def with_starts(stage: LoweredStage) -> Program:
    """The stage's program for a local solver. A quadratic one gains empty nonlinear terms, which
    carry the user's starting values and keep it from the solvers that assume convexity."""
    if stage.program.nonlinear is not None:
        return stage.program
    inputs = np.flatnonzero(stage.column_of >= 0)
    tape = stage.analysis.tape.select(np.append(0, inputs))
    terms = NonlinearTerms(
        tape=tape,
        cost=sparse.csr_array((1, tape.size)),
        rows=sparse.csr_array((0, tape.size)),
        column_symbols=np.arange(1, tape.size),
        columns=stage.column_of[inputs],
        start=stage.definition.start[inputs],
        data_symbols=np.empty(0, np.int64),
        randoms=np.empty(0),
    )
    return replace(stage.program, nonlinear=terms)


def given_start(program: Program) -> Floats:
    """NaN where the user gave none."""
    start = np.full(program.columns, np.nan)
    if program.nonlinear is not None:
        start[program.nonlinear.columns] = program.nonlinear.start
    return start


def starting_at(program: Program, columns: Ints, values: Floats) -> Program:
    """The program with these starting values. Only one with nonlinear terms keeps any."""
    if (terms := program.nonlinear) is None:
        return program
    start = given_start(program)
    start[columns] = values
    return replace(program, nonlinear=replace(terms, start=start[terms.columns]))


def inside(point: Floats, lower: Floats, upper: Floats) -> Floats:
    """The nearest point that keeps a small margin from each bound."""
    with np.errstate(invalid="ignore"):
        low, high = (
            np.where(np.isinf(side), 0.0, np.minimum(np.maximum(1, np.abs(side)), upper - lower))
            for side in (lower, upper)
        )
    return np.clip(point, lower + MARGIN * low, upper - MARGIN * high)


def within_domains(
    terms: NonlinearTerms | None, point: Floats, lower: Floats, upper: Floats
) -> Floats:
    """`point`, moved if need be until each log, root and division has a positive argument.

    A division by a negative number is left as it is. Gives the last point tried if none is found.
    """
    if terms is None:
        return point
    tape = terms.tape
    is_root = (tape.ops == Op.LOG) | ((tape.ops == Op.POWER) & (tape.exponent % 1 != 0))
    limited = np.flatnonzero(is_root | ((tape.ops == Op.POWER) & (tape.exponent < 0)))
    if not len(limited):
        return point
    arguments = tape.arguments[tape.argument_rows(limited)]
    values = np.zeros(tape.size)
    values[terms.data_symbols] = terms.randoms
    for attempt in range(REPAIR_STEPS):
        values[terms.column_symbols] = point[terms.columns]
        levels = arguments @ tape.evaluate(values)
        outside = (levels == 0) | (is_root[limited] & (levels < 0))
        if not outside.any():
            break
        # A Newton step on the squared shortfall, which aims at less each time it misses.
        shortfall = np.where(outside, 0.8**attempt - levels, 0.0)
        rising = np.zeros(len(point))
        derivative = tape.backpropagate(values, arguments.T @ shortfall)[terms.column_symbols]
        np.add.at(rising, terms.columns, np.nan_to_num(derivative, posinf=0.0, neginf=0.0))
        low, high = inside(np.full((2, len(point)), [[-np.inf], [np.inf]]), lower, upper)
        rising[np.where(rising > 0, point >= high, point <= low)] = 0.0
        if rising.any():
            step = rising * (shortfall @ shortfall) / (rising @ rising)
        else:
            step = np.random.default_rng(attempt).uniform(-MARGIN, MARGIN, len(point))
        point = np.clip(point + step, low, high)
    return point
