"""The cutting-plane master problem, which gives the next trial point of a two-stage method."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats, Ints
from msplan.lowering.program import Part, Program, Varying
from msplan.solvers.interface import CutPool, Status
from msplan.solvers.stage_solver import StageSolver

NO_GROUP = -1
FEWEST_SLOTS = 32  # For cuts that vary in number: a new number of rows needs a new solver.


@dataclass(frozen=True)
class LinearCuts:
    """Cuts `theta[group] >= intercept + slope @ x`. Those of `NO_GROUP` are feasibility cuts,
    with 0 for theta."""

    groups: Ints
    slopes: Floats
    intercepts: Floats

    @classmethod
    def none(cls, width: int) -> "LinearCuts":
        return cls(np.empty(0, np.int64), np.empty((0, width)), np.empty(0))

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, rows: Bools | slice) -> "LinearCuts":
        return LinearCuts(self.groups[rows], self.slopes[rows], self.intercepts[rows])

    def __add__(self, other: "LinearCuts") -> "LinearCuts":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return LinearCuts(*map(np.concatenate, pairs))

    def excess(self, x: Floats) -> float:
        """The least sum of the thetas at `x`, where none may be negative."""
        thetas = np.zeros(self.groups.max(initial=0) + 1)
        np.maximum.at(thetas, self.groups, self.intercepts + self.slopes @ x)
        return float(thetas.sum())


class MasterSolution(NamedTuple):
    """`bound` is the dual objective. `duals` are the program's own rows', and `cut_duals` those
    of the cuts that are not lazy."""

    point: Floats
    objective: float
    bound: float
    duals: Floats
    cut_duals: Floats


class MasterProblem:
    """A program with cuts over its `columns`, x, and its `thetas`, which estimate the recourse.

    To its objective a solve may add `gradient @ x`, and the proximal term
    `|root @ (x - centre)|^2 / 2`, in which a flat `root` is a diagonal.

    What is given here is built into the solver. What is given to `solve` holds for that solve
    alone, and is written in as an outcome's numbers, so that the solver and its warm start last.
    """

    def __init__(
        self,
        program: Program,
        columns: Ints,
        thetas: Ints,
        solver: str,
        *,
        cuts: LinearCuts | None = None,
        root: Floats | None = None,
        workload: int = 0,
    ) -> None:
        self.columns, self.thetas, self._root = columns, thetas, root
        self._own_rows, self._solver_name, self._workload = program.rows, solver, workload
        self.pool = CutPool(np.append(columns, thetas))
        if cuts:
            rows = _spread(self._rows(cuts), self.pool.columns, program.columns)
            rows.eliminate_zeros()
            program = program.with_rows(rows, cuts.intercepts, np.full(len(cuts), np.inf))
        self._program, self._slots = program, 0
        self._solver: StageSolver | None = None
        self._shapes: dict[Part, tuple[int, ...]] = {}

    @classmethod
    def summing(
        cls, program: Program, columns: Ints, groups: int, lower: float, solver: str, **rest: Any
    ) -> "MasterProblem":
        """With a new theta for each group, which is at least `lower` and is added to the cost."""
        thetas, ones = program.columns + np.arange(groups), np.ones(groups)
        program = program.with_columns(ones, lower * ones, np.inf * ones)
        return cls(program, columns, thetas, solver, **rest)

    def add(self, cuts: LinearCuts) -> None:
        """Lazy cuts, which hold from now on. The solver takes in only those that bind."""
        self.pool.extend(self._rows(cuts), cuts.intercepts)

    def solve(
        self,
        cuts: LinearCuts | None = None,
        *,
        gradient: Floats | None = None,
        centre: Floats | None = None,
        root: Floats | None = None,
        start: Floats | None = None,
    ) -> MasterSolution | Status:
        """`start` is for a local solver that has no earlier solution."""
        program, data = self._program, dict[Part, Floats]()
        if gradient is not None:
            data["cost"] = program.cost[self.columns] + gradient
        if root is not None:
            data["factor"] = self._root = root
        if centre is not None:
            assert self._root is not None
            data["offset"] = -product(self._root, centre)
        if cuts is not None and (spare := self._spare_slots(len(cuts))) + len(cuts):
            data["matrix"] = self._rows(cuts, spare)
            data["row_lower"] = np.concatenate([cuts.intercepts, [-1.0] * spare])
        outcome = np.concatenate([np.empty(0), *map(np.ravel, data.values())])[None]
        shapes = {part: values.shape for part, values in data.items()}
        if self._solver is None or shapes != self._shapes:
            varying = self._with_room_for(data, start)
            self._solver = StageSolver(
                varying, outcome, self.pool, solver=self._solver_name, workload=self._workload
            )
            self._shapes = shapes
        found = self._solver.solve(np.empty((1, 0)), np.zeros(1, np.int64), table=outcome)
        if found.status[0] != Status.OPTIMAL:
            return Status(found.status[0])
        own, duals = self._own_rows, found.duals[0, : program.rows + len(cuts or ())]
        values = float(found.objective[0]), float(found.bound[0])
        return MasterSolution(found.primal[0], *values, duals[:own], duals[own:])

    def _rows(self, cuts: LinearCuts, spare: int = 0) -> Floats:
        count, width = cuts.slopes.shape
        rows = np.zeros((count + spare, width + len(self.thetas)))
        rows[:count, :width] = -cuts.slopes
        rows[:count, width:] = cuts.groups[:, None] == np.arange(len(self.thetas))
        return rows

    def _spare_slots(self, count: int) -> int:
        if self._solver is None:
            self._slots = count
        elif count > self._slots or self._slots > max(4 * count, FEWEST_SLOTS):
            self._slots = max(1 << (count - 1).bit_length(), FEWEST_SLOTS)
        return self._slots - count

    def _with_room_for(self, data: dict[Part, Floats], start: Floats | None) -> Program:
        base = program = self._program
        if (root := self._root) is not None:
            columns = self.columns if root.ndim == 2 else self.columns[:, None]
            factor = _spread(root if root.ndim == 2 else root[:, None], columns, base.columns)
            program = program.with_squares(factor, np.ones(len(root)))
        if "matrix" in data:
            rows = _spread(np.ones_like(data["matrix"]), self.pool.columns, base.columns)
            program = program.with_rows(rows, data["row_lower"], np.full(self._slots, np.inf))
        positions: dict[Part, Ints] = {
            "cost": self.columns,
            "factor": np.arange(base.factor.nnz, program.factor.nnz),
            "offset": np.arange(len(base.weight), len(program.weight)),
            "matrix": np.arange(base.matrix.nnz, program.matrix.nnz),
            "row_lower": np.arange(base.rows, program.rows),
        }
        if (terms := base.nonlinear) is not None and start is not None:
            terms = replace(terms, start=start[terms.columns])
        varying = Varying({part: positions[part] for part in data if data[part].size})
        return replace(program, varying=varying, nonlinear=terms)


def product(matrix: Floats, vector: Floats) -> Floats:
    """A flat `matrix` is a diagonal."""
    return matrix @ vector if matrix.ndim == 2 else matrix * vector


def _spread(entries: Floats, columns: Ints, width: int) -> sparse.csr_array:
    """Dense rows, put in these columns of a wider matrix. Zeros keep their places."""
    count, each = entries.shape
    parts = (entries.ravel(), np.broadcast_to(columns, entries.shape).ravel())
    return sparse.csr_array((*parts, each * np.arange(count + 1)), (count, width), copy=True)
