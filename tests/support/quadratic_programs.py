"""Random convex quadratic stages that are feasible and bounded by construction, and awkward."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from msplan.lowering.program import Program, Varying
from msplan.solvers.interface import Batch, CutPool


@dataclass
class Stage:
    program: Program
    table: np.ndarray
    lazy: CutPool
    inside: np.ndarray
    rng: np.random.Generator
    column_units: np.ndarray
    cost_unit: float

    def add_cuts(self, count):
        """Optimality cuts on the last columns, and now and then a feasibility cut."""
        columns, costs_to_go = self.lazy.columns, int(self.program.cost[-2:].tolist().count(1.0))
        states = columns[: len(columns) - costs_to_go]
        for _ in range(count):
            slope = self.rng.normal(size=len(states)) / self.column_units[states]
            row = np.concatenate([slope * self.cost_unit, np.zeros(costs_to_go)])
            height = row @ self.inside[columns]
            if self.lazy.count >= costs_to_go and self.rng.random() < 0.15:
                self.lazy.append(row, height - self.cost_unit * self.rng.random())
            else:
                row[len(states) + self.lazy.count % costs_to_go] = 1.0
                self.lazy.append(row, height + self.cost_unit * self.rng.normal())

    def batch(self):
        first, count = self.program.incoming, len(self.table)
        moves = 0.3 * self.rng.normal(size=(count, first)) * self.column_units[:first]
        return Batch(self.inside[:first] + moves, self.table, self.rng.permutation(count), True)


def random_stage(seed, *, size=12, spread=0.0, cost_unit=1.0):
    """Singular Hessians, redundant and empty rows, degenerate corners, and any part varying.

    Rows and columns come in units up to `10**spread` times larger or smaller.
    """
    rng = np.random.default_rng(seed)
    first, count, rows = rng.integers(0, 4), rng.integers(2, size + 1), rng.integers(0, size)
    whole = rng.random() < 0.5

    def draw(*shape):
        values = rng.normal(size=shape) * (rng.random(shape) < rng.choice([0.3, 0.6, 1.0]))
        return np.round(values) if whole else values

    inside = draw(first + count)
    lower, upper = inside - abs(draw(first + count)), inside + abs(draw(first + count))
    matrix = draw(rows, first + count)
    activity, equal = matrix @ inside, rng.random(rows) < 0.3
    row_lower = np.where(rng.random(rows) < 0.3, -np.inf, activity - abs(draw(rows)))
    row_upper = np.where(rng.random(rows) < 0.5, np.inf, activity + abs(draw(rows)))
    row_lower, row_upper = np.where(equal, activity, [row_lower, row_upper])

    # Rows that move with the state or the outcome get dear slacks; the others may be repeated.
    moving = np.flatnonzero(rng.random(rows) < 0.4)
    still = np.setdiff1d(np.arange(rows), moving)
    matrix[still, :first] = 0.0
    shift = matrix[still] @ inside - activity[still]
    row_lower[still], row_upper[still] = row_lower[still] + shift, row_upper[still] + shift
    row_upper[still] = np.where(equal[still], row_lower[still], row_upper[still])
    order = np.concatenate([np.arange(rows), still[: rng.integers(0, 3)]])
    slacks = np.eye(rows)[:, moving]
    matrix = np.hstack([matrix, slacks, -slacks])[order]
    extra = 2 * len(moving)

    # A column with curvature of its own needs no bounds.
    curved = first + np.flatnonzero(rng.random(count) < rng.choice([0.0, 0.5, 1.0]))
    lower[curved[rng.random(len(curved)) < 0.5]] = -np.inf
    upper[curved[rng.random(len(curved)) < 0.5]] = np.inf
    factor = np.vstack([draw(rng.integers(1, count), first + count), np.eye(first + count)[curved]])
    mixed = len(factor) - len(curved)

    units = 10 ** rng.uniform(-spread, spread, first + count + extra)
    row_units = 10 ** rng.uniform(-spread, spread, len(order))
    costs_to_go = rng.integers(1, 3)
    program = Program.of(
        np.append(3 * draw(first + count), np.full(extra, 20.5)) * cost_unit / units,
        sparse.csr_array(matrix * row_units[:, None] / units),
        factor=sparse.csr_array(np.pad(factor, ((0, 0), (0, extra))) / units),
        offset=draw(len(factor)),
        weight=cost_unit * 10 ** rng.uniform(-1, 1, len(factor)),
        row_lower=row_lower[order] * row_units,
        row_upper=row_upper[order] * row_units,
        lower=np.append(lower, np.zeros(extra)) * units,
        upper=np.append(upper, np.full(extra, np.inf)) * units,
        incoming=int(first),
    ).with_columns(
        np.ones(costs_to_go),
        np.full(costs_to_go, rng.choice([-np.inf, -5.0]) * cost_unit),
        np.full(costs_to_go, np.inf),
    )
    program, table = _varied(program, moving, mixed, first + count, rng)
    states = np.arange(first, first + rng.integers(1, count + 1))
    lazy = CutPool(np.append(states, program.columns - 1 - np.arange(costs_to_go)))
    inside = np.concatenate([inside * units[: first + count], np.zeros(extra + costs_to_go)])
    stage = Stage(program, table, lazy, inside, rng, units, cost_unit)
    stage.add_cuts(costs_to_go)
    return stage


def _varied(program, moving, mixed_squares, plain_columns, rng, outcomes=4):
    matrix, factor = program.matrix, program.factor
    in_moving = np.isin(np.repeat(np.arange(program.rows), np.diff(matrix.indptr)), moving)
    choices = {
        "cost": np.arange(plain_columns),
        "constant": np.zeros(1, int),
        "matrix": np.flatnonzero(in_moving & (matrix.indices < plain_columns)),
        "factor": np.arange(factor.indptr[mixed_squares]),
        "offset": np.arange(len(program.offset)),
        "weight": np.arange(len(program.weight)),
    }
    positions, blocks = {}, [np.empty((outcomes, 0))]
    for part, at in choices.items():
        if len(at) and rng.random() < 0.35:
            entries = getattr(program, part)
            typical = (entries.data if sparse.issparse(entries) else np.atleast_1d(entries))[at]
            positions[part] = at
            blocks.append(typical * rng.uniform(0.2, 2, (outcomes, len(at))) + (part == "constant"))
    if len(moving) and rng.random() < 0.6:
        shift = rng.normal(size=(outcomes, len(moving))) * abs(matrix[moving]).mean(axis=1)
        for part in ("row_lower", "row_upper"):
            positions[part] = moving
            blocks.append(getattr(program, part)[moving] + shift)
    for part, outward in (("lower", -1), ("upper", 1)):
        if rng.random() < 0.3:
            at = positions[part] = np.arange(program.incoming, plain_columns)
            typical = getattr(program, part)[at]
            blocks.append(typical + outward * abs(typical) * rng.random((outcomes, len(at))))
    return replace(program, varying=Varying(positions)), np.hstack(blocks)
