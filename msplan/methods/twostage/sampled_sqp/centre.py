"""The current point, what is known of the recourse around it, and the moves from it."""

import numpy as np

from msplan.arrays import Floats
from msplan.core.failures import Failure
from msplan.core.method import Job
from msplan.errors import Error
from msplan.lowering.starts import inside
from msplan.methods.twostage.common.bundle import Bundle
from msplan.methods.twostage.common.feasibility_cuts import FeasibilityCuts
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.common.master import LinearCuts
from msplan.methods.twostage.common.memory import Memory, Resumable
from msplan.methods.twostage.common.oracle import Oracle, RecourseFailure
from msplan.methods.twostage.common.saddles import escape_saddle
from msplan.methods.twostage.common.samples import Recourse
from msplan.methods.twostage.common.starting import COSTLY_SIZE, has_given_start
from msplan.methods.twostage.sampled_sqp.curvature import LEAST_CHANGE, RecourseCurvature
from msplan.methods.twostage.sampled_sqp.options import SampledSqpOptions
from msplan.methods.twostage.sampled_sqp.sampling import OutcomeScreen, SampleSchedule
from msplan.methods.twostage.sampled_sqp.steps import (
    ExactSteps,
    LinearisedSteps,
    LocalModel,
    TrialPoint,
)
from msplan.random_streams import Stream, generator
from msplan.solvers.interface import Status
from msplan.tolerances import FEASIBILITY

FIRST_REACH = 0.25  # Of the variables' ranges: about how far the first step goes.
ACCEPTED_SHARE = 0.1
ESCAPE_RADIUS = 0.01  # Of the variables' ranges.
STIFFENINGS = 8


