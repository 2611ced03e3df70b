"""How much of the violation a step can remove, and what to do when the answer is none."""

from dataclasses import dataclass

import numpy as np

from msplan.arrays import Floats
from msplan.lowering.program import Program
from msplan.methods.twostage.common.memory import Resumable
from msplan.methods.twostage.robust_sqp.subproblems import Linearisation, shortest_step
from msplan.solvers.interface import Status
from msplan.solvers.stage_solver import solve_once

REACH_PER_VIOLATION = 1e6  # The paper's kappa_u.
LARGEST_RADIUS, LEAST_RADIUS = 10.0, 1e-9  # The range of the paper's sigma_u.
MOST_STUCK = 3
FLAT, SLOW = 1e-6, 1e-4  # Shares of the violation.


@dataclass(frozen=True)
class LeastViolation:
    """A step can take `gain` (Delta) off the linearised violation, which leaves `level` (kappa).

    `multipliers` are each row's share in there being any left.
    """

    level: float
    gain: float
    multipliers: Floats


def least_violation(at: Linearisation, radius: float, solver: str) -> LeastViolation:
    """Burke and Han's LP, over steps of at most `radius` (sigma)."""
    limits, weights, count = at.constraints, at.constraints.weights, len(at.rows)
    if not at.violation:
        return LeastViolation(0.0, 0.0, np.zeros(count))
    # The step and the gain are both divided by the radius, so that no number is tiny.
    slopes = at.jacobian * at.scale * weights[:, None]
    beyond = np.append(at.rows - limits.upper, limits.lower - at.rows) * np.tile(weights, 2)
    least, most = at.box(radius)
    program = Program.of(
        np.append(np.zeros(len(least)), -1.0),
        np.column_stack([np.vstack([slopes, -slopes]), np.ones(2 * count)]),
        row_upper=(at.violation - beyond) / radius,
        lower=np.append(least / radius, 0.0),
        upper=np.append(most / radius, at.violation / radius),
    )
    solution = solve_once(program, solver)
    if solution.status[0] != Status.OPTIMAL:
        return LeastViolation(at.violation, 0.0, weights * at.excess)
    # The level is taken from the step itself, so that the QP surely has a feasible point.
    rows = at.rows + at.jacobian @ (radius * solution.primal[0, :-1] * at.scale)
    level = min(float((weights * limits.excess(rows)).max()), at.violation)
    level = 0.0 if level <= 1e-9 * at.violation else level + 1e-3 * (at.violation - level)
    multipliers = np.abs(solution.duals[0]).reshape(2, count).sum(axis=0)
    return LeastViolation(level, at.violation - level, multipliers)


class FeasibilityPhase(Resumable):
    """The LP of each iteration, kept to a `radius` within which the linearised rows hold.

    `closer` is a less violated point, if the latest call found one. `stuck` counts the calls in a
    row that found the violation stationary; one that found slow progress counts a tenth.
    """

    SAVED = ("radius", "stuck")

    def __init__(self, tolerance: float, solver: str) -> None:
        self._tolerance, self._solver = tolerance, solver
        self.radius, self.stuck = LARGEST_RADIUS, 0.0
        self.closer: Linearisation | None = None

    def relax(self, at: Linearisation, *, must_move: bool) -> LeastViolation:
        """`must_move`: even a violation within the tolerance calls for a closer point."""
        self.closer, was_stuck, self.stuck = None, self.stuck, 0.0
        while True:
            radius = min(self.radius, REACH_PER_VIOLATION * at.violation)
            found = least_violation(at, radius, self._solver)
            if at.is_feasible(0.0 if must_move else self._tolerance):
                return found
            flat = FLAT * min(at.violation, 1.0) * np.clip(radius, 1e-3, 1.0)
            if found.gain <= flat or self.radius <= LEAST_RADIUS:
                self.stuck, self.radius = was_stuck + 1, max(self.radius, 100 * LEAST_RADIUS)
                return found
            shortest = shortest_step(at, found.level, self._solver)
            trial = at.moved(shortest.direction) if shortest else at
            share = (at.violation - trial.violation) / found.gain
            if share >= 0.1 and trial.is_defined:
                self.radius = min(self.radius * (4 if share > 0.5 else 1), LARGEST_RADIUS)
                self.closer = trial
                if found.gain <= SLOW * min(at.violation, 1.0):
                    self.stuck = was_stuck + 0.1
                return found
            tried = min(radius, shortest.length) if shortest else radius
            self.radius = max(tried / 4, LEAST_RADIUS)

    def conflicting_rows(self, at: Linearisation) -> list[tuple[str, float]]:
        """The violated rows that conflict, and not those that are only relaxed along with them."""
        binding = (least_violation(at, 1e-3, self._solver).multipliers > 1e-6) & (at.excess > 0)
        rows = np.flatnonzero(binding if binding.any() else at.excess)
        names = at.constraints.names()
        return [(names[row], float(at.excess[row])) for row in rows]
