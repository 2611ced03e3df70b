"""A quadratic program with each long square's base as a column, so that its Hessian is sparse."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats, Ints
from msplan.lowering.program import Program, Varying
from msplan.solvers.verification import entry_places

_LONG = 50  # Decisions in a square. It puts the square of their count into the Hessian.


def long_squares(program: Program) -> Bools:
    """Those worth a column. With a negative weight, the program would no longer be convex."""
    factor = program.factor
    decided = np.append(0, np.cumsum(factor.indices >= program.incoming))
    is_long = np.diff(decided[factor.indptr]) > _LONG
    is_few = 4 * np.count_nonzero(is_long) <= program.columns - program.incoming
    return is_long & is_few & (program.weight >= 0).all()


def with_bases_as_columns(program: Program, squares: Bools) -> tuple[Program, Ints]:
    """The same program with columns and rows appended, and the order of its table's columns.

    A marked square `(a @ z + b)^2` becomes `(t + b)^2`, under a new row `a @ z - t = 0`.
    """
    factor, varying, count = program.factor, program.varying, int(squares.sum())
    lengths, free = np.diff(factor.indptr), np.full(count, np.inf)
    moves, bases = np.repeat(squares, lengths), program.columns + np.arange(count)
    width, ends = program.columns + count, np.cumsum(lengths[squares])
    rows = sparse.csr_array(
        (
            np.insert(factor.data[moves], ends, -1.0),
            np.insert(factor.indices[moves], ends, bases),
            np.append(0, ends + np.arange(1, count + 1)),
        ),
        (count, width),
    )
    starts = np.cumsum(lengths * ~squares)[squares]
    shortened = sparse.csr_array(
        (
            np.insert(factor.data[~moves], starts, 1.0),
            np.insert(factor.indices[~moves], starts, bases),
            np.append(0, np.cumsum(np.where(squares, 1, lengths))),
        ),
        (len(squares), width),
    )
    zeros: Floats = np.zeros(count)
    grown = program.with_columns(zeros, -free, free).with_rows(rows, zeros, zeros)

    at = varying.at("factor")
    inserted: Ints = (np.cumsum(squares) - squares)[entry_places(factor, at)[0]]
    places = np.where(moves, len(program.matrix.data) + np.cumsum(moves), np.cumsum(~moves))
    places, moved = places[at] - 1 + inserted, moves[at]
    every, positions = np.arange(varying.width), dict(varying.positions)
    sources = {part: every[varying.span(part)] for part in positions}
    if len(at):
        own = sources["factor"]
        positions["matrix"] = np.append(varying.at("matrix"), places[moved])
        sources["matrix"] = np.append(every[varying.span("matrix")], own[moved])
        positions["factor"], sources["factor"] = places[~moved], own[~moved]
    kept = Varying({part: own for part, own in positions.items() if len(own)})
    order = np.concatenate([every[:0], *(sources[part] for part in kept.positions)])
    return replace(grown, factor=shortened, varying=kept), order
