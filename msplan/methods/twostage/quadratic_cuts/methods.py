"""The methods `qcc` and `qb`: f is the mean recourse cost, and h is the first stage."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from msplan import deadline
from msplan.arrays import Floats
from msplan.core.failures import Failure
from msplan.core.gap import relative_gap
from msplan.core.method import Method, Result
from msplan.core.node_groups import node_groups
from msplan.errors import InfeasibleError
from msplan.lowering.model import LoweredModel
from msplan.lowering.scaling import TYPICAL_COST
from msplan.methods.sddp.curvatures import Curvatures, Kind
from msplan.methods.twostage.common import first_stage
from msplan.methods.twostage.common.best_point import PlanCost
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.common.memory import Memory
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.common.polyhedra import nearest_feasible
from msplan.methods.twostage.common.search import Row, Search, StallCounter
from msplan.methods.twostage.quadratic_cuts.algorithm import iterations
from msplan.methods.twostage.quadratic_cuts.models import CutModel
from msplan.methods.twostage.quadratic_cuts.options import QbOptions, QccOptions
from msplan.methods.twostage.quadratic_cuts.problem import Composite, Incumbent, QuadraticCut
from msplan.solvers.interface import Status

DEFAULT_GAP = 1e-7
SMALL_COST = 0.01  # Smaller costs narrow the difference that counts as no gap.
PATIENCE = 300  # Iterations in which the gap must shrink by a hundredth.


class QuadraticCutSearch(Search):
    """QCC or QB on a two-stage model. A resumed run starts at its best point, with its cuts."""

    most_iterations = np.inf  # It goes on for as long as the gap shrinks.

    def set_up(self, memory: Memory) -> None:
        job, first = self.job, self.first
        self._oracle = Oracle(job.model, job.executor, job.solver)
        self.start = memory["point"] if memory else self._feasible_start()
        root = _curvature_root(job.model, first, self.options.curvature)
        problem = Composite(_mean_recourse(self._oracle), first.program, first.outgoing, root)
        self._incumbent = incumbent = Incumbent(
            problem, self.start, may_retreat=not self.options.textbook
        )
        typical_cost = TYPICAL_COST * job.model.scaled().units.cost
        incumbent.measure = partial(relative_gap, unit=min(typical_cost / SMALL_COST, 1.0))
        if memory and job.resumed:
            incumbent.origin = memory["origin"]
            incumbent.bound = -np.inf if job.resumed.bound is None else job.resumed.bound
        earlier = [QuadraticCut(row[1:], row[0]) for row in memory.get("cuts", ())]
        self._model = CutModel(incumbent, self.options, job.solver, earlier)
        self._target = job.gap or DEFAULT_GAP
        self._steps = iterations(incumbent, self._model, self.options, self._target)
        self._stall = StallCounter(PATIENCE)
        cost = PlanCost(first, self._oracle, self._oracle.every)
        self.divergence = cost.divergence_test(self.start)

    def _feasible_start(self) -> Floats:
        self.choose_start(self._oracle)
        try:
            point = nearest_feasible(self.first.program, self.start, self.job.solver)
        except InfeasibleError:
            raise self.first.error(Status.INFEASIBLE) from None
        return self.first.point(self.first.decision(point))

    def iterate(self) -> Row:
        next(self._steps)
        if self._bound is None:
            self.watch(self._incumbent.point)
        if self.job.stops_itself:
            self.termination_status = self._status()
        return {"bound": self._bound, "objective": self._incumbent.value}

    def _status(self) -> str | None:
        incumbent, stall = self._incumbent, self._stall
        if incumbent.gap <= self._target:
            return "optimal" if incumbent.gap <= DEFAULT_GAP else "gap"
        width = incumbent.value - incumbent.bound
        is_progress = width < 0.99 * stall.reference
        return "stalled" if stall.has_stalled(width, is_progress=is_progress) else None

    @property
    def _bound(self) -> float | None:
        return self._incumbent.bound if self._incumbent.bound > -np.inf else None

    def snapshot(self) -> Result:
        return Result(
            bound=self._bound,
            objective=self._incumbent.value,
            decision=self.first.decision(self._incumbent.point),
            details={"oracle_calls": self._incumbent.calls, "recourse_solves": self._oracle.solves},
        )

    def conclude(self, result: Result) -> None:
        if not self._incumbent.problem.root.shape[0]:
            result.notes.append("The recourse has no curvature to use, so the cuts are affine.")
        if result.status == "stalled" and result.bound is None:
            result.notes.append(
                "The cuts prove no bound, so the model may be unbounded. The method sddp can tell."
            )

    def memory(self) -> Memory:
        cuts = [[cut.intercept, *cut.slope] for cut in self._model.rows]
        return {"point": self._incumbent.point, "origin": self._incumbent.origin, "cuts": cuts}


def _curvature_root(model: LoweredModel, first: FirstStage, kind: Kind) -> sparse.csr_array:
    curvatures = Curvatures(model, node_groups(model), kind, multi_cut=False)
    for _ in curvatures.updates():
        deadline.check()
    return sparse.csr_array(
        curvatures.factors[first.node] * model.definition.discounts[first.node] ** 0.5
    )


def _mean_recourse(oracle: Oracle) -> Callable[[Floats], tuple[float, Floats]]:
    def call(outgoing: Floats) -> tuple[float, Floats]:
        found = oracle.attempt(outgoing, oracle.every)
        if not isinstance(found, Failure):
            return found.mean, found.gradient
        if found.status == Status.INFEASIBLE:
            raise found.error(
                "This method needs a second stage that is feasible after any first-stage "
                "decision. Add a penalised slack, or use the method dasc."
            )
        raise oracle.report(found)

    return call


def _refusal(model: LoweredModel, options: QccOptions) -> str | None:
    if reason := first_stage.refusal(model):
        return reason
    node = model.graph.root[0][0]
    if not model.children(node) or not len(model.links[node].elements):
        return "it needs a second stage that reads a state of the first"
    if model.doubt is not None:
        return f"its cuts need convex stages, and {model.doubt.reason} ({model.doubt.line})"
    if model.stages[node].program.nonlinear is not None:
        return "it needs a first stage with linear constraints and a linear or quadratic cost"
    return None


QCC = Method(QccOptions, _refusal, QuadraticCutSearch.train, ("gap",))
QB = Method(QbOptions, _refusal, QuadraticCutSearch.train, ("gap",))
