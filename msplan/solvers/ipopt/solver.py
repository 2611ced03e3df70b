"""Ipopt, through CasADi, for any continuous program. On a nonconvex one its answers are local."""

from dataclasses import dataclass, replace

import numpy as np

from msplan.arrays import Floats
from msplan.lowering.derivatives import Derivatives
from msplan.lowering.program import Program
from msplan.lowering.starts import given_start, inside, within_domains
from msplan.solvers.interface import Batch, CutPool, Solutions, Status
from msplan.solvers.ipopt.bound_rows import BoundRows
from msplan.solvers.ipopt.multipliers import BindingSet
from msplan.solvers.ipopt.runs import Instance, Iterate, Runner
from msplan.solvers.ipopt.verification import Verification, verify
from msplan.solvers.unbounded_ray import is_unbounded_ray
from msplan.solvers.verification import column_bounds, realised
from msplan.solvers.working_set import WorkingSet

KEPT_NUMBERS = 20_000_000  # In the warm starts of listed outcomes.
RELAXATION = 1e-9


@dataclass(frozen=True)
class IpoptAttempt:
    """`spread` scatters the start. `widened` turns each equality into a narrow range."""

    settings: str
    spread: float = 0.0
    widened: bool = False


WARM = IpoptAttempt("warm")
# Where the feasible set has no interior, multipliers run away unless the bounds give a little.
# The bound on the objective is worked out from the true bounds, so this does not bias it.
RELAXED = IpoptAttempt("relaxed")
COLD = (
    IpoptAttempt("cold"),
    RELAXED,
    IpoptAttempt("adaptive", spread=0.1),
    IpoptAttempt("relaxed", spread=1.0, widened=True),
    IpoptAttempt("patient", spread=3.0),
)


