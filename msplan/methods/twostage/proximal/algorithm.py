"""The proximal method with an improvement function.

Sempere, de Oliveira and Royset, "A proximal-type method for nonsmooth and nonconvex constrained
minimization problems", arXiv 2409.16971, Algorithm 1. Our additions: the proximity may also fall,
the proximal term learns a metric, the constraints are weighed by their multiplier, and a step that
is turned down gets one second-order correction.
"""

from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np

from msplan.arrays import Floats
from msplan.errors import SolverError
from msplan.methods.twostage.proximal import steering
from msplan.methods.twostage.proximal.bundle import (
    INEXACTNESS,
    MARGIN,
    Controls,
    ProximalStep,
    ProximalSubproblem,
    SubproblemError,
)
from msplan.methods.twostage.proximal.options import ProximalOptions
from msplan.methods.twostage.proximal.problem import (
    SATISFIED,
    ConvexModel,
    PointValues,
    ProximalProblem,
    combinations,
)

DESCENT = 0.3  # The paper's kappa, as a share of the proximity.
MOST_PROXIMITY = 1e14
FAR = 1e12  # A scaled step this long is on its way to infinity.
MOST_FAILURES = 8
# At a vertical slope, as a root has at zero, no step achieves its predicted reduction. After this
# many null steps, a reduction of this size will do.
PATIENCE, PLAIN_REDUCTION = 3, 1e-4
ROUGH_ROUNDS = 10
ROUGH_REDUCTION = 0.02


