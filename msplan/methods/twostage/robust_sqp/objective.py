"""The objective as the search knows it: the oracle's values, and the model made from them."""

from dataclasses import replace

import numpy as np

from msplan.arrays import Floats
from msplan.core.failures import Failure
from msplan.core.method import Job
from msplan.errors import Error
from msplan.methods.twostage.common.bundle import Bundle
from msplan.methods.twostage.common.feasibility_cuts import FeasibilityCuts
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.common.master import LinearCuts
from msplan.methods.twostage.common.memory import Memory, Resumable
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.common.samples import Recourse, Sample
from msplan.methods.twostage.robust_sqp.bfgs import Bfgs
from msplan.methods.twostage.robust_sqp.subproblems import Linearisation, RobustStep, direction
from msplan.model.tape import Op
from msplan.solvers.interface import Status
from msplan.tolerances import NEGLIGIBLE, ROUNDING

SHORT = 0.05
INCOMPLETE = (
    "robust-sqp could not keep the first stage away from decisions that leave the second with no "
    "solution. Add a penalised slack, or use filter-sqp or extensive."
)


class SampledObjective(Resumable):
    """The objective's values and its quadratic model. `failure` is the latest second stage that
    had no solution, and `is_cut_off` says whether a feasibility cut now keeps the search from it.

    At a kink one gradient need not point downhill, so once `has_kinks` the QP also gets the
    tangents at earlier points.
    """

    SAVED = ("has_kinks", "_cost_unit", "feasibility_cuts")

    def __init__(self, job: Job, first: FirstStage) -> None:
        self.oracle = Oracle(job.model, job.executor, job.solver)
        self.feasibility_cuts = FeasibilityCuts(job.model, len(first.outgoing))
        self.failure: Failure | None = None
        self.is_cut_off, self.has_kinks = True, False
        self._first, self._solver, self._is_convex = first, job.solver, job.model.doubt is None
        later = [job.model.definition.stages[node] for node, _ in job.model.children(first.node)]
        self._is_solved_for = any(stage.variables for stage in later)
        self._may_have_kinks = self._is_solved_for or any(Op.MAX in s.tape.ops for s in later)
        self._bundle: Bundle | None = None
        self._saved: Memory = {}
        self._curvature = Bfgs(np.empty((0, 0)))
        self._cost_unit = 0.0

    def evaluate(
        self, at: Linearisation, sample: Sample, centre: Floats | None = None
    ) -> Recourse | None:
        """`centre` is the state that `at` is a trial step from."""
        found = self.oracle.attempt(at.outgoing, sample)
        if not isinstance(found, Failure):
            return found
        self.is_cut_off = self.feasibility_cuts.add(at.outgoing, found, centre)
        self.failure = self.feasibility_cuts.cause if self.is_cut_off else found
        return None

    def failure_report(self) -> Error:
        assert self.failure is not None
        is_infeasible = self.failure.status == Status.INFEASIBLE
        return self.failure.error(INCOMPLETE) if is_infeasible else self.oracle.report(self.failure)

    def settle(self, at: Linearisation, recourse: Recourse) -> None:
        """From now on the sample stays the same, so tangents can be kept."""
        if self._may_have_kinks and self._bundle is None:
            self._bundle = Bundle(at.outgoing, recourse, self._is_convex)
            if self._saved:
                self._bundle.recall(self._saved)

    def gradient(self, at: Linearisation, recourse: Recourse) -> Floats:
        return at.gradient + self._first.spread(recourse.gradient)

    def steepness(self, at: Linearisation, recourse: Recourse) -> float:
        """The most that a unit of one variable changes the cost; 1 if nothing does."""
        return float((np.abs(self.gradient(at, recourse)) * at.scale * at.is_free).max()) or 1.0

    def rounding(self, at: Linearisation, recourse: Recourse) -> float:
        """Changes of the cost below this cannot be trusted."""
        precision = (
            1e-14
            if not self._is_solved_for
            else ROUNDING
            if self.oracle.is_compiled
            else NEGLIGIBLE
        )
        return precision * _size(at, recourse)

    def direction(
        self, at: Linearisation, recourse: Recourse, level: float, *, error: Floats | float = 0.0
    ) -> RobustStep | None:
        """The QP's step, with `error` added to the gradient."""
        if not self._curvature.matrix.size:
            steepness = self.steepness(at, recourse)
            self._curvature = Bfgs(np.diag(steepness / at.scale**2))
            self._cost_unit = self._cost_unit or min(steepness, 1.0)
        gradient, factor = self.gradient(at, recourse) + error, self._curvature.factor(at.scale)
        step = direction(at, gradient, factor, level, self._solver, self._cuts(at, recourse))
        if step and self._bundle and self.has_kinks:
            self._bundle.mark_active(step.cut_duals)
        return step

    def _cuts(self, at: Linearisation, recourse: Recourse) -> LinearCuts:
        if not (self._bundle and self.has_kinks):
            return LinearCuts.none(len(at.outgoing))
        size = _size(at, recourse) + self._cost_unit
        return self._bundle.cuts(at.outgoing, recourse, at.scale[self._first.outgoing], size)

    def learn_from_success(
        self,
        old: Linearisation,
        before: Recourse,
        new: Linearisation,
        after: Recourse,
        step: RobustStep,
    ) -> None:
        """Both gradients come from one sample, so its noise cancels in their difference."""
        change = self.gradient(new, after) - self.gradient(old, before)
        change -= step.duals @ (new.jacobian - old.jacobian)
        move = new.point - old.point
        was_cut = bool(np.abs(move / old.scale).max() < 0.4 * step.length)
        self._curvature.update(move, change * new.is_free, new.scale, was_cut=was_cut)
        if self._bundle:
            kinked = self._bundle.kinked(new.outgoing - old.outgoing, before, after)
            self._bundle.add(old.outgoing, before, kinked)

    def learn_from_failure(
        self, old: Linearisation, before: Recourse, new: Linearisation, after: Recourse
    ) -> None:
        if not self._bundle:
            return
        self._bundle.add(new.outgoing, after, None)
        step, rise = new.outgoing - old.outgoing, after.mean - before.mean
        if (np.abs(step) <= SHORT * old.scale[self._first.outgoing]).all():
            # Were the recourse smooth, each end's tangent would miss the other by about as much.
            least, most = np.sort(np.abs([rise - at.gradient @ step for at in (before, after)]))
            self.has_kinks |= bool(most > 3 * least + 10 * self.rounding(old, before))

    def drop_local_cuts(self, at: Linearisation, recourse: Recourse, tolerance: float) -> bool:
        return self.feasibility_cuts.drop_local(
            at.cost + recourse.mean, tolerance * _size(at, recourse)
        )

    def forget_curvature(self) -> None:
        self._curvature = Bfgs(np.empty((0, 0)))

    def residual(
        self, at: Linearisation, recourse: Recourse, step: RobustStep, *, is_lenient: bool = False
    ) -> float:
        """The Lagrangian's gradient and the predicted reduction, each against the terms that it
        sums. A lenient measure counts the cost's own size among those."""
        unit = max(self._cost_unit, _size(at, recourse) if is_lenient else 0.0)
        terms = self._first.spread(recourse.sample.weights @ np.abs(recourse.gradients))
        terms += np.abs(at.gradient) + np.abs(step.duals) @ np.abs(at.jacobian)
        sizes = terms * at.scale * at.is_free + unit
        gradients = step.hessian_times_step * at.scale * at.is_free
        return float(max((np.abs(gradients) / sizes).max(), -step.slope / sizes.max()))

    def subgradient(self, at: Linearisation, recourse: Recourse) -> Floats:
        """The recourse's gradient or, at a kink or a feasibility cut, the QP's mixture."""
        cuts, normals = self._cuts(at, recourse), at.constraints.normals[:, self._first.outgoing]
        if not len(cuts) + len(normals):
            return recourse.gradient
        cuts = cuts[-cuts.intercepts <= 1e-8 * (_size(at, recourse) + self._cost_unit)]
        cuts = replace(cuts, intercepts=np.zeros(len(cuts)))
        gradient, factor = self.gradient(at, recourse), np.diag(at.scale)
        if not (step := direction(at, gradient, factor, at.violation, self._solver, cuts)):
            return recourse.gradient
        from_cuts = step.duals[len(step.duals) - len(normals) :] @ normals
        return recourse.gradient + step.cut_duals @ cuts.slopes - from_cuts

    def memory(self) -> Memory:
        bundle = self._bundle.memory() if self._bundle else self._saved
        return {
            **super().memory(),
            **{f"bundle_{name}": value for name, value in bundle.items()},
            "curvature": self._curvature.matrix,
            "is_fresh": self._curvature.is_fresh,
            "recourse_solves": self.oracle.solves,
        }

    def recall(self, memory: Memory) -> None:
        self._saved = {name[7:]: x for name, x in memory.items() if name.startswith("bundle_")}
        self._curvature = Bfgs(memory["curvature"], memory["is_fresh"])
        self.oracle.solves = memory["recourse_solves"]
        super().recall(memory)


def _size(at: Linearisation, recourse: Recourse) -> float:
    return abs(at.cost) + float(recourse.sample.weights @ np.abs(recourse.values))
