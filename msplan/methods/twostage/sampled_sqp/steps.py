"""The two ways to a trial point: with the first stage kept whole, or linearised."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.lowering.program import Program
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.sampled_sqp.options import Options
from msplan.methods.twostage.sampled_sqp.subproblem import LocalModel, Solution, Subproblem
from msplan.solvers.interface import Status

SEARCH_SHARE = 0.5  # eta_beta
PENALTY_MARGIN = 0.1  # gamma, as a share of the largest multiplier
EXCESSIVE_PENALTY = 3
ALLOWANCE_ITERATIONS = 100
MOST_HALVINGS = 40
SHORTEST = 1e-6  # Over a shorter scaled step, differences show only rounding.


@dataclass(frozen=True)
class Proposal:
    """`gain` is by how much the first stage's own merit falls at `point`. `promise` is the fall
    in all that the subproblem predicts for its whole step."""

    point: Floats
    gain: float
    promise: float
    solution: Solution
    model: LocalModel


class ExactSteps:
    """Algorithm 1, in which the set C is the first stage's whole feasible set."""

    def __init__(self, first: FirstStage, solver: str) -> None:
        self._first = first
        program = first.program if first.is_convex else first.local_program
        self.subproblem = Subproblem(program, first.passed, solver)

    def start_afresh(self) -> None:
        """On Ipopt, from the centre: the last solver failed, or strayed into another valley."""
        self.subproblem = Subproblem(self._first.local_program, self._first.passed, "auto")

    def propose(self, point: Floats, model: LocalModel, progress: int | None) -> Proposal | Status:
        first, found = self._first, self.subproblem.solve(point, model)
        if isinstance(found, Status):
            return found
        gain = first.values(point)[0] - first.values(found.point)[0]
        promise = gain - model.rise(found.point[first.passed] - model.centre)
        return Proposal(found.point, gain, promise, found, model)


class LinearisedSteps:
    """Algorithm 2: a quadratic program, and a line search on the constraints alone.

    `alpha` is for the first stage's own functions, `bend` is the paper's H and `penalty` its theta.
    """

    def __init__(self, first: FirstStage, options: Options, solver: str) -> None:
        self._first, self._options, self._solver = first, options, solver
        self.alpha = self.bend = self.penalty = 0.0

    def propose(self, point: Floats, model: LocalModel, progress: int | None) -> Proposal | Status:
        """`progress` counts iterations, and is None once the sample no longer changes."""
        first, at = self._first, self._first.tangent(point)
        scale = first.scale_at(point)
        pull = np.linalg.norm((at.gradient + first.spread(model.gradient)) * scale)
        self.alpha = self.alpha or float(pull) or 1.0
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
            found = Subproblem(program, first.passed, self._solver).solve(point, model)
            if isinstance(found, Status):
                return found
            step = found.point - point
            length = float(np.sum((step / scale) ** 2))
            cost, rows = first.values(found.point)
            error = cost - at.cost - at.gradient @ step
            if error <= self.alpha * length / 2 + 1e-12 * abs(cost) and np.isfinite(rows).all():
                break
            self.alpha *= 2
        else:
            return Status.FAILED

        misses, excess = rows - at.rows - at.jacobian @ step, first.excess(at.rows)
        self.bend = max(self.bend, 2 * np.abs(misses).max(initial=0) / max(length, SHORTEST**2))
        needed = (1 + PENALTY_MARGIN) * np.abs(found.duals).max(initial=0.0)
        # A penalty left from an infeasible start would cramp every later step.
        excessive = self.penalty > EXCESSIVE_PENALTY * needed
        self.penalty = self.penalty / 2 if excessive else max(self.penalty, needed)
        curved = self.alpha * length + model.bend(step[first.passed])
        share = self._search(point, step, excess, float(np.abs(found.duals) @ excess), curved)
        taken = self._options.step_scale * min(share, self._limit(curved, length, progress))
        promise = -at.gradient @ step - self.alpha * length / 2 - model.rise(step[first.passed])
        trial = point + taken * step
        cost, rows = first.values(trial)
        gain = at.cost - cost + self.penalty * (excess.sum() - first.excess(rows).sum())
        if length > SHORTEST**2:
            seen = 2 * (error - found.duals @ misses) / length  # The Lagrangian's curvature.
            self.alpha = float(np.clip(seen, self.alpha / 2, 10 * self.alpha))
        return Proposal(trial, gain, float(promise + self.penalty * excess.sum()), found, model)

    def _search(
        self, point: Floats, step: Floats, excess: Floats, priced: float, curved: float
    ) -> float:
        """The paper's zeta."""
        share = 1.0
        for _ in range(MOST_HALVINGS):
            rows = self._first.values(point + share * step)[1]
            rounding = 1e-12 * (1 + np.abs(rows).sum())
            fall = self.penalty * (excess.sum() - self._first.excess(rows).sum() + rounding)
            if fall >= share * (priced - SEARCH_SHARE * curved / 2):
                break
            share /= 2
        return share

    def _limit(self, curved: float, length: float, progress: int | None) -> float:
        """pi + mu. It limits the step's variance, so a sample that stays the same needs none."""
        resisting = self.bend * self.penalty * self._first.program.rows * length
        if progress is None or resisting <= SEARCH_SHARE * curved:
            return 1.0
        safe = 2.0 ** math.floor(math.log2(SEARCH_SHARE * curved / resisting))
        return safe + self._options.step_allowance / (1 + progress / ALLOWANCE_ITERATIONS) ** 2
