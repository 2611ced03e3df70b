"""Convex programs with many nonlinear terms on Clarabel, an interior-point method for cones."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from msplan import deadline
from msplan.arrays import Floats, Ints
from msplan.lowering.epigraphs import (
    NO_COLUMN,
    Epigraphs,
    epigraphs,
)
from msplan.lowering.program import Part, Program, Varying
from msplan.lowering.scaling import TYPICAL_VALUE
from msplan.solvers.convex.cone_problem import ConeProblem
from msplan.solvers.convex.true_terms import TrueTerms
from msplan.solvers.interface import Batch, CutPool, Solutions, Status
from msplan.solvers.verification import Verifier
from msplan.tolerances import NEGLIGIBLE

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
        self.program, self.lazy = program, lazy
        self._form = form = epigraphs(program)
        self._true_terms = TrueTerms(program, form)
        self._problem = ConeProblem(form, lazy)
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


def _with_inequalities(form: Epigraphs) -> Program:
    """The form's program with a row for each curve, whose numbers come with the outcome."""
    program, columns = form.program, form.curve_columns
    used, count = columns != NO_COLUMN, len(columns)
    rows = (np.ones(used.sum()), columns[used], np.append(0, np.cumsum(used.sum(axis=1))))
    more: dict[Part, Ints] = {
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
    varying, used = form.program.varying, form.curve_columns != NO_COLUMN
    parts = {part: table[:, varying.span(part)] for part in varying.positions}
    sides = np.where(used[:, 2], 0.0, -TYPICAL_VALUE * multipliers[:, :, 2])
    more: dict[Part, Floats] = {"matrix": multipliers[:, used], "row_lower": sides}
    for part, numbers in more.items():
        parts[part] = np.hstack([table[:, varying.span(part)], numbers])
    return np.hstack(list(parts.values()))