class Centre(Resumable):
    """The current `point`, with `at`, the recourse there on the present sample."""

    at: Recourse

    def __init__(
        self, job: Job, options: SampledSqpOptions, first: FirstStage, oracle: Oracle,
        start: Floats, spare_starts: list[Floats], memory: Memory,
    ) -> None:  # fmt: skip
        self.job, self.options, self.first, self.oracle = job, options, first, oracle
        self.sampling = SampleSchedule(self.oracle, options, job.seed)
        self.tolerance = options.tolerance or _usual_tolerance(self.oracle)
        self._exact = ExactSteps(first, job.solver)
        self._steps: ExactSteps | LinearisedSteps = self._exact
        if options.subproblem == "linearised":
            self._steps = LinearisedSteps(first, options, job.solver)
        self.feasibility_cuts = FeasibilityCuts(job.model, len(first.outgoing))
        self._is_convex = not any(job.model.doubts[n] for n, _ in job.model.children(first.node))
        self._has_given_start, self._spare_starts = has_given_start(first), spare_starts
        self._largest_size = 0.0
        self.refusals, self._may_screen = 0, not self.oracle.is_compiled
        self.last_failure: Failure | None = None
        if memory:
            self.recall(memory)
        if self._steps is self._exact and not first.violation(start) <= FEASIBILITY:
            start = self._restored(start)
        self.resample(start)
        self._spare_starts = []
        self._origin = None if memory or _is_costly(oracle) else self.outgoing
        self.curvature = self._first_curvature(memory)

    @property
    def outgoing(self) -> Floats:
        return self.point[self.first.outgoing]

    @property
    def scale(self) -> Floats:
        return self.first.scale_at(self.point)[self.first.outgoing]

    @property
    def objective(self) -> float:
        return self.first.values(self.point)[0] + self.at.mean

    @property
    def size(self) -> float:
        """What tolerances are relative to. It stays positive where the optimum is zero."""
        size = abs(self.first.values(self.point)[0]) + abs(self.at.mean)
        self._largest_size = max(self._largest_size, size)
        return max(size, 1e-6 * min(self._largest_size, 1e3)) or 1e-6

    @property
    def negligible(self) -> float:
        return self.tolerance * self.size

    @property
    def is_feasible(self) -> bool:
        return self.first.is_feasible(self.point)

    def resample(self, point: Floats) -> None:
        """Moves to `point` with a new sample, or else to a point at which that has a recourse."""
        sample, outgoing = self.sampling.sample(self.job.monitor.iteration), self.first.outgoing
        while isinstance(found := self.oracle.attempt(point[outgoing], sample), Failure):
            point = self._away_from(point, found)
        self._move(point, found)
        self._bundle = Bundle(self.outgoing, found, self._is_convex)
        self._reviewed = self.point
        spares = self.sampling.is_final and self._may_screen
        self.screen = OutcomeScreen(
            self.oracle, found, 10 * self.negligible / self.scale if spares else None
        )

    def review(self) -> None:
        """Solves the outcomes that the screen has spared. If one fails, none is spared again."""
        found = self.screen.review(self.outgoing, self.at)
        if isinstance(found, Failure):
            self._may_screen = False
            self.resample(self._reviewed)
        else:
            self.at, self._reviewed = found, self.point

    def propose(self, factor: float = 1.0, ceiling: float = np.inf) -> TrialPoint:
        """The next trial point, with the curvature times `factor` and held under `ceiling`."""
        cuts = self._bundle.cuts(self.outgoing, self.at, self.scale, self.size)
        progress = None if self.sampling.is_final else self.job.monitor.iteration
        implausible = -1e3 * self.negligible - FEASIBILITY  # Staying put would predict zero.
        for stiffening in 10.0 ** np.arange(STIFFENINGS):
            root = self.curvature.root(self.scale, factor * stiffening, ceiling * stiffening)
            model = LocalModel(
                self.outgoing, self.at.gradient, root, cuts, self.feasibility_cuts.cuts
            )
            found = self._steps.propose(self.point, model, progress)
            if isinstance(found, Status) and self._steps is not self._exact:
                self.resample(self._restored(self.point))  # The linearised rows conflict.
                cuts = self._bundle.cuts(self.outgoing, self.at, self.scale, self.size)
            elif isinstance(found, Status) or found.predicted_reduction < implausible:
                self._exact.start_afresh()
            else:
                break
        if isinstance(found, Status):
            raise self.first.master_error(found, self.point, self.job.solver)
        self._bundle.mark_active(found.solution.cut_duals[: len(cuts)])
        return found

    def try_out(self, trial: TrialPoint) -> bool:
        """Moves if the merit falls on the present sample, and learns from the trial either way."""
        outgoing = trial.point[self.first.outgoing]
        step, learns = outgoing - self.outgoing, self.options.curvature is None
        found = self.screen.attempt(outgoing, self.at)
        if isinstance(found, Failure):
            if found.status == Status.UNBOUNDED and self.first.is_feasible(trial.point):
                raise self.oracle.report(found)
            if not self.feasibility_cuts.add(outgoing, found, self.outgoing):
                self.last_failure = found
                self.curvature.matrix = 4 * self.curvature.matrix
            return False
        predicted = trial.first_stage_reduction - trial.model.rise(step)
        actual_reduction = trial.first_stage_reduction - (found.mean - self.at.mean)
        accepted = actual_reduction >= ACCEPTED_SHARE * max(predicted, 0.0)
        if learns:
            change = found.gradient - trial.subgradient
            self.curvature.learn(step, change, LEAST_CHANGE if accepted else 2.0)
            groups = self._bundle.kinked(step, self.at, found) if self.refusals < 5 else None
            self._bundle.add(*((self.outgoing, self.at) if accepted else (outgoing, found)), groups)
        elif not accepted:
            self.curvature.matrix = 2 * self.curvature.matrix
        self.refusals = 0 if accepted else self.refusals + 1
        if accepted:
            self._move(trial.point, found)
            self.last_failure = None
            self.screen.moved()
        return accepted

    def _move(self, point: Floats, at: Recourse) -> None:
        self.point, self.at, self.subgradient = point, at, at.gradient

    def restart(self, point: Floats) -> None:
        """With nothing kept of what was learnt elsewhere."""
        self.feasibility_cuts.drop_local(-np.inf, 0.0)
        self.sampling.size = self.sampling.cap
        self.resample(point if self.first.is_feasible(point) else self._restored(point))
        self._origin, self.refusals, self.curvature = None, 0, self._first_curvature({})

    def escape(self) -> bool:
        """Once, if the search never left its first point, which may then be a saddle or a peak."""
        first, radius = self.first, ESCAPE_RADIUS * self.scale
        origin, self._origin = self._origin, None
        if origin is None or (np.abs(self.outgoing - origin) > ESCAPE_RADIUS * radius).any():
            return False
        if (first.is_convex and self._is_convex) or not len(origin):
            return False

        def move(step: Floats) -> bool | None:
            point = inside(self.point + first.spread(step), first.lower, first.upper)
            try:
                self.resample(self._restored(point))
            except Error:
                return None
            return True

        return bool(escape_saddle(move, radius, generator(self.job.seed, Stream.SADDLE_ESCAPE)))

    def memory(self) -> Memory:
        counts = [self.sampling.size, self.oracle.solves]
        own = {"curvature": self.curvature.matrix, "counts": counts}
        return own | self.feasibility_cuts.memory()

    def recall(self, memory: Memory) -> None:
        size, self.oracle.solves = memory["counts"].tolist()
        self.feasibility_cuts.recall(memory)
        if self.options.sampling != "fixed":
            self.sampling.size = min(size, self.sampling.cap)

    def _first_curvature(self, memory: Memory) -> RecourseCurvature:
        if self.options.curvature is not None:
            return RecourseCurvature(np.full(len(self.outgoing), self.options.curvature))
        if "curvature" in memory:
            return RecourseCurvature(memory["curvature"])
        slope = float(np.linalg.norm(self.at.gradient * self.scale)) or self.size
        return RecourseCurvature.of(slope / FIRST_REACH / self.scale**2)

    def _away_from(self, point: Floats, failure: RecourseFailure) -> Floats:
        """Another point in place of one at which an outcome has no recourse, if there is a way."""
        first = self.first
        if not first.violation(point) <= FEASIBILITY:
            return self._restored(point, failure)
        if self.feasibility_cuts.add(point[first.outgoing], failure):
            return self._restored(point, self.feasibility_cuts.cause)
        if not self._spare_starts or self._has_given_start[first.outgoing].all():
            raise self.oracle.report(failure)
        point = self._spare_starts.pop()
        return point if first.violation(point) <= FEASIBILITY else self._restored(point, failure)

    def _restored(self, point: Floats, cause: Failure | None = None) -> Floats:
        """A feasible point nearby. Where iterations are costly, a mere guess gives way to the
        first stage's own optimum, which saves many."""
        first, outgoing = self.first, self.first.outgoing
        scale, no_cuts = first.scale_at(point)[outgoing], LinearCuts.none(len(outgoing))
        slope = np.nan_to_num(first.tangent(point).gradient[outgoing] * scale)
        is_held = bool(self.oracle.solves) or not _is_costly(self.oracle)
        hold = np.where(self._has_given_start[outgoing] | is_held, 100.0, 1e-3)
        root = np.sqrt(hold * (np.abs(slope).max(initial=0.0) or 1.0)) / scale
        model = LocalModel(point[outgoing], 0 * scale, root, no_cuts, self.feasibility_cuts.cuts)
        found = self._exact.minimise(point, model)
        if isinstance(found, Status):
            raise (
                self.oracle.report(cause)
                if cause
                else first.master_error(found, point, self.job.solver)
            )
        if cause is not None and np.array_equal(found.point, point):
            raise self.oracle.report(cause)
        return found.point


def _is_costly(oracle: Oracle) -> bool:
    return not oracle.is_compiled and oracle.size > COSTLY_SIZE


def _usual_tolerance(oracle: Oracle) -> float:
    """Last digits are dear when each solve is large, and void when the outcomes are a sample."""
    if _is_costly(oracle):
        return 1e-6
    return 1e-7 if oracle.is_sampled else 1e-8
