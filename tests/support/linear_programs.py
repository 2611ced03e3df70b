"""Random linear stages with an optimum for every listed outcome, and an independent referee."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from msplan.lowering.program import Program, Varying
from msplan.solvers.interface import CutPool

PARTS = ("row_lower", "row_upper", "lower", "upper", "cost", "matrix", "constant")


@dataclass
class RandomStage:
    program: Program
    table: np.ndarray
    lazy: CutPool
    states: np.ndarray
    cuts: list
    plain: "RandomStage | None" = None  # The same stage in sensible units.

    def add_cuts(self, count):
        for _ in range(min(count, len(self.cuts))):
            self.lazy.append(*self.cuts.pop())
        if self.plain:
            self.plain.add_cuts(count)

    def optimum(self, state, outcome):
        """The optimal value at `states[state]`, by a cold solve with the whole pool."""
        stage = self.plain or self
        return referee(stage.program.realise(stage.table[outcome]), stage.lazy, stage.states[state])


def referee(program, lazy, incoming):
    pool = np.zeros((lazy.count, program.columns))
    pool[:, lazy.columns] = lazy.coefficients
    matrix = program.matrix.toarray()
    rows = np.vstack([matrix, -matrix, -pool])
    sides = np.concatenate([program.row_upper, -program.row_lower, -lazy.intercepts])
    bounds = np.column_stack([program.lower, program.upper])
    bounds[: program.incoming] = incoming[:, None]
    finite = np.isfinite(sides)
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    result = linprog(program.cost, rows[finite], sides[finite], bounds=bounds, options=options)
    assert result.status == 0, result.message
    return result.fun + program.constant


def random_stage(seed, *, size=8, degenerate=False, decades=0, parts=PARTS, outcomes=6):
    """Every kind of row and column. Priced shortfalls keep it feasible, and rows keep it bounded.

    `degenerate` makes all numbers small integers. `decades` changes the units of each row and
    column by up to that many powers of ten, either way.
    """
    rng = np.random.default_rng(seed)

    def numbers(*shape):
        return rng.integers(-2, 3, shape).astype(float) if degenerate else rng.normal(size=shape)

    incoming, rows, decisions = rng.integers(0, 3), rng.integers(1, size), rng.integers(2, 2 * size)
    costs_to_go = rng.integers(1, 3)
    columns = incoming + decisions + 2 * rows + costs_to_go
    decided = np.arange(incoming, incoming + decisions)
    lower, upper = np.zeros(columns), np.full(columns, np.inf)
    lower[decided], upper[decided] = _ranges(rng, numbers(decisions), abs(numbers(decisions)))
    lower[-costs_to_go:] = -np.inf
    row_lower, row_upper = _ranges(rng, numbers(rows), abs(numbers(rows)))
    cost = np.concatenate(
        [numbers(incoming + decisions), np.full(2 * rows, 20), np.ones(costs_to_go)]
    )
    body = numbers(rows, incoming + decisions)
    body *= rng.random(body.shape) < min(0.5, 6 / size)
    matrix = np.hstack([body, np.eye(rows), -np.eye(rows), np.zeros((rows, costs_to_go))])
    open_ended = decided[np.isinf(upper[decided] - lower[decided])]
    program = Program.of(
        cost, matrix, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper,
        incoming=int(incoming), constant=1.0,
    )  # fmt: skip
    limit = np.full(len(open_ended), 12.0)
    program = program.with_rows(np.eye(columns)[open_ended], -limit, limit)

    in_body = (program.matrix.indices < incoming + decisions)[: program.matrix.indptr[rows]]
    choices = {
        "row_lower": np.arange(rows), "row_upper": np.arange(rows), "lower": decided,
        "upper": decided, "cost": np.arange(incoming + decisions),
        "matrix": np.flatnonzero(in_body), "constant": np.zeros(1, int),
    }  # fmt: skip
    positions, blocks = {}, [np.empty((outcomes, 0))]
    for part in (part for part in parts if rng.random() < 0.6):
        positions[part] = at = choices[part][rng.random(len(choices[part])) < 0.6]
        if part == "constant":
            positions[part] = at = choices[part]
        noise = numbers(outcomes, len(at))
        if part.endswith(("lower", "upper")):
            noise = abs(noise) * (1 if part.endswith("upper") else -1)
        blocks.append(_entries(program, part)[at] + noise)

    lazy = CutPool(np.append(decided[:3], np.arange(columns - costs_to_go, columns)))
    cuts = []
    for k in range(80):
        slope = numbers(len(lazy.columns) - costs_to_go)
        cuts.append((np.append(-slope, np.eye(costs_to_go)[k % costs_to_go]), -slope @ slope))
    program = replace(program, varying=Varying(positions))
    stage = RandomStage(program, np.hstack(blocks), lazy, numbers(5, incoming), cuts)
    stage = _in_other_units(stage, rng, decades) if decades else stage
    stage.add_cuts(costs_to_go)
    return stage


def _ranges(rng, start, width):
    """Boxed, fixed, one-sided and free ranges."""
    kind = rng.integers(0, 7, len(start))
    lower = np.where((kind == 0) | (kind == 1), -np.inf, start)
    return lower, np.where((kind == 0) | (kind == 2), np.inf, start + width * (kind != 3))


def _entries(program, part):
    return program.matrix.data if part == "matrix" else np.atleast_1d(getattr(program, part))


def _in_other_units(stage, rng, decades):
    program, lazy = stage.program, stage.lazy
    column, row = (10 ** rng.uniform(-decades, decades, n) for n in (program.columns, program.rows))
    column[np.setdiff1d(lazy.columns, program.matrix.indices)] = 1.0
    matrix = program.matrix
    factors = {
        "row_lower": row, "row_upper": row, "lower": 1 / column, "upper": 1 / column,
        "cost": column, "constant": np.ones(1),
        "matrix": np.repeat(row, np.diff(matrix.indptr)) * column[matrix.indices],
    }  # fmt: skip
    parts = {part: _entries(program, part) * factors[part] for part in PARTS[:-1]}
    parts["matrix"] = sparse.csr_array(
        (parts["matrix"], matrix.indices, matrix.indptr), matrix.shape
    )
    table = stage.table.copy()
    for part, at in program.varying.positions.items():
        table[:, program.varying.span(part)] *= factors[part][at]
    cuts = [(coefficients * column[lazy.columns], height) for coefficients, height in stage.cuts]
    states = stage.states / column[: program.incoming]
    return RandomStage(replace(program, **parts), table, CutPool(lazy.columns), states, cuts, stage)
