"""The proximal step on one convex model, by cutting planes around a fixed centre (Appendix A)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from msplan.arrays import Floats
from msplan.lowering.program import Program
from msplan.methods.twostage.proximal.metric import Metric
from msplan.methods.twostage.proximal.problem import ROUNDING, ConvexModel, Evaluation, Problem
from msplan.methods.twostage.proximal.region import rescaled
from msplan.model.tape import widened
from msplan.solvers.interface import CutPool, Status
from msplan.solvers.stage_solver import StageSolver

INEXACTNESS = 0.1  # The paper's lambda, as a share of the proximity.
SHARE_LEFT = 0.5  # A step is also good enough when it misses only this much of the fall in sight.
SOLVER_TOLERANCE = 1e-9  # A cut that is broken by less would not change the next answer.
MARGIN = 1e-9  # Kept inside the constraints, so that they hold however the user rounds.
INSIDE = 0.99  # Steps stop this far along when the constraints are hard, so as to stay off them.


@dataclass(frozen=True)
class Improvement:
    """H(y; x) - H(x; x), where H = max(f(y) - f(x) - rho c(x)+, c(y)) and c counts `weight` times.

    With c in the units of f, rho is 1. An infinite weight makes the constraints hard.
    """

    centre: Evaluation
    weight: float

    @property
    def violation(self) -> float:
        return 0.0 if self.is_hard else max(self.centre.excess + MARGIN, 0.0)

    @property
    def is_hard(self) -> bool:
        return self.weight == np.inf

    @property
    def cost_allowed(self) -> float:
        """The cost at which the objective's branch equals H(x; x)."""
        return self.centre.cost + (2 * self.weight * self.violation if self.violation else 0.0)

    @property
    def excess_allowed(self) -> float:
        return 0.0 if self.is_hard else self.violation - MARGIN

    def fall_to(self, candidate: Evaluation) -> float:
        return -self(candidate.cost, candidate.excess)

    def __call__(self, cost: float, excess: float) -> float:
        if self.is_hard:
            return cost - self.cost_allowed if excess <= ROUNDING else np.inf
        return max(cost - self.cost_allowed, self.weight * (excess - self.excess_allowed))


@dataclass(frozen=True)
class Controls:
    """`proximity` is the paper's mu, and `weight` multiplies the constraints. `reach` is the length
    that the next step is expected to have."""

    proximity: float = 1.0
    weight: float = 4.0
    reach: float = 1.0
    metric: Metric = field(default_factory=Metric)


@dataclass(frozen=True)
class Trial:
    """`step` is scaled. `fall` is the model's, and `closeness` twice the proximal term.

    `shares` are the subproblem's multipliers, one for each function; they add up to 1.
    `cost_share` is the objectives' part of them.
    """

    point: Floats
    step: Floats
    fall: float
    closeness: float
    shares: Floats
    cost_share: float
    models: Sequence[ConvexModel]
    is_unfinished: bool = False  # The cutting planes ran out.

    @property
    def gain(self) -> float:
        return self.fall - self.closeness / 2

    @property
    def pull(self) -> float:
        """Near 1 if it was the proximal term that ended the step, and near 0 if the model did."""
        return self.closeness / self.fall

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.step))


class SubproblemError(Exception):
    """No solver could take a step's first quadratic program, or a model was not finite."""


