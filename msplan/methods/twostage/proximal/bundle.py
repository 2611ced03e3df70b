"""The proximal step on one convex model, by cutting planes around a fixed centre (Appendix A)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from msplan.arrays import Floats
from msplan.lowering.program import Program
from msplan.methods.twostage.common.master import LinearCuts, MasterProblem
from msplan.methods.twostage.proximal.metric import Metric
from msplan.methods.twostage.proximal.problem import (
    SATISFIED,
    ConvexModel,
    PointValues,
    ProximalProblem,
)
from msplan.methods.twostage.proximal.region import rescaled
from msplan.model.tape import widened
from msplan.solvers.interface import Status
from msplan.tolerances import NEGLIGIBLE

INEXACTNESS = 0.1  # The paper's lambda, as a share of the proximity.
SHARE_LEFT = 0.5  # A step will also do if it misses only this share of the master's reduction.
MARGIN = 1e-9  # Kept inside the constraints, so that they hold however the user rounds.
INSIDE = 0.99  # Steps stop this far along when the constraints are hard, so as to stay off them.


@dataclass(frozen=True)
class Improvement:
    """H(y; x) - H(x; x), where H = max(f(y) - f(x) - rho c(x)+, c(y)) and c counts `weight` times.

    An infinite weight makes the constraints hard.
    """

    centre: PointValues
    weight: float
    rho: float

    @property
    def violation(self) -> float:
        return 0.0 if self.is_hard else max(self.centre.excess + MARGIN, 0.0)

    @property
    def is_hard(self) -> bool:
        return self.weight == np.inf

    @property
    def cost_allowed(self) -> float:
        """The cost at which the objective's branch equals H(x; x)."""
        allowed = (1 + self.rho) * self.weight * self.violation if self.violation else 0.0
        return self.centre.cost + allowed

    @property
    def excess_allowed(self) -> float:
        return 0.0 if self.is_hard else self.violation - MARGIN

    def reduction_to(self, candidate: PointValues) -> float:
        return -self(candidate.cost, candidate.excess)

    def __call__(self, cost: float, excess: float) -> float:
        if self.is_hard:
            return cost - self.cost_allowed if excess <= SATISFIED else np.inf
        return max(cost - self.cost_allowed, self.weight * (excess - self.excess_allowed))


@dataclass(frozen=True)
class Controls:
    """`proximity` is the paper's mu, and `weight` multiplies the constraints. `reach` is the length
    that the next step is expected to have. The published method states `rho`. With none, the weight
    puts c in the units of f, so that rho is 1, and steps may be less exact."""

    proximity: float = 1.0
    weight: float = 4.0
    reach: float = 1.0
    metric: Metric = field(default_factory=Metric)
    rho: float | None = None


@dataclass(frozen=True)
class ProximalStep:
    """A step, scaled, with the model's reduction. `closeness` is twice the proximal term.

    `shares` are the subproblem's multipliers, one for each function; they add up to 1.
    `cost_share` is the objectives' part of them.
    """

    point: Floats
    step: Floats
    predicted_reduction: float
    closeness: float
    shares: Floats
    cost_share: float
    models: Sequence[ConvexModel]
    is_unfinished: bool = False  # The cutting planes ran out.

    @property
    def gain(self) -> float:
        return self.predicted_reduction - self.closeness / 2

    @property
    def proximal_share(self) -> float:
        """Near 1 if it was the proximal term that ended the step, and near 0 if the model did."""
        return self.closeness / self.predicted_reduction

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.step))


class SubproblemError(Exception):
    """No solver could take a step's first quadratic program, or a model was not finite."""


class ProximalSubproblem:
    """Minimises `M(y) + proximity |y - x|^2 / 2` over the region, for any convex model M.

    The quadratic program has the step in units of `reach`, then a level for each function, and
    last the level of H. Its first rows hold that above the others.
    """

    def __init__(self, problem: ProximalProblem, centre: PointValues, controls: Controls) -> None:
        self._problem, self._centre, self._controls = problem, centre, controls
        self.improvement = Improvement(
            centre, controls.weight, 1.0 if controls.rho is None else controls.rho
        )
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
    ) -> ProximalStep:
        """The best step found. The search ends early if no step can gain more than `to_beat`."""
        controls, centre, count = self._controls, self._centre.point, self._count
        cuts, thetas = self._cuts(models, centre)[0], count + np.arange(len(models))
        master = MasterProblem(self._program, np.arange(count), thetas, solver, cuts=cuts)
        best, blur = None, NEGLIGIBLE * controls.reach  # A cut broken by less changes nothing.
        for _ in range(rounds):
            if isinstance(found := master.solve(), Status):
                break
            shares = np.maximum(-found.duals[: len(models)], 0.0)
            shares[self._is_constraint] /= controls.weight
            share = min(float(shares[~self._is_constraint].sum()), 1.0)
            if -found.objective * controls.reach <= to_beat:
                return best or ProximalStep(
                    centre, np.zeros(count), 0.0, 0.0, shares, share, models
                )
            point = self._point_after(found.point[:count])
            step = (point - centre) / self._problem.scale
            cuts, level = self._cuts(models, point)
            closeness = controls.proximity * controls.metric.squared(step)
            trial = ProximalStep(point, step, -level, closeness, shares, share, models)
            best = trial if best is None or trial.gain > best.gain else best
            master_reduction = -found.point[-1] * controls.reach
            allowed = INEXACTNESS * trial.length**2 / 2
            if controls.rho is None:
                allowed = max(INEXACTNESS * closeness / 2, SHARE_LEFT * master_reduction)
            if master_reduction - trial.predicted_reduction <= max(allowed, blur):
                return best
            if (
                master_reduction <= controls.proximity * tolerance**2
            ):  # The exact step is that short.
                return best
            master.add(cuts[::-1])
        if best is None:
            raise SubproblemError
        return replace(best, is_unfinished=True)

    def _point_after(self, step: Floats) -> Floats:
        region, unit = self._problem.region, self._problem.scale * self._controls.reach
        point = self._centre.point + (INSIDE if self.improvement.is_hard else 1.0) * unit * step
        for bound in (region.lower, region.upper):
            point = np.where(np.abs(point - bound) <= 1e-10 * unit, bound, point)
        return np.clip(point, region.lower, region.upper)

    def _cuts(self, models: Sequence[ConvexModel], point: Floats) -> tuple[LinearCuts, float]:
        """Every function's cuts at `point`, and the model of H there."""
        improvement, scale = self.improvement, self._problem.scale
        bases = np.where(self._is_constraint, improvement.excess_allowed, improvement.cost_allowed)
        cuts, tops = LinearCuts.none(self._count), np.empty(len(models))
        for at, model in enumerate(models):
            values, slopes = model(point)
            if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
                raise SubproblemError
            tops[at] = values.max()
            values = values + slopes @ (self._centre.point - point) - bases[at]
            cuts += LinearCuts(
                np.full(len(values), at), slopes * scale, values / self._controls.reach
            )
        cost, excess = tops[~self._is_constraint], tops[self._is_constraint]
        return cuts, improvement(cost.max(), excess.max(initial=-np.inf))

    def _quadratic_program(self) -> Program:
        centre, controls = self._centre.point, self._controls
        unit = self._problem.scale * controls.reach
        count, functions = self._count, len(self._is_constraint)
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
