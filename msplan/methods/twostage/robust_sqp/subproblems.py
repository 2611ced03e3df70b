"""The first stage linearised at a point, and the QP that gives a step from there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msplan.arrays import Floats
from msplan.lowering.program import Program
from msplan.methods.twostage.common.bundle import Cuts
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.solvers.interface import Status
from msplan.solvers.stage_solver import solve_once

LONGEST_STEP = 100.0  # The paper's beta.
ROUNDING = 1e-12


class Constraints:
    """The first stage's rows, and then the walls: `[normal, height]` over the passed entries.

    `weights` take out each row's units. They are fixed at `start`, so the merit is one function.
    """

    def __init__(self, first: FirstStage, start: Floats, walls: Floats) -> None:
        self.first, self.start = first, start
        self.normals = np.zeros((len(walls), len(start)))
        self.normals[:, first.passed] = walls[:, :-1]
        self.lower = np.append(first.row_lower, np.full(len(walls), -np.inf))
        self.upper = np.append(first.row_upper, walls[:, -1])
        jacobian = np.vstack([first.tangent(start).jacobian.toarray(), self.normals])
        self.weights = 1 / np.maximum(np.abs(jacobian) @ first.scale, 1.0)

    def excess(self, rows: Floats) -> Floats:
        return np.abs(rows - np.clip(rows, self.lower, self.upper))

    def names(self) -> list[str]:
        return self.first.stage.row_names() + ["the second stage's rows"] * len(self.normals)


class Linearisation:
    """The first stage at `point`. The violation, phi, is the largest weighted excess of a row."""

    def __init__(self, constraints: Constraints, point: Floats) -> None:
        self.constraints, first = constraints, constraints.first
        self.point = np.clip(point, first.lower, first.upper)
        self.passed, self.is_free = self.point[first.passed], first.lower < first.upper
        self.cost, self.gradient, rows, jacobian = first.tangent(self.point)
        self.rows = np.append(rows, constraints.normals @ self.point)
        self.jacobian = np.vstack([jacobian.toarray(), constraints.normals])
        self.scale = np.maximum(first.scale, np.abs(self.point))
        self.excess = constraints.excess(self.rows)
        self.violation = float((constraints.weights * self.excess).max(initial=0.0))

    def moved(self, by: Floats) -> "Linearisation":
        """What ends within rounding of a bound is put on it. A hair away from zero, a root or a
        log has a slope that is finite but of no use."""
        first, point = self.constraints.first, self.point + by
        for bound in (first.lower, first.upper):
            point = np.where(np.abs(point - bound) <= ROUNDING * np.abs(by), bound, point)
        return Linearisation(self.constraints, point)

    @cached_property
    def is_defined(self) -> bool:
        parts = (self.cost, self.gradient, self.rows, self.jacobian)
        return all(np.isfinite(part).all() for part in parts)

    def is_feasible(self, tolerance: float) -> bool:
        allowed = tolerance / 10 * (1 + np.abs(self.jacobian) @ np.abs(self.point))
        return bool((self.excess <= allowed).all())

    def box(self, radius: float) -> tuple[Floats, Floats]:
        """The bounds on a step of at most `radius`, in units of `scale`."""
        first = self.constraints.first
        least, most = ((side - self.point) / self.scale for side in (first.lower, first.upper))
        return np.maximum(least, -radius), np.minimum(most, radius)


@dataclass(frozen=True)
class Step:
    """`slope` is the modelled change in the objective, `bend` is `d'Hd` and `pull` is `Hd`."""

    direction: Floats
    length: float
    slope: float
    bend: float
    pull: Floats
    duals: Floats
    cut_duals: Floats


def direction(
    at: Linearisation,
    gradient: Floats,
    factor: Floats,
    level: float,
    solver: str,
    cuts: Cuts | None = None,
) -> Step | None:
    """Minimise `gradient @ d + |factor @ (d / scale)|^2 / 2` and what the cuts add, with the rows
    relaxed to the violation `level`."""
    limits, count, rows = at.constraints, len(at.point), at.rows
    passed, slopes = limits.first.passed, at.jacobian * at.scale
    cuts = cuts or Cuts.none(len(passed))
    reach = np.abs(slopes).sum(axis=1)
    reach[reach < 1e-50] = 1.0
    # After the step come columns for what each group's cuts add.
    groups, group_of = np.unique(cuts.groups, return_inverse=True)
    planes = np.zeros((len(group_of), count + len(groups)))
    planes[:, passed] = cuts.slopes * at.scale[passed]
    sizes = np.abs(gradient * at.scale).max(), np.abs(planes).max(initial=0.0)
    unit = max(*sizes, 1e-6 * np.abs(factor).max() ** 2)
    planes[np.arange(len(planes)), count + group_of] = -unit
    more, (least, most) = ((0, 0), (0, len(groups))), at.box(LONGEST_STEP)
    program = Program.of(
        np.append(gradient * at.scale / unit, np.ones(len(groups))),
        np.vstack([np.pad(slopes / reach[:, None], more), planes / unit]),
        factor=np.pad(factor / np.sqrt(unit), more),
        row_lower=np.append(
            (limits.lower - rows - level / limits.weights) / reach, cuts.drops - np.inf
        ),
        row_upper=np.append(
            (limits.upper - rows + level / limits.weights) / reach, cuts.drops / unit
        ),
        lower=np.append(least, np.zeros(len(groups))),
        upper=np.append(most, np.full(len(groups), np.inf)),
    )
    answer = solve_once(program, solver)
    if answer.status[0] != Status.OPTIMAL:
        return None
    move, duals = answer.primal[0, :count], answer.duals[0]
    step, bent = move * at.scale, factor @ move
    return Step(
        direction=step,
        length=float(np.abs(move).max()),
        slope=float(gradient @ step) + cuts.excess(step[passed]),
        bend=float(bent @ bent),
        pull=bent @ factor / at.scale,
        duals=duals[: len(rows)] * unit / reach,
        cut_duals=-duals[len(rows) :],
    )


def shortest_step(at: Linearisation, level: float, solver: str) -> Step | None:
    """The least move that brings the linearised violation down to `level`."""
    return direction(at, np.zeros(len(at.point)), np.eye(len(at.point)), level, solver)