class Subproblem:
    """Minimises `M(y) + proximity |y - x|^2 / 2` over the region, for any convex model M.

    The quadratic program has the step in units of `reach`, then a level for each function, and
    last the level of H. Its first rows hold that above the others.
    """

    def __init__(self, problem: Problem, centre: Evaluation, controls: Controls) -> None:
        self._problem, self._centre, self._controls = problem, centre, controls
        self.improvement = Improvement(centre, controls.weight)
        self._count = len(problem.scale)
        self._is_constraint = np.arange(len(centre.functions)) >= len(centre.objectives)
        self._program = self._quadratic_program()

    def solve(
        self,
        models: Sequence[ConvexModel],
        to_beat: float,
        tolerance: float,
        rounds: int,
        solver: str,
    ) -> Trial:
        """The best step found. The search ends early if no step can gain more than `to_beat`."""
        controls, centre, count = self._controls, self._centre.point, self._count
        rows, heights, _ = self._cuts(models, centre)
        program = self._program.with_rows(rows, heights, np.full(len(heights), np.inf))
        cuts = CutPool(np.arange(program.columns))
        stage = StageSolver(program, np.empty((1, 0)), cuts, solver=solver)
        best, blur = None, SOLVER_TOLERANCE * controls.reach
        for _ in range(rounds):
            answers = stage.solve(np.empty((1, 0)), np.zeros(1, np.int64))
            if answers.status[0] != Status.OPTIMAL:
                break
            shares = np.maximum(-answers.duals[0, : len(models)], 0.0)
            shares[self._is_constraint] /= controls.weight
            share = min(float(shares[~self._is_constraint].sum()), 1.0)
            if -answers.objective[0] * controls.reach <= to_beat:
                return best or Trial(centre, np.zeros(count), 0.0, 0.0, shares, share, models)
            point = self._point_after(answers.primal[0, :count])
            step = (point - centre) / self._problem.scale
            rows, heights, level = self._cuts(models, point)
            closeness = controls.proximity * controls.metric.squared(step)
            trial = Trial(point, step, -level, closeness, shares, share, models)
            best = trial if best is None or trial.gain > best.gain else best
            in_sight = -answers.primal[0, -1] * controls.reach
            if in_sight - trial.fall <= max(
                INEXACTNESS * closeness / 2, SHARE_LEFT * in_sight, blur
            ):
                return best
            if in_sight <= controls.proximity * tolerance**2:  # The exact step is that short.
                return best
            for row, height in zip(rows[::-1], heights[::-1], strict=True):
                cuts.append(row, height)
        if best is None:
            raise SubproblemError
        return replace(best, is_unfinished=True)

    def _point_after(self, step: Floats) -> Floats:
        region, unit = self._problem.region, self._problem.scale * self._controls.reach
        point = self._centre.point + (INSIDE if self.improvement.is_hard else 1.0) * unit * step
        for bound in (region.lower, region.upper):
            point = np.where(np.abs(point - bound) <= 1e-10 * unit, bound, point)
        return np.clip(point, region.lower, region.upper)

    def _cuts(self, models: Sequence[ConvexModel], point: Floats) -> tuple[Floats, Floats, float]:
        """Every function's cuts at `point`, as rows and their floors, and the model of H there."""
        improvement, count = self.improvement, self._count
        bases = np.where(self._is_constraint, improvement.excess_allowed, improvement.cost_allowed)
        rows, floors, tops = [], [], np.empty(len(models))
        for at, model in enumerate(models):
            heights, slopes = model(point)
            if not (np.isfinite(heights).all() and np.isfinite(slopes).all()):
                raise SubproblemError
            tops[at] = heights.max()
            floors.append(heights + slopes @ (self._centre.point - point) - bases[at])
            rows.append(np.zeros((len(heights), self._program.columns)))
            rows[-1][:, :count], rows[-1][:, count + at] = -slopes * self._problem.scale, 1.0
        cost, excess = tops[~self._is_constraint], tops[self._is_constraint]
        level = improvement(cost.max(), excess.max(initial=-np.inf))
        return np.vstack(rows), np.concatenate(floors) / self._controls.reach, level

    def _quadratic_program(self) -> Program:
        centre, controls = self._centre.point, self._controls
        unit, count, functions = (
            self._problem.scale * controls.reach,
            self._count,
            len(self._is_constraint),
        )
        region = rescaled(self._problem.region.around(centre), centre, unit)
        levels = np.zeros((functions, count + functions + 1))
        levels[:, count:-1] = np.eye(functions)
        levels[:, -1] = np.where(self._is_constraint, -1 / controls.weight, -1.0)
        width, free = levels.shape[1], np.full(functions + 1, np.inf)
        program = Program.of(
            np.arange(width) == width - 1,
            levels,
            row_upper=0.0,
            lower=np.append(region.lower, -free),
            upper=np.append(region.upper, free),
            factor=widened(controls.metric.factor(count), width),
            weight=controls.proximity * controls.reach,
        )
        if not region.rows:
            return program
        # Rounding must not put the centre itself outside.
        sides = np.minimum(region.row_lower, 0.0), np.maximum(region.row_upper, 0.0)
        return program.with_rows(widened(region.matrix, width), *sides)
