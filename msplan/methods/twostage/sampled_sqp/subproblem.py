"""A first-stage program plus a local model of the recourse, solved for the next trial point."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.lowering.program import Part, Program, Varying
from msplan.methods.twostage.common.bundle import GROUPS, Cuts
from msplan.solvers.interface import Status
from msplan.solvers.stage_solver import StageSolver

FEWEST_SLOTS = 32  # For cuts and walls. A new number of them needs a new solver.


@dataclass(frozen=True)
class LocalModel:
    """The recourse's rise over a step from `centre`: `gradient @ step + |root @ step|^2 / 2`, and
    what the cuts add. A flat `root` is a diagonal."""

    centre: Floats
    gradient: Floats
    root: Floats
    cuts: Cuts
    walls: Floats

    def bend(self, step: Floats) -> float:
        return float(np.sum((self.root @ step if self.root.ndim == 2 else self.root * step) ** 2))

    def rise(self, step: Floats) -> float:
        return float(self.gradient @ step) + self.cuts.excess(step) + self.bend(step) / 2


@dataclass(frozen=True)
class Solution:
    """`subgradient` mixes the tangents and walls as the multipliers do."""

    point: Floats
    duals: Floats
    cut_duals: Floats
    subgradient: Floats


class Subproblem:
    """The model's numbers are those of an outcome, so the solver and its warm start last."""

    def __init__(self, program: Program, passed: Ints, solver: str) -> None:
        self._base, self._passed, self._name = program, passed, solver
        self._solver: StageSolver | None = None
        self._layout = (0, 0)

    def solve(self, point: Floats, model: LocalModel) -> Solution | Status:
        base, cuts, walls = self._base, model.cuts, model.walls
        count, width = len(cuts.drops) + len(walls), len(self._passed)
        slots = self._layout[0]
        if not slots / 4 < count <= slots and max(slots, count) > FEWEST_SLOTS * bool(slots):
            slots = max(1 << (count - 1).bit_length(), FEWEST_SLOTS)
        if self._solver is None or self._layout != (slots, model.root.ndim):
            self._layout = slots, model.root.ndim
            self._solver = StageSolver(self._program(point), np.empty((0, 0)), solver=self._name)
        rows, heights = np.zeros((slots, width + GROUPS * bool(slots))), np.full(slots, -1.0)
        rows[:count, :width] = -np.vstack([cuts.slopes, walls[:, :-1]])
        rows[np.arange(len(cuts.drops)), width + cuts.groups] = 1.0
        heights[:count] = -np.append(cuts.drops + cuts.slopes @ model.centre, walls[:, -1])
        moved = model.root @ model.centre if model.root.ndim == 2 else model.root * model.centre
        cost = base.cost[self._passed] + model.gradient
        outcome = np.concatenate([cost, model.root.ravel(), -moved, rows.ravel(), heights])
        answer = self._solver.solve(np.empty((1, 0)), np.zeros(1, np.int64), table=outcome[None])
        if answer.status[0] != Status.OPTIMAL:
            return Status(answer.status[0])
        duals = answer.duals[0, base.rows :]
        return Solution(
            answer.primal[0, : base.columns],
            answer.duals[0, : base.rows],
            duals[: len(cuts.drops)],
            model.gradient - duals @ rows[:, :width],
        )

    def _program(self, start: Floats) -> Program:
        base, passed, (slots, dimensions) = self._base, self._passed, self._layout
        extra, width = GROUPS * bool(slots), len(passed)
        program = base.with_columns(np.ones(extra), np.zeros(extra), np.full(extra, np.inf))
        read = np.append(passed, base.columns + np.arange(extra))
        by_row = np.tile(passed, (width, 1)) if dimensions == 2 else passed[:, None]
        factor = _with_entries(by_row, program.columns)
        rows = _with_entries(np.tile(read, (slots, 1)), program.columns)
        program = program.with_squares(factor, np.ones(width))
        program = program.with_rows(rows, np.zeros(slots), np.full(slots, np.inf))
        positions: dict[Part, Ints] = {
            "cost": passed,
            "factor": base.factor.nnz + np.arange(factor.nnz),
            "offset": len(base.weight) + np.arange(width),
            "matrix": base.matrix.nnz + np.arange(rows.nnz),
            "row_lower": base.rows + np.arange(slots),
        }
        terms = base.nonlinear and replace(base.nonlinear, start=start[base.nonlinear.columns])
        varying = Varying({part: at for part, at in positions.items() if len(at)})
        return replace(program, varying=varying, nonlinear=terms)


def _with_entries(columns: Ints, width: int) -> sparse.csr_array:
    """Ones in these columns of each row."""
    pointers = np.arange(len(columns) + 1) * columns.shape[1]
    return sparse.csr_array(
        (np.ones(columns.size), columns.ravel(), pointers), (len(columns), width)
    )
