"""The objective as the search knows it: the oracle's answers, and the model made from them."""

from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.core.failures import Failure
from msplan.core.method import Job
from msplan.errors import Error
from msplan.methods.twostage.common.bundle import Bundle, Cuts
from msplan.methods.twostage.common.feasibility_cuts import Walls
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.common.samples import Recourse, Sample
from msplan.methods.twostage.robust_sqp.bfgs import Bfgs
from msplan.methods.twostage.robust_sqp.subproblems import Linearisation, Step, direction
from msplan.model.tape import Op
from msplan.solvers.interface import Status

SHORT = 0.05
INCOMPLETE = (
    "robust-sqp could not keep the first stage away from decisions that leave the second with no "
    "solution. Add a penalised slack, or use filter-sqp or extensive."
)


class Objective:
    """`failure` is the latest second stage that had no solution, and `is_walled` says whether
    a wall now keeps the search from it.

    At a kink one gradient need not point downhill, so once `has_kinks` the QP also gets the
    tangents at earlier points.
    """

    def __init__(self, job: Job, first: FirstStage) -> None:
        self.oracle = Oracle(job.model, job.executor, job.solver)
        self.walls = Walls(job.model, len(first.passed))
        self.failure: Failure | None = None
        self.is_walled, self.has_kinks = True, False
        self._first, self._solver, self._is_convex = first, job.solver, job.model.doubt is None
        later = [job.model.definition.stages[node] for node, _ in job.model.children(first.node)]
        self._is_solved_for = any(stage.variables for stage in later)
        self._may_have_kinks = self._is_solved_for or any(Op.MAX in s.tape.ops for s in later)
        self._bundle: Bundle | None = None
        self._saved: dict[str, Any] = {}
        self._curvature = Bfgs(np.empty((0, 0)))
        self._cost_unit = 0.0

    def evaluate(
        self, at: Linearisation, sample: Sample, centre: Floats | None = None
    ) -> Recourse | None:
        """`centre` is the state that `at` is a trial step from."""
        found = self.oracle.attempt(at.passed, sample)
        if not isinstance(found, Failure):
            return found
        self.is_walled = self.walls.add(at.passed, found, centre)
        self.failure = self.walls.cause if self.is_walled else found
        return None

    def failure_report(self) -> Error:
        assert self.failure is not None
        is_infeasible = self.failure.status == Status.INFEASIBLE
        return self.failure.error(INCOMPLETE) if is_infeasible else self.oracle.report(self.failure)

    def settle(self, at: Linearisation, recourse: Recourse) -> None:
        """From now on the sample stays the same, so tangents can be kept."""
        if self._may_have_kinks and self._bundle is None:
            self._bundle = Bundle(at.passed, recourse, self._is_convex)
            if self._saved:
                self._bundle.recall(self._saved)

    def gradient(self, at: Linearisation, recourse: Recourse) -> Floats:
        return at.gradient + self._first.spread(recourse.gradient)

    def steepness(self, at: Linearisation, recourse: Recourse) -> float:
        """The most that a unit of one variable changes the cost; 1 if nothing does."""
        return float((np.abs(self.gradient(at, recourse)) * at.scale * at.is_free).max()) or 1.0

    def rounding(self, at: Linearisation, recourse: Recourse) -> float:
        """Changes of the cost below this cannot be trusted."""
        precision = 1e-14 if not self._is_solved_for else 1e-12 if self.oracle.is_compiled else 1e-9
        return precision * _size(at, recourse)

    def direction(
        self,
        at: Linearisation,
        recourse: Recourse,
        level: float,
        *,
        error: Floats | float = 0.0,
    ) -> Step | None:
        """The QP's step, with `error` added to the gradient."""
        if not self._curvature.matrix.size:
            steepness = self.steepness(at, recourse)
            self._curvature = Bfgs(np.diag(steepness / at.scale**2))
            self._cost_unit = self._cost_unit or min(steepness, 1.0)
        gradient, factor = self.gradient(at, recourse) + error, self._curvature.factor(at.scale)
        step = direction(at, gradient, factor, level, self._solver, self._cuts(at, recourse))
        if step and self._bundle and self.has_kinks:
            self._bundle.credit(step.cut_duals)
        return step

    def _cuts(self, at: Linearisation, recourse: Recourse) -> Cuts:
        if not (self._bundle and self.has_kinks):
            return Cuts.none(len(at.passed))
        size = _size(at, recourse) + self._cost_unit
        return self._bundle.cuts(at.passed, recourse, at.scale[self._first.passed], size)

    def learn_from_success(
        self, old: Linearisation, before: Recourse, new: Linearisation, after: Recourse, step: Step
    ) -> None:
        """Both gradients come from one sample, so its noise cancels in their difference."""
        change = self.gradient(new, after) - self.gradient(old, before)
        change -= step.duals @ (new.jacobian - old.jacobian)
        move = new.point - old.point
        was_cut = bool(np.abs(move / old.scale).max() < 0.4 * step.length)
        self._curvature.update(move, change * new.is_free, new.scale, was_cut=was_cut)
        if self._bundle:
            kinked = self._bundle.kinked(new.passed - old.passed, before, after)
            self._bundle.add(old.passed, before, kinked)

    def learn_from_failure(
        self, old: Linearisation, before: Recourse, new: Linearisation, after: Recourse
    ) -> None:
        if not self._bundle:
            return
        self._bundle.add(new.passed, after, None)
        step, rise = new.passed - old.passed, after.mean - before.mean
        if (np.abs(step) <= SHORT * old.scale[self._first.passed]).all():
            # Were the recourse smooth, each end's tangent would miss the other by about as much.
            least, most = np.sort(np.abs([rise - at.gradient @ step for at in (before, after)]))
            self.has_kinks |= bool(most > 3 * least + 10 * self.rounding(old, before))

    def drop_local_walls(self, at: Linearisation, recourse: Recourse, tolerance: float) -> bool:
        return self.walls.drop_local(at.cost + recourse.mean, tolerance * _size(at, recourse))

    def forget_curvature(self) -> None:
        self._curvature = Bfgs(np.empty((0, 0)))

    def residual(
        self, at: Linearisation, recourse: Recourse, step: Step, *, is_lenient: bool = False
    ) -> float:
        """The Lagrangian's gradient and the fall that the QP promises, each against the terms that
        it sums. A lenient measure counts the cost's own size among those."""
        unit = max(self._cost_unit, is_lenient * _size(at, recourse))
        terms = self._first.spread(recourse.sample.weights @ np.abs(recourse.gradients))
        terms += np.abs(at.gradient) + np.abs(step.duals) @ np.abs(at.jacobian)
        sizes, pulls = terms * at.scale * at.is_free + unit, step.pull * at.scale * at.is_free
        return float(max((np.abs(pulls) / sizes).max(), -step.slope / sizes.max()))

    def subgradient(self, at: Linearisation, recourse: Recourse) -> Floats:
        """The recourse's gradient or, on a kink or a wall, the mixture that a step would pick."""
        cuts, walls = self._cuts(at, recourse), at.constraints.normals[:, self._first.passed]
        if not len(cuts.drops) + len(walls):
            return recourse.gradient
        near = cuts.drops <= 1e-8 * (_size(at, recourse) + self._cost_unit)
        cuts = Cuts(cuts.groups[near], cuts.slopes[near], np.zeros(near.sum()))
        gradient, factor = self.gradient(at, recourse), np.diag(at.scale)
        if not (step := direction(at, gradient, factor, at.violation, self._solver, cuts)):
            return recourse.gradient
        from_walls = step.duals[len(step.duals) - len(walls) :] @ walls
        return recourse.gradient + step.cut_duals @ cuts.slopes - from_walls

    def memory(self) -> dict[str, Any]:
        bundle = self._bundle.memory() if self._bundle else self._saved
        return {f"bundle_{name}": value for name, value in bundle.items()} | {
            "curvature": self._curvature.matrix,
            "is_fresh": self._curvature.is_fresh,
            "has_kinks": self.has_kinks,
            "walls": self.walls.proven,
            "cost_unit": self._cost_unit,
            "recourse_solves": self.oracle.solves,
        }

    def recall(self, memory: dict[str, Any]) -> None:
        self._saved = {name[7:]: x for name, x in memory.items() if name.startswith("bundle_")}
        self._curvature = Bfgs(memory["curvature"], memory["is_fresh"])
        self.walls.rows, self._cost_unit = memory["walls"], memory["cost_unit"]
        self.oracle.solves, self.has_kinks = memory["recourse_solves"], memory["has_kinks"]


def _size(at: Linearisation, recourse: Recourse) -> float:
    return abs(at.cost) + float(recourse.sample.weights @ np.abs(recourse.values))
