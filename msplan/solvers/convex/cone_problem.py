"""A program's epigraph form in the layout that Clarabel takes, and single runs on it."""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from msplan import deadline
from msplan.arrays import Floats, Ints
from msplan.lowering.epigraphs import (
    EXPONENTIAL,
    LOGARITHM,
    NO_COLUMN,
    Epigraphs,
)
from msplan.lowering.program import Program
from msplan.lowering.scaling import TYPICAL_VALUE
from msplan.solvers.interface import CutPool

_TOLERANCES = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 1e-10)
Numbers = tuple[Any, Floats, Floats, Floats]


class ConeProblem:
    """The form as Clarabel takes it: `sides - matrix @ z` is zero in the first rows, in the
    curves' cones in the next, and at least zero in the rest, of which the cuts are the last."""

    def __init__(self, form: Epigraphs, lazy: CutPool) -> None:
        self._program = program = form.program
        self._lazy = lazy
        cones, maps = zip(*map(_cone, form.exponents), strict=True)
        self._maps = np.array(maps, float)
        lower, upper = self._limits(program, np.zeros(program.incoming))
        lower[program.rows + form.heights] = -np.inf  # The cones imply these.
        is_equal = lower == upper
        is_equal[program.rows + program.incoming :] = False  # An outcome may part such bounds.
        equal, capped, floored = map(
            np.flatnonzero, (is_equal, ~is_equal & (upper < np.inf), ~is_equal & (lower > -np.inf))
        )
        self._limited = np.concatenate([equal, capped, floored])
        self._signs = np.repeat([1.0, -1.0], [len(equal) + len(capped), len(floored)])
        self._in_cones = slice(len(equal), len(equal) + 3 * len(cones))
        self._places = np.arange(len(self._limited))
        self._places[len(equal) :] += 3 * len(cones)
        self._cones = [clarabel.ZeroConeT(len(equal)), *cones]
        self._sides = np.zeros(len(self._limited) + 3 * len(cones))
        self._sides[self._in_cones] = (
            TYPICAL_VALUE * (self._maps[:, :, 2] * (form.scales == NO_COLUMN)[:, None]).ravel()
        )

        # Each entry's source is its place in the program's matrix, or one past that for a 1.
        matrix, columns = program.matrix, form.curve_columns
        numbered = sparse.csr_array(
            (np.arange(matrix.nnz) + 1, matrix.indices, matrix.indptr), matrix.shape
        )
        ones = (matrix.nnz + 1) * sparse.eye_array(program.columns, dtype=np.int64)
        own = sparse.vstack([numbered, ones], "csr")[self._limited].tocoo()
        curve, coordinate, at = np.nonzero(self._maps * (columns != NO_COLUMN)[:, None])
        self._rows = np.append(self._places[own.row], len(equal) + 3 * curve + coordinate)
        self._columns = np.append(own.col, columns[curve, at])
        self._sources = np.append(own.data - 1, np.full(len(at), matrix.nnz))
        self._factors = np.append(self._signs[own.row], -self._maps[curve, coordinate, at])
        self._hessian = _upper_hessian(program)

    @staticmethod
    def _limits(program: Program, incoming: Floats) -> tuple[Floats, Floats]:
        """Of the rows, and then of the columns."""
        return (
            np.concatenate([program.row_lower, incoming, program.lower[len(incoming) :]]),
            np.concatenate([program.row_upper, incoming, program.upper[len(incoming) :]]),
        )

    def instance(self, outcome: Floats, incoming: Floats) -> Numbers:
        """The Hessian, the cost, the matrix's entries and the sides."""
        program, hessian = self._program.realise(outcome), self._hessian
        lower, upper = self._limits(program, incoming)
        sides = self._sides.copy()
        sides[self._places] = np.where(self._signs > 0, upper[self._limited], -lower[self._limited])
        cost = program.cost
        if program.is_quadratic:
            cost = cost + (program.weight * program.offset) @ program.factor
            if self._program.varying.positions.keys() & {"factor", "weight"}:
                hessian = _upper_hessian(program)
        entries = self._factors * np.append(program.matrix.data, 1.0)[self._sources]
        return hessian, cost, entries, sides

    def run(
        self, instance: Numbers, cuts: Ints, settings: dict[str, Any]
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The point, or NaN if there is none; and the multipliers of rows, cuts and curves."""
        (hessian, cost, entries, sides), lazy, program = instance, self._lazy, self._program
        own = len(sides)
        rows = np.append(self._rows, np.repeat(own + np.arange(len(cuts)), len(lazy.columns)))
        columns = np.append(self._columns, np.tile(lazy.columns, len(cuts)))
        entries = np.append(entries, -lazy.coefficients[cuts])
        matrix = sparse.csc_matrix((entries, (rows, columns)), (own + len(cuts), len(cost)))
        cones = [*self._cones, clarabel.NonnegativeConeT(own + len(cuts) - self._in_cones.stop)]
        options = clarabel.DefaultSettings()
        fixed = {"verbose": False, "max_threads": 1, "time_limit": deadline.remaining()}
        for name, value in (fixed | _TOLERANCES | settings).items():
            setattr(options, name, value)
        sides = np.append(sides, -lazy.intercepts[cuts])
        solution = clarabel.DefaultSolver(hessian, cost, matrix, sides, cones, options).solve()
        point, multipliers = np.array(solution.x), np.array(solution.z)
        if "Infeasible" in str(solution.status):
            point[:] = np.nan
        duals: Any = np.bincount(
            self._limited, -self._signs * multipliers[self._places], program.rows + len(cost)
        )
        of_cones = np.einsum("ci,cij->cj", multipliers[self._in_cones].reshape(-1, 3), self._maps)
        return point, duals[: program.rows], multipliers[own:], of_cones


def _upper_hessian(program: Program) -> sparse.csc_matrix:
    return sparse.csc_matrix(sparse.triu(program.hessian()))


def _cone(exponent: float) -> tuple[Any, list[list[int]]]:
    """The cone of a curve, and its coordinates from the curve's argument, height and scale."""
    argument, height, scale, depth = [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, -1, 0]
    if exponent == EXPONENTIAL:
        return clarabel.ExponentialConeT(), [argument, scale, height]
    if exponent == LOGARITHM:
        return clarabel.ExponentialConeT(), [depth, scale, argument]
    if exponent == 2:
        return clarabel.SecondOrderConeT(3), [[0, 1, 1], [2, 0, 0], [0, 1, -1]]
    if exponent > 1:
        return clarabel.PowerConeT(1 / exponent), [height, scale, argument]
    if exponent > 0:
        return clarabel.PowerConeT(exponent), [argument, scale, depth]
    return clarabel.PowerConeT(1 / (1 - exponent)), [height, argument, scale]
