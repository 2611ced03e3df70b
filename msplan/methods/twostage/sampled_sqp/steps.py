"""The two ways to a trial point: with the first stage kept whole, or linearised."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.lowering.program import Program
from msplan.lowering.tangent import Tangent
from msplan.methods.twostage.common.bundle import GROUPS
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.common.master import LinearCuts, MasterProblem, MasterSolution, product
from msplan.methods.twostage.common.memory import Resumable
from msplan.methods.twostage.sampled_sqp.options import SampledSqpOptions
from msplan.solvers.interface import Status
from msplan.tolerances import ROUNDING

SEARCH_SHARE = 0.5  # eta_beta
PENALTY_MARGIN = 0.1  # gamma, as a share of the largest multiplier
EXCESSIVE_PENALTY = 3
ALLOWANCE_ITERATIONS = 100
MOST_HALVINGS = 40
SHORTEST = 1e-6  # Over a shorter scaled step, differences show only rounding.


@dataclass(frozen=True)
class LocalModel:
    """The recourse's rise over a step from `centre`: `gradient @ step + |root @ step|^2 / 2`, and
    what the bundle's `cuts` add."""

    centre: Floats
    gradient: Floats
    root: Floats
    cuts: LinearCuts
    feasibility_cuts: LinearCuts

    def curvature(self, step: Floats) -> float:
        return float(np.sum(product(self.root, step) ** 2))

    def rise(self, step: Floats) -> float:
        return float(self.gradient @ step) + self.cuts.excess(step) + self.curvature(step) / 2

    @property
    def all_cuts(self) -> LinearCuts:
        """Over the state, and not the step."""
        intercepts = self.cuts.intercepts - self.cuts.slopes @ self.centre
        return replace(self.cuts, intercepts=intercepts) + self.feasibility_cuts


@dataclass(frozen=True)
class TrialPoint:
    """A point to try. `first_stage_reduction` is that of the first stage's own merit there, and
    `predicted_reduction` is the master problem's, in all and for its whole step."""

    point: Floats
    first_stage_reduction: float
    predicted_reduction: float
    solution: MasterSolution
    model: LocalModel

    @property
    def subgradient(self) -> Floats:
        """The tangents and the feasibility cuts, mixed as the multipliers mix them."""
        return self.model.gradient + self.solution.cut_duals @ self.model.all_cuts.slopes


class ExactSteps:
    """Algorithm 1, in which the set C is the first stage's whole feasible set, or `program`'s."""

    def __init__(self, first: FirstStage, solver: str, program: Program | None = None) -> None:
        self._first, self._solver = first, solver
        self._program = program or (first.program if first.is_convex else first.local_program)
        self._master: MasterProblem | None = None

    def start_afresh(self) -> None:
        """On Ipopt, from the centre: the last solver failed, or strayed into another valley."""
        self._program, self._solver, self._master = self._first.local_program, "auto", None

    def minimise(self, point: Floats, model: LocalModel) -> MasterSolution | Status:
        groups, outgoing = GROUPS if model.cuts else 0, self._first.outgoing
        if self._master is None or len(self._master.thetas) < groups:
            self._master = MasterProblem.summing(self._program, outgoing, groups, 0.0, self._solver)
        terms = {"gradient": model.gradient, "centre": model.centre, "root": model.root}
        found = self._master.solve(model.all_cuts, start=point, **terms)
        return (
            found if isinstance(found, Status) else found._replace(point=found.point[: len(point)])
        )

    def propose(
        self, point: Floats, model: LocalModel, progress: int | None
    ) -> TrialPoint | Status:
        first, found = self._first, self.minimise(point, model)
        if isinstance(found, Status):
            return found
        first_stage_reduction = first.values(point)[0] - first.values(found.point)[0]
        predicted_reduction = first_stage_reduction - model.rise(
            found.point[first.outgoing] - model.centre
        )
        return TrialPoint(found.point, first_stage_reduction, predicted_reduction, found, model)