class Ipopt:
    """Starts from the same outcome's last solution, or else the last of any; then from afresh."""

    def __init__(self, program: Program, lazy: CutPool) -> None:
        self.program = program
        self.lazy = lazy
        self._derivatives = Derivatives(program)
        self._runner = Runner(self._derivatives, lazy)
        self._bound_rows = BoundRows(program)
        self._working_set = WorkingSet(lazy)
        self._last: Iterate | None = None
        self._table: Floats | None = None
        self._by_outcome: dict[int, Iterate] = {}

    def solve(self, batch: Batch) -> Solutions:
        solutions = Solutions.failed(self.program, batch)
        if batch.table is not self._table:
            self._table, self._by_outcome = batch.table, {}
        room = KEPT_NUMBERS // (2 * self.program.columns + self.program.rows + 100)
        self._working_set.take_newest()
        for i, which in enumerate(batch.which.tolist()):
            instance = self._instance(batch.table[which], batch.incoming[i % len(batch.incoming)])
            warm = self._by_outcome.get(which, self._last)
            found = self._settle(self._bound_rows.moved(instance), warm)
            if isinstance(found, Status):
                solutions.status[i] = found
                continue
            self._last = found.iterate
            if which in self._by_outcome or len(self._by_outcome) < room:
                self._by_outcome[which] = found.iterate
            solutions.status[i] = Status.OPTIMAL
            solutions.objective[i], solutions.bound[i] = found.objective, found.bound
            solutions.slope[i] = found.reduced[: self.program.incoming]
            if batch.wants_solution:
                solutions.primal[i] = found.iterate.point
                solutions.duals[i] = self._bound_rows.duals(
                    instance, found.iterate.duals, found.reduced
                )
        return solutions

    def _instance(self, outcome: Floats, incoming: Floats) -> Instance:
        lower, upper = column_bounds(self.program, outcome[None], incoming)
        row_lower = realised(self.program, "row_lower", outcome[None]).ravel()
        row_upper = realised(self.program, "row_upper", outcome[None]).ravel()
        return Instance(outcome, lower[0], upper[0], row_lower, row_upper)

    def _settle(self, instance: Instance, warm: Iterate | None) -> Verification | Status:
        if (instance.lower > instance.upper).any() or (
            instance.row_lower > instance.row_upper
        ).any():
            return Status.INFEASIBLE
        ends, steep = [], None
        for attempt in COLD if warm is None else (WARM, *COLD):
            if steep is not None and attempt != RELAXED:
                continue
            start = warm if warm and attempt == WARM else self._start(instance, attempt.spread)
            end, verification = self._attempt(instance, start, attempt)
            if verification.is_optimal and (attempt == RELAXED or not verification.is_steep):
                return verification
            if verification.is_optimal:
                steep = verification
            elif end == Status.UNBOUNDED and verification.is_feasible:
                return end
            ends.append((end, verification.is_feasible))
        if steep is not None:
            return steep
        stuck = any(end == Status.INFEASIBLE for end, _ in ends)
        return Status.INFEASIBLE if stuck and not any(f for _, f in ends) else Status.FAILED

    def _attempt(
        self, instance: Instance, start: Iterate, attempt: IpoptAttempt
    ) -> tuple[Status, Verification]:
        posed, held = instance, self._working_set
        if attempt.widened:
            lower, upper = instance.row_lower - RELAXATION, instance.row_upper + RELAXATION
            posed = replace(instance, row_lower=lower, row_upper=upper)
        while True:
            end, iterate = self._runner.run(attempt.settings, posed, held.rows, start)
            if end == Status.UNBOUNDED and held.take_all():
                continue
            if end == Status.INFEASIBLE or not held.take_broken(iterate.point):
                break
        verification = verify(self._derivatives, self.lazy, instance, iterate)
        if end == Status.UNBOUNDED and verification.is_feasible:
            end, verification = self._after_divergence(instance, start, verification)
        if verification.is_optimal:
            verification = self._with_sound_slopes(instance, verification)
            held.drop_idle(verification.iterate.lazy_duals)
        return end, verification

    def _after_divergence(
        self, instance: Instance, start: Iterate, far: Verification
    ) -> tuple[Status, Verification]:
        """Ipopt gives up on any large point. That is unbounded only if the cost goes on falling:
        along a ray or, where the rows are curved, in a run that may go much farther."""

        def cost(point: Floats) -> float:
            there = verify(
                self._derivatives, self.lazy, instance, replace(far.iterate, point=point)
            )
            return there.objective if there.is_feasible else np.inf

        point = far.iterate.point
        if is_unbounded_ray(cost, point, point - start.point, instance.lower, instance.upper):
            return Status.UNBOUNDED, far
        end, iterate = self._runner.run("far", instance, self._working_set.rows, far.iterate)
        farther = verify(self._derivatives, self.lazy, instance, iterate)
        has_fallen = farther.objective < far.objective - (1 + abs(far.objective)) / 2
        return end if end == Status.UNBOUNDED and has_fallen else Status.FAILED, farther

    def _with_sound_slopes(self, instance: Instance, found: Verification) -> Verification:
        if not (states := self.program.incoming):
            return found
        binding = BindingSet(instance, found, states)
        if not (found.is_steep or binding.is_degenerate):
            return found
        if iterate := binding.least_steep(self.lazy):
            mended = verify(self._derivatives, self.lazy, instance, iterate)
            if mended.is_optimal:
                return mended
        return replace(found, is_steep=True)

    def _start(self, instance: Instance, spread: float) -> Iterate:
        program, lower, upper = self.program, instance.lower, instance.upper
        noise = np.random.default_rng(round(100 * spread)).uniform(0.5, 1, (2, program.columns))
        # Zero is a saddle point of many a symmetric problem, so a missing start is just off it.
        given = given_start(program)
        point = inside(np.where(np.isnan(given), 1e-3 * noise[0], given), lower, upper)
        reach = np.minimum(upper - lower, 1 + np.abs(point))
        point = inside(point + spread * reach * (4 * noise[1] - 3), lower, upper)
        terms = program.nonlinear
        if terms is not None and "randoms" in program.varying.positions:
            terms = replace(terms, randoms=instance.outcome[program.varying.span("randoms")])
        return Iterate.at(within_domains(terms, point, lower, upper), program.rows)
