"""The state of a search: the centre, what is known of the recourse around it, and the moves."""

import numpy as np

from msplan.arrays import Floats
from msplan.core.failures import Failure
from msplan.core.method import Job
from msplan.errors import Error
from msplan.lowering.starts import inside
from msplan.methods.twostage.common.bundle import Bundle, Cuts
from msplan.methods.twostage.common.feasibility_cuts import Walls
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.common.oracle import Oracle, Rejection
from msplan.methods.twostage.common.runaway import runaway
from msplan.methods.twostage.common.samples import Recourse
from msplan.methods.twostage.common.starting import COSTLY_SIZE, guess, placed, scouted
from msplan.methods.twostage.sampled_sqp.curvature import Curvature
from msplan.methods.twostage.sampled_sqp.options import Options
from msplan.methods.twostage.sampled_sqp.sampling import Sampling, Screen
from msplan.methods.twostage.sampled_sqp.steps import ExactSteps, LinearisedSteps, Proposal
from msplan.methods.twostage.sampled_sqp.subproblem import LocalModel
from msplan.solvers.interface import Status

FEASIBLE = 1e-7
FIRST_REACH = 0.25  # Of the variables' ranges: about how far the first step goes.
ACCEPTED_SHARE = 0.1
SPARE_RUNGS = (-4, 4, -2, 2)  # Tried from the last, if a start has no recourse.
NUDGE = 0.01
STIFFENINGS = 8
DIVERGED = 1e13