class Descent:
    """Algorithm 1. Call `iterate` until `has_ended`: the centre is critical, unless it `diverges`.

    One that `is_rough` only prepares a start for another, and so is content with a single model.
    """

    def __init__(
        self,
        problem: ProximalProblem,
        centre: PointValues,
        options: ProximalOptions,
        solver: str = "auto",
        *,
        is_rough: bool = False,
    ) -> None:
        self.problem, self.centre, self.controls = problem, centre, Controls()
        self.has_ended = self.diverges = False
        self._options, self._solver, self._is_rough = options, solver, is_rough
        self._rejected: list[PointValues] = []
        self._thorough = False
        self._failures = 0

    @property
    def is_critical(self) -> bool:
        return self.has_ended and not self.diverges

    def iterate(self) -> None:
        subproblem = ProximalSubproblem(self.problem, self.centre, self.controls)
        try:
            trial = self._best_trial(subproblem)
        except SubproblemError:
            self._after_failure()
            return
        if trial.gain <= 0 and not trial.is_unfinished:
            self._look_further(trial)
        elif trial.gain <= 0 or (candidate := self._candidate(trial)) is None:
            self.controls = steering.shortened(self.controls, 4)
        elif self._take_or_reject(subproblem, trial, candidate):
            self._look_further(trial)
        self.has_ended |= self.controls.proximity > MOST_PROXIMITY

    def _take_or_reject(
        self, subproblem: ProximalSubproblem, trial: ProximalStep, candidate: PointValues
    ) -> bool:
        """A serious step or a null one. Says whether the steps have become short."""
        before, controls, is_short = self.centre, self.controls, self._is_short(trial)
        enough = (DESCENT - INEXACTNESS) / 2 * trial.closeness
        if len(self._rejected) >= PATIENCE:
            enough = min(enough, PLAIN_REDUCTION)
        actual_reduction = subproblem.improvement.reduction_to(candidate)
        slope_error = steering.slope_error_of(trial, candidate, controls.weight, self.problem.scale)
        corrected = (
            self._corrected(subproblem, trial, candidate) if actual_reduction < enough else None
        )
        if corrected and subproblem.improvement.reduction_to(corrected) >= enough:
            candidate, actual_reduction = corrected, subproblem.improvement.reduction_to(corrected)
        outcome = controls, trial, actual_reduction / trial.predicted_reduction, slope_error
        if actual_reduction < enough:
            self._rejected.append(candidate)
            self.controls = steering.after_null_step(*outcome, len(self._rejected))
            return is_short
        self.centre, self._rejected, self._failures = candidate, [], 0
        self.controls = steering.after_serious_step(*outcome, before.is_feasible)
        self._thorough &= trial.length <= self._options.tolerance
        self.has_ended = self.diverges = trial.length > FAR
        is_arriving = not before.is_feasible and candidate.excess < 0.9 * before.excess
        return (
            is_short and not is_arriving and not steering.held_back(trial, controls, self.controls)
        )

    def _best_trial(self, subproblem: ProximalSubproblem) -> ProximalStep:
        """The proximal step on the minimum of the convex models: the best of their own steps."""
        tolerance, most = self._options.tolerance, self._options.models
        choices = []
        for at, function in enumerate(self.centre.functions):
            rejected = [trial.functions[at] for trial in self._rejected]
            choices.append(list(islice(function.models(rejected, self._thorough), most)))
        rounds = ROUGH_ROUNDS if self._is_rough else 50 + 2 * len(self.problem.scale)
        noise = SATISFIED / 100 + 4 * float(np.spacing(abs(self.centre.cost)))
        models = islice(combinations(choices), most)
        best = subproblem.solve(next(models), noise, tolerance, rounds, self._solver)
        for alternative in models:
            with suppress(SubproblemError):
                to_beat = max(noise, best.gain)
                trial = subproblem.solve(alternative, to_beat, tolerance, rounds, self._solver)
                best = trial if trial.gain > best.gain else best
        return best

    def _candidate(self, trial: ProximalStep) -> PointValues | None:
        point = self.problem.region.restored(trial.point, self.problem.scale, self._solver)
        return None if point is None else self.problem.at(point)

    def _is_short(self, trial: ProximalStep) -> bool:
        tolerance, share = self._options.tolerance, trial.cost_share
        if self._is_rough and self.controls.weight < np.inf:
            # Enough, once a step is worth only a sliver of room in the constraints.
            multiplier = self.controls.weight * (1 - share) / max(share, 0.5)
            if trial.predicted_reduction <= ROUGH_REDUCTION * tolerance * multiplier:
                return True
        return trial.length <= tolerance

    def _corrected(
        self, subproblem: ProximalSubproblem, trial: ProximalStep, candidate: PointValues
    ) -> PointValues | None:
        """The step again, with each model moved by what it missed: a second-order correction.

        Without it, good steps along a curved constraint are turned down for leaving it slightly.
        """
        if not candidate.constraints or not candidate.is_defined:
            return None
        models = [
            partial(_raised, model, function.value - model(trial.point)[0].max())
            for model, function in zip(trial.models, candidate.functions, strict=True)
        ]
        with suppress(SubproblemError):
            again = subproblem.solve(models, -np.inf, 0.0, ROUGH_ROUNDS, self._solver)
            if again.predicted_reduction > 0:
                return self._candidate(again)
        return None

    def _look_further(self, trial: ProximalStep) -> None:
        """The centre seems critical. Before it is taken to be, try what is left."""
        controls = self.controls
        is_on_edge = -2 * MARGIN <= self.centre.excess <= SATISFIED
        if is_on_edge and trial.cost_share < steering.NO_SHARE and controls.weight < np.inf:
            # H cannot fall where c cannot, however much there is still to save.
            self.controls = Controls(weight=np.inf)
        elif self._thorough or self._is_rough:
            self.has_ended = True
        else:
            # Start afresh, in case it was only the controls that kept the steps short.
            self._thorough = True
            self.controls = Controls(min(controls.proximity, 0.1), controls.weight, 0.1)

    def _after_failure(self) -> None:
        self._failures += 1
        if self._failures > MOST_FAILURES:
            raise SolverError(
                "No solver could take the proximal method's next step. Rescale the model, so that "
                "its numbers span fewer powers of ten, or start elsewhere."
            )
        proximity = 10 * self.controls.proximity
        self.controls = Controls(proximity, self.controls.weight, 1 / proximity)


def _raised(model: ConvexModel, amount: float, point: Floats) -> tuple[Floats, Floats]:
    values, slopes = model(point)
    return values + amount, slopes
