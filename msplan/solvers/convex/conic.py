"""Convex programs with many nonlinear terms on Clarabel, an interior-point method for cones."""

from dataclasses import replace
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
    atoms_of,
    epigraphs,
)
from msplan.lowering.program import Program, Varying
from msplan.lowering.scaling import TYPICAL_VALUE
from msplan.solvers.convex.true_terms import TrueTerms
from msplan.solvers.interface import Batch, CutPool, Solutions, Status
from msplan.solvers.verification import Verifier
from msplan.tolerances import NEGLIGIBLE

_TOLERANCES = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 1e-10)
# Refinement takes a third of the time and is seldom needed. Shorter steps get past most stalls.
ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"iterative_refinement_enable": False},
    {},
    {"max_step_fraction": 0.8, "equilibrate_enable": False},
)
_CUTS_A_COLUMN = 8  # Taken in each round, for each of the pool's columns.


class Conic:
    """Each curve of the epigraph form is a cone of three dimensions.

    A cone's multiplier is a linear inequality that holds throughout the cone. With those as its
    last rows the form is a linear or quadratic relaxation, which the usual verifier can judge.
    """

    def __init__(self, program: Program, lazy: CutPool) -> None:
        assert program.nonlinear is not None
        self.program, self.lazy = program, lazy
        self._form = form = epigraphs(program, atoms_of(program.nonlinear))
        self._true_terms = TrueTerms(program, form)
        self._problem = _ConeProblem(form, lazy)
        self._verifier = Verifier(_with_inequalities(form), lazy)
        self._last: Floats | None = None

    def solve(self, batch: Batch) -> Solutions:
        table = self._form.tabulate(batch.table[batch.which])
        found = self._attempt(batch, table, ATTEMPTS[0])
        for settings in ATTEMPTS[1:]:
            if len(failed := np.flatnonzero(found.status)):
                found.put(failed, self._attempt(batch.part(failed), table[failed], settings))
        return self._true_terms.trim(batch, found)

    def _attempt(self, batch: Batch, table: Floats, settings: dict[str, Any]) -> Solutions:
        form, count = self._form, len(table)
        primal, duals = (
            np.empty((count, form.program.columns)),
            np.empty((count, form.program.rows)),
        )
        of_cuts, of_cones = (
            np.zeros((count, self.lazy.count)),
            np.empty((count, len(form.heights), 3)),
        )
        for i, outcome in enumerate(table):
            instance = self._problem.instance(outcome, batch.incoming[i % len(batch.incoming)])
            cuts = self._likely_cuts()
            while True:
                deadline.check()
                primal[i], duals[i], of_cuts[i, cuts], of_cones[i] = self._problem.run(
                    instance, cuts, settings
                )
                if not len(more := self._missing_cuts(primal[i], cuts)):
                    break
                cuts = np.append(cuts, more)
            if np.isfinite(primal[i]).all():
                self._last = primal[i, self.lazy.columns]
        relaxed = Batch(
            batch.incoming, _with_multipliers(form, table, of_cones), np.arange(count), True
        )
        duals = np.hstack([duals, np.ones(of_cones.shape[:2])])
        found = self._verifier.verify(relaxed, primal, duals, of_cuts)
        found.objective, agrees = self._true_terms.compare(batch, found)
        found.status[~agrees] = Status.FAILED
        return found

    def _likely_cuts(self) -> Ints:
        lazy, most = self.lazy, _CUTS_A_COLUMN * len(self.lazy.columns)
        if self._last is None or lazy.count <= most:
            return np.arange(max(0, lazy.count - most), lazy.count)
        return np.argsort(lazy.coefficients @ self._last - lazy.intercepts, kind="stable")[:most]

    def _missing_cuts(self, point: Floats, held: Ints) -> Ints:
        """If any is broken, those with the least slack; and all, if there is no point to go by."""
        lazy, values = self.lazy, point[self.lazy.columns]
        slack = np.nan_to_num(lazy.coefficients @ values - lazy.intercepts, nan=-np.inf)
        slack[held] = np.inf
        if not np.isfinite(point).all():
            return np.flatnonzero(slack < np.inf)
        if (slack >= -NEGLIGIBLE * (1 + np.abs(lazy.coefficients) @ np.abs(values))).all():
            return held[:0]
        most = min(_CUTS_A_COLUMN * len(lazy.columns) // 2, lazy.count - len(held))
        return np.argsort(slack, kind="stable")[:most]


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


def _curve_columns(form: Epigraphs) -> Ints:
    return np.stack([form.arguments, form.heights, form.scales], axis=1)


def _with_inequalities(form: Epigraphs) -> Program:
    """The form's program with a row for each curve, whose numbers come with the outcome."""
    program, columns = form.program, _curve_columns(form)
    used, count = columns != NO_COLUMN, len(columns)
    rows = (np.ones(used.sum()), columns[used], np.append(0, np.cumsum(used.sum(axis=1))))
    more = {
        "matrix": len(program.matrix.data) + np.arange(used.sum()),
        "row_lower": program.rows + np.arange(count),
    }
    positions = program.varying.positions | {
        part: np.append(program.varying.at(part), at) for part, at in more.items()
    }
    rows = sparse.csr_array(rows, (count, program.columns))
    program = program.with_rows(rows, np.zeros(count), np.full(count, np.inf))
    return replace(program, varying=Varying(positions))


def _with_multipliers(form: Epigraphs, table: Floats, multipliers: Floats) -> Floats:
    """Outcomes of `_with_inequalities`, from multipliers as [solve, curve, column of the curve]."""
    varying, used = form.program.varying, _curve_columns(form) != NO_COLUMN
    parts = {part: table[:, varying.span(part)] for part in varying.positions}
    sides = np.where(used[:, 2], 0.0, -TYPICAL_VALUE * multipliers[:, :, 2])
    for part, more in (("matrix", multipliers[:, used]), ("row_lower", sides)):
        parts[part] = np.hstack([table[:, varying.span(part)], more])
    return np.hstack(list(parts.values()))


class _ConeProblem:
    """The form as Clarabel takes it: `sides - matrix @ z` is zero in the first rows, in the
    curves' cones in the next, and at least zero in the rest, of which the cuts are the last."""

    def __init__(self, form: Epigraphs, lazy: CutPool) -> None:
        self._program, self._lazy = program, _ = form.program, lazy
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
        matrix, columns = program.matrix, _curve_columns(form)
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

    def instance(self, outcome: Floats, incoming: Floats) -> tuple[Any, Floats, Floats, Floats]:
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
        self, instance: tuple[Any, Floats, Floats, Floats], cuts: Ints, settings: dict[str, Any]
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The point, which is NaN if there is none; and the multipliers of rows, cuts and curves."""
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
        duals = np.bincount(
            self._limited, -self._signs * multipliers[self._places], program.rows + len(cost)
        )
        of_cones = np.einsum("ci,cij->cj", multipliers[self._in_cones].reshape(-1, 3), self._maps)
        return point, duals[: program.rows], multipliers[own:], of_cones


def _upper_hessian(program: Program) -> sparse.csc_matrix:
    return sparse.csc_matrix(sparse.triu(program.hessian()))