class Search:
    """`at` is the recourse at `point` on the present sample."""

    at: Recourse

    def __init__(self, job: Job, options: Options) -> None:
        self.job, self.options = job, options
        self.first = first = FirstStage(job.model)
        self.oracle = Oracle(job.model, job.executor, job.solver)
        self.sampling = Sampling(self.oracle, options, job.seed)
        self.tolerance = options.tolerance or _usual_tolerance(self.oracle)
        self._exact = ExactSteps(first, job.solver)
        self._steps: ExactSteps | LinearisedSteps = self._exact
        if options.subproblem == "linearised":
            self._steps = LinearisedSteps(first, options, job.solver)
        self.walls = Walls(job.model, len(first.passed))
        self._is_convex = not any(job.model.doubts[n] for n, _ in job.model.children(first.node))
        self._is_placed = placed(first)
        self._spare_starts = [] if job.resumed else [guess(first, rung) for rung in SPARE_RUNGS]
        self.point, first.scale = scouted(first, self.oracle, job)
        self.largest_size = 0.0
        self.refusals, self._may_screen = 0, not self.oracle.is_compiled
        self.last_failure: Failure | None = None
        memory = self._recall() if job.resumed else {}
        if self._steps is self._exact and not first.violation(self.point) <= FEASIBLE:
            self._restore()
        self.resample()
        self._spare_starts = []
        self._origin = None if job.resumed or _is_costly(self.oracle) else self.passed
        self.curvature = self._first_curvature(memory)
        self.subgradient = self.at.gradient

    @property
    def passed(self) -> Floats:
        return self.point[self.first.passed]

    @property
    def scale(self) -> Floats:
        return self.first.scale_at(self.point)[self.first.passed]

    @property
    def objective(self) -> float:
        return self.first.values(self.point)[0] + self.at.mean

    @property
    def size(self) -> float:
        """What tolerances are relative to. It stays positive where the optimum is zero."""
        size = abs(self.first.values(self.point)[0]) + abs(self.at.mean)
        self.largest_size = max(self.largest_size, size)
        return max(size, 1e-6 * min(self.largest_size, 1e3)) or 1e-6

    @property
    def negligible(self) -> float:
        return self.tolerance * self.size

    def resample(self) -> None:
        sample = self.sampling.sample(self.job.monitor.iteration)
        while isinstance(found := self.oracle.attempt(self.passed, sample), Failure):
            self._escape(found)
        self.at, self.subgradient = found, found.gradient
        self._bundle = Bundle(self.passed, found, self._is_convex)
        self._reviewed = self.point
        spares = self.sampling.is_final and self._may_screen
        self.screen = Screen(
            self.oracle, found, 10 * self.negligible / self.scale if spares else None
        )

    def review(self) -> None:
        """Solves the outcomes that the screen has spared. If one fails, none is spared again."""
        found = self.screen.review(self.passed, self.at)
        if isinstance(found, Failure):
            self.point, self._may_screen = self._reviewed, False
            self.resample()
        else:
            self.at, self._reviewed = found, self.point

    def propose(self, factor: float = 1.0, ceiling: float = np.inf) -> Proposal:
        """The next trial point, with the curvature times `factor` and held under `ceiling`."""
        cuts = self._bundle.cuts(self.passed, self.at, self.scale, self.size)
        progress = None if self.sampling.is_final else self.job.monitor.iteration
        for stiffening in 10.0 ** np.arange(STIFFENINGS):
            root = self.curvature.root(self.scale, factor * stiffening, ceiling * stiffening)
            model = LocalModel(self.passed, self.at.gradient, root, cuts, self.walls.rows)
            found = self._steps.propose(self.point, model, progress)
            if isinstance(found, Status) and self._steps is not self._exact:
                self._restore()  # The linearised rows contradict each other.
                self.resample()
                cuts = self._bundle.cuts(self.passed, self.at, self.scale, self.size)
            elif isinstance(found, Status) or found.promise < -1e3 * self.negligible - 1e-7:
                self._exact.start_afresh()
            else:
                break
        if isinstance(found, Status):
            raise self._first_stage_error(found)
        self._bundle.credit(found.solution.cut_duals)
        return found

    def try_out(self, proposal: Proposal) -> bool:
        """Moves if the merit falls on the present sample, and learns from the trial either way."""
        passed = proposal.point[self.first.passed]
        step, learns = passed - self.passed, self.options.curvature is None
        found = self.screen.attempt(passed, self.at)
        if isinstance(found, Failure):
            if found.status == Status.UNBOUNDED:
                raise self.oracle.report(found)
            if not self.walls.add(passed, found, self.passed):
                self.last_failure = found
                self.curvature.matrix = 4 * self.curvature.matrix
            return False
        predicted = proposal.gain - proposal.model.rise(step)
        fall = proposal.gain - (found.mean - self.at.mean)
        accepted = fall >= ACCEPTED_SHARE * max(predicted, 0.0)
        if learns:
            change = found.gradient - proposal.solution.subgradient
            self.curvature.learn(step, change, *([] if accepted else [2.0]))
            groups = self._bundle.kinked(step, self.at, found) if self.refusals < 5 else None
            self._bundle.add(*((self.passed, self.at) if accepted else (passed, found)), groups)
        elif not accepted:
            self.curvature.matrix = 2 * self.curvature.matrix
        self.refusals = 0 if accepted else self.refusals + 1
        if accepted:
            self.move(proposal.point)
            self.at, self.subgradient, self.last_failure = found, found.gradient, None
            self.screen.moved()
        return accepted

    def move(self, point: Floats) -> None:
        self.point = point
        if np.abs(point).max(initial=0.0) > DIVERGED * max(1.0, self.first.scale.max(initial=0.0)):
            raise runaway(point, self.first.stage.column_names())

    def nudge(self) -> bool:
        """Once, if the search never left its first point, which may then be a saddle or a peak."""
        origin, self._origin = self._origin, None
        if origin is None or (np.abs(self.passed - origin) > NUDGE**2 * self.scale).any():
            return False
        first, point = self.first, self.point
        if (first.is_convex and self._is_convex) or not len(origin):
            return False
        push = first.spread(NUDGE * self.scale * np.cos(1 + np.arange(len(origin))))
        self.point = inside(point + push, first.lower, first.upper)
        try:
            self._restore()
            self.resample()
        except Error:
            self.point = point
            self.resample()
        return True

    def memory(self) -> dict[str, np.ndarray]:
        counts = np.array([self.sampling.size, self.oracle.solves])
        return {"curvature": self.curvature.matrix, "walls": self.walls.proven, "counts": counts}

    def _recall(self) -> dict[str, np.ndarray]:
        resumed = self.job.resumed
        assert resumed is not None
        if resumed.decision is not None:
            self.point = self.first.point(resumed.decision)
        if "counts" in resumed.memory:
            size, self.oracle.solves = resumed.memory["counts"].tolist()
            self.walls.rows = resumed.memory["walls"]
            if self.options.sampling != "fixed":
                self.sampling.size = min(size, self.sampling.cap)
        return resumed.memory

    def _first_curvature(self, memory: dict[str, np.ndarray]) -> Curvature:
        if self.options.curvature is not None:
            return Curvature(np.full(len(self.passed), self.options.curvature))
        if "curvature" in memory:
            return Curvature(memory["curvature"])
        slope = float(np.linalg.norm(self.at.gradient * self.scale)) or self.size
        return Curvature.of(slope / FIRST_REACH / self.scale**2)

    def _escape(self, failure: Rejection) -> None:
        """Leaves a centre at which an outcome has no recourse, if there is a way."""
        is_feasible = self.first.violation(self.point) <= FEASIBLE
        if not is_feasible:
            self._restore(failure)
        elif self.walls.add(self.passed, failure):
            self._restore(self.walls.cause)
        elif self._spare_starts and not self._is_placed[self.first.passed].all():
            self.point = self._spare_starts.pop()
            if not self.first.violation(self.point) <= FEASIBLE:
                self._restore(failure)
        else:
            raise self.oracle.report(failure)

    def _restore(self, cause: Failure | None = None) -> None:
        """Moves to a feasible point nearby. Where iterations are costly, a mere guess gives way
        to the first stage's own optimum, which saves many."""
        first, width = self.first, len(self.first.passed)
        slope = np.nan_to_num(first.tangent(self.point).gradient[first.passed] * self.scale)
        is_held = bool(self.oracle.solves) or not _is_costly(self.oracle)
        hold = np.where(self._is_placed[first.passed] | is_held, 100.0, 1e-3)
        root = np.sqrt(hold * (np.abs(slope).max(initial=0.0) or 1.0)) / self.scale
        model = LocalModel(self.passed, np.zeros(width), root, Cuts.none(width), self.walls.rows)
        found = self._exact.subproblem.solve(self.point, model)
        if isinstance(found, Status):
            raise self.oracle.report(cause) if cause else self._first_stage_error(found)
        if cause is not None and np.array_equal(found.point, self.point):
            raise self.oracle.report(cause)
        self.point = found.point

    def _first_stage_error(self, status: Status) -> Exception:
        stage = self.first.stage
        return Failure(stage, status, stage.definition.outcomes[0], self.job.model.initial).error()


def _is_costly(oracle: Oracle) -> bool:
    return not oracle.is_compiled and oracle.size > COSTLY_SIZE


def _usual_tolerance(oracle: Oracle) -> float:
    """Last digits are dear when each solve is large, and void when the outcomes are a sample."""
    if _is_costly(oracle):
        return 1e-6
    return 1e-7 if oracle.is_sampled else 1e-8
