"""The first stage linearised at a point, and the QP that gives a step from there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msplan.arrays import Floats
from msplan.lowering.program import Program
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.common.master import LinearCuts, MasterProblem
from msplan.solvers.interface import Status
from msplan.tolerances import ROUNDING

LONGEST_STEP = 100.0  # The paper's beta.


class WeightedRows:
    """The first stage's rows, and then the feasibility cuts.

    `weights` take out each row's units. They are fixed at `start`, so the merit is one function.
    """

    def __init__(self, first: FirstStage, start: Floats, cuts: LinearCuts) -> None:
        self.first, self.start = first, start
        self.normals = np.zeros((len(cuts), len(start)))
        self.normals[:, first.outgoing] = cuts.slopes
        self.lower = np.append(first.row_lower, np.full(len(cuts), -np.inf))
        self.upper = np.append(first.row_upper, -cuts.intercepts)
        jacobian = np.vstack([first.tangent(start).jacobian.toarray(), self.normals])
        self.weights = 1 / np.maximum(np.abs(jacobian) @ first.scale, 1.0)

    def excess(self, rows: Floats) -> Floats:
        return np.abs(rows - np.clip(rows, self.lower, self.upper))

    def names(self) -> list[str]:
        return self.first.stage.row_names() + ["the second stage's rows"] * len(self.normals)


class Linearisation:
    """The first stage at `point`. The violation, phi, is the largest weighted excess of a row."""

    def __init__(self, constraints: WeightedRows, point: Floats) -> None:
        self.constraints, first = constraints, constraints.first
        self.point = np.clip(point, first.lower, first.upper)
        self.outgoing, self.is_free = self.point[first.outgoing], first.lower < first.upper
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
class RobustStep:
    """The QP's step d. `slope` is the modelled change in the objective, and `curvature` is d'Hd."""

    direction: Floats
    length: float
    slope: float
    curvature: float
    hessian_times_step: Floats
    duals: Floats
    cut_duals: Floats


def direction(
    at: Linearisation,
    gradient: Floats,
    factor: Floats,
    level: float,
    solver: str,
    cuts: LinearCuts | None = None,
) -> RobustStep | None:
    """Minimise `gradient @ d + |factor @ (d / scale)|^2 / 2` and what the cuts add, with the rows
    relaxed to the violation `level`."""
    limits, count, rows = at.constraints, len(at.point), at.rows
    outgoing, slopes = limits.first.outgoing, at.jacobian * at.scale
    cuts = cuts or LinearCuts.none(len(outgoing))
    reach = np.abs(slopes).sum(axis=1)
    reach[reach < 1e-50] = 1.0
    groups, group_of = np.unique(cuts.groups, return_inverse=True)
    cost, planes = gradient * at.scale, cuts.slopes * at.scale[outgoing]
    unit = max(
        np.abs(cost).max(), np.abs(planes).max(initial=0.0), 1e-6 * np.abs(factor).max() ** 2
    )
    lower, upper = at.box(LONGEST_STEP)
    program = Program.of(
        cost / unit,
        slopes / reach[:, None],
        factor=factor / np.sqrt(unit),
        row_lower=(limits.lower - rows - level / limits.weights) / reach,
        row_upper=(limits.upper - rows + level / limits.weights) / reach,
        lower=lower,
        upper=upper,
    )
    scaled = LinearCuts(group_of, planes / unit, cuts.intercepts / unit)
    found = MasterProblem.summing(program, outgoing, len(groups), 0.0, solver, cuts=scaled).solve()
    if isinstance(found, Status):
        return None
    move = found.point[:count]
    step, image = move * at.scale, factor @ move
    return RobustStep(
        direction=step,
        length=float(np.abs(move).max()),
        slope=float(gradient @ step) + cuts.excess(step[outgoing]),
        curvature=float(image @ image),
        hessian_times_step=image @ factor / at.scale,
        duals=found.duals * unit / reach,
        cut_duals=found.cut_duals,
    )


def shortest_step(at: Linearisation, level: float, solver: str) -> RobustStep | None:
    """The least move that brings the linearised violation down to `level`."""
    return direction(at, np.zeros(len(at.point)), np.eye(len(at.point)), level, solver)