class LinearisedSteps:
    """Algorithm 2: a quadratic program, and a line search on the constraints alone.

    `alpha` is for the first stage's own functions.
    """

    def __init__(self, first: FirstStage, options: SampledSqpOptions, solver: str) -> None:
        self._first, self._solver = first, solver
        self.alpha, self._sizes = 0.0, StepSizes(first, options)

    def propose(
        self, point: Floats, model: LocalModel, progress: int | None
    ) -> TrialPoint | Status:
        """`progress` counts iterations, and is None once the sample no longer changes."""
        first, at = self._first, self._first.tangent(point)
        scale = first.scale_at(point)
        slope = np.linalg.norm((at.gradient + first.spread(model.gradient)) * scale)
        self.alpha = self.alpha or float(slope) or 1.0
        shift = at.jacobian @ point - at.rows
        for _ in range(MOST_HALVINGS):
            program = Program.of(
                at.gradient,
                at.jacobian,
                factor=sparse.diags_array(1 / scale),
                offset=-point / scale,
                weight=self.alpha,
                row_lower=first.row_lower + shift,
                row_upper=first.row_upper + shift,
                lower=first.lower,
                upper=first.upper,
            )
            found = ExactSteps(first, self._solver, program).minimise(point, model)
            if isinstance(found, Status):
                return found
            step = found.point - point
            length = float(np.sum((step / scale) ** 2))
            cost, rows = first.values(found.point)
            error = cost - at.cost - at.gradient @ step
            if error <= self.alpha * length / 2 + ROUNDING * abs(cost) and np.isfinite(rows).all():
                break
            self.alpha *= 2
        else:
            return Status.FAILED

        misses, excess = rows - at.rows - at.jacobian @ step, first.excess(at.rows)
        curved = self.alpha * length + model.curvature(step[first.outgoing])
        taken = self._sizes.choose(point, at, step, found.duals, length, curved, progress)
        penalty = self._sizes.penalty
        predicted_reduction = (
            -at.gradient @ step - self.alpha * length / 2 - model.rise(step[first.outgoing])
        )
        trial = point + taken * step
        cost, rows = first.values(trial)
        first_stage_reduction = at.cost - cost + penalty * (excess.sum() - first.excess(rows).sum())
        if length > SHORTEST**2:
            seen = 2 * (error - found.duals @ misses) / length  # The Lagrangian's curvature.
            self.alpha = float(np.clip(seen, self.alpha / 2, 10 * self.alpha))
        return TrialPoint(
            trial,
            first_stage_reduction,
            float(predicted_reduction + penalty * excess.sum()),
            found,
            model,
        )


class StepSizes(Resumable):
    """The line search of Algorithm 2. `row_curvature` is the paper's H, and `penalty` its theta."""

    SAVED = ("row_curvature", "penalty")

    def __init__(self, first: FirstStage, options: SampledSqpOptions) -> None:
        self._first, self._options = first, options
        self.row_curvature = self.penalty = 0.0

    def choose(
        self, point: Floats, at: Tangent, step: Floats, duals: Floats, length: float,
        curved: float, progress: int | None,
    ) -> float:  # fmt: skip
        """The share of `step` to take. `length` is `|d|^2`, and `curved` is `alpha |d|^2`."""
        first, is_textbook = self._first, self._options.textbook
        misses = np.abs(first.values(point + step)[1] - at.rows - at.jacobian @ step)
        seen = 2 * misses[np.isfinite(misses)].max(initial=0) / max(length, SHORTEST**2)
        self.row_curvature = max(self.row_curvature, seen)
        needed = (1 + PENALTY_MARGIN) * np.abs(duals).max(initial=0.0)
        # A penalty left from an infeasible start would cramp every later step.
        is_excessive = not is_textbook and self.penalty > EXCESSIVE_PENALTY * needed
        self.penalty = self.penalty / 2 if is_excessive else max(self.penalty, needed)
        beyond = at.rows - np.clip(at.rows, first.row_lower, first.row_upper)
        priced = abs(duals @ beyond) if is_textbook else np.abs(duals) @ np.abs(beyond)
        share = self._search(point, step, np.abs(beyond), float(priced), curved)
        return self._options.step_scale * min(share, self._limit(curved, length, progress))

    def _search(
        self, point: Floats, step: Floats, excess: Floats, priced: float, curved: float
    ) -> float:
        """The paper's zeta."""
        share = 1.0
        for _ in range(MOST_HALVINGS):
            rows = self._first.values(point + share * step)[1]
            rounding = ROUNDING * (1 + np.abs(rows).sum())
            actual_reduction = self.penalty * (
                excess.sum() - self._first.excess(rows).sum() + rounding
            )
            if actual_reduction >= share * (priced - SEARCH_SHARE * curved / 2):
                break
            share /= 2
        return share

    def _limit(self, curved: float, length: float, progress: int | None) -> float:
        """pi + mu. It limits the step's variance, so a sample that stays the same needs none."""
        resisting = self.row_curvature * self.penalty * self._first.program.rows * length
        if progress is None or resisting <= SEARCH_SHARE * curved:
            return 1.0
        safe = 2.0 ** math.floor(math.log2(SEARCH_SHARE * curved / resisting))
        return safe + self._options.step_allowance / (1 + progress / ALLOWANCE_ITERATIONS) ** 2
