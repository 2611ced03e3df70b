"""The methods `qcc` and `qb`: f is the mean recourse cost, and h is the first stage."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.core.failures import Failure
from msplan.core.method import Job, Method, Result
from msplan.core.node_groups import node_groups
from msplan.errors import InfeasibleError
from msplan.lowering.model import LoweredModel
from msplan.methods.sddp.curvatures import Curvatures, Kind
from msplan.methods.twostage.common import first_stage
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.common.polyhedra import nearest_feasible
from msplan.methods.twostage.common.runaway import runaway
from msplan.methods.twostage.common.starting import scouted
from msplan.methods.twostage.quadratic_cuts.iterations import (
    check_step_size,
    qb_iterations,
    qcc_iterations,
)
from msplan.methods.twostage.quadratic_cuts.models import CutModel, check_model
from msplan.methods.twostage.quadratic_cuts.search import Composite, Cut, Search
from msplan.solvers.interface import Status

DEFAULT_GAP = 1e-7
CLOSED_GAP = 1e-9  # Absolute, for an optimal value near zero.
FAR = 1e9  # Times the start.
SETTLED = 10  # Iterations with no gain, once the gap is down to rounding.
PATIENCE = 300  # Iterations in which the gap must shrink by a hundredth.


@dataclass(frozen=True)
class QccOptions:
    """`cuts` picks the paper's model C, B or A, and `tau` is A's share of the old cut."""

    cuts: Literal["all", "two", "one"] = "all"
    tau: float | None = None
    curvature: Literal["matrix", "scalar"] = "matrix"

    def __post_init__(self) -> None:
        check_model(self.cuts, self.tau)


@dataclass(frozen=True)
class QbOptions(QccOptions):
    """`step_size` fixes the paper's lambda."""

    step_size: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_step_size(self.step_size)


def _train(job: Job, options: QccOptions) -> Result:
    first, oracle = FirstStage(job.model), Oracle(job.model, job.executor, job.solver)
    root = _curvature_root(job.model, first, options.curvature)
    problem = Composite(_mean_recourse(oracle), first.program, first.passed, root)
    if job.resumed is None:
        search, earlier = _started(problem, first, oracle, job), list[Cut]()
    else:
        search, earlier = _resumed(problem, job.resumed)
    model = CutModel(search, options.cuts, options.tau, job.solver, earlier)
    gap = job.gap or DEFAULT_GAP
    if isinstance(options, QbOptions):
        steps = qb_iterations(search, model, options.step_size, gap)
    else:
        steps = qcc_iterations(search, model)

    def result(status: str = "running") -> Result:
        return Result(
            status=status,
            bound=search.bound if search.bound > -np.inf else None,
            objective=search.value,
            decision=first.decision(search.point),
            details={"oracle_calls": search.calls, "recourse_solves": oracle.solves},
            memory=_memory(search, model),
            notes=list(_notes(search, status)),
        )

    gaps: list[float] = []
    while True:
        next(steps)
        gaps.append(search.value - search.bound)
        bound = search.bound if search.bound > -np.inf else None
        limit = job.monitor.record(result, bound=bound, objective=search.value)
        if status := (_verdict(search, gaps, gap) if job.stops_itself else None) or limit:
            is_far = np.abs(search.point).max() > FAR * np.abs(search.start).max(initial=1.0)
            if status == "stalled" and search.bound == -np.inf and is_far:
                raise runaway(search.point, first.stage.column_names())
            return result(status)


def _verdict(search: Search, gaps: list[float], gap: float) -> str | None:
    if gaps[-1] <= max(gap * abs(search.value), CLOSED_GAP):
        return "optimal" if search.gap <= DEFAULT_GAP else "gap"
    if search.gap <= DEFAULT_GAP <= gap and len(gaps) > SETTLED and gaps[-1] >= gaps[-SETTLED]:
        return "optimal"  # Below a value of 1, the solvers' tolerances are absolute.
    return "stalled" if len(gaps) > PATIENCE and gaps[-1] >= 0.99 * gaps[-PATIENCE] else None


def _notes(search: Search, status: str) -> Iterator[str]:
    if not search.problem.root.shape[0]:
        yield "The recourse has no curvature to use, so the cuts are affine."
    if status == "stalled" and search.bound == -np.inf:
        yield "The cuts prove no bound, so the model may be unbounded. The method sddp can tell."


def _curvature_root(model: LoweredModel, first: FirstStage, kind: Kind) -> sparse.csr_array:
    curvatures = Curvatures(model, node_groups(model), kind, multi_cut=False)
    list(curvatures.updates())
    return sparse.csr_array(curvatures.factors[first.node] * model.definition.discount**0.5)


def _mean_recourse(oracle: Oracle) -> Callable[[Floats], tuple[float, Floats]]:
    def call(passed: Floats) -> tuple[float, Floats]:
        found = oracle.attempt(passed, oracle.every)
        if not isinstance(found, Failure):
            return found.mean, found.gradient
        if found.status == Status.INFEASIBLE:
            raise found.error(
                "This method needs a second stage that is feasible after any first-stage "
                "decision. Add a penalised slack, or use the method dasc."
            )
        raise oracle.report(found)

    return call


def _started(problem: Composite, first: FirstStage, oracle: Oracle, job: Job) -> Search:
    try:
        point = nearest_feasible(first.program, scouted(first, oracle, job).point, job.solver)
    except InfeasibleError:
        outcome = first.stage.definition.outcomes[0]
        raise Failure(first.stage, Status.INFEASIBLE, outcome, job.model.initial).error() from None
    return Search(problem, first.point(first.decision(point)))


def _memory(search: Search, model: CutModel) -> dict[str, np.ndarray]:
    return {
        "point": search.point,
        "origin": search.origin,
        "cuts": np.array([[cut.height, *cut.slope] for cut in model.rows]),
    }


def _resumed(problem: Composite, saved: Result) -> tuple[Search, list[Cut]]:
    """The search starts again at its best point, with the cuts and the bound that it had."""
    search = Search(problem, saved.memory["point"])
    search.origin = saved.memory["origin"]
    search.bound = -np.inf if saved.bound is None else saved.bound
    return search, [Cut(row[1:], row[0]) for row in saved.memory["cuts"]]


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


QCC = Method(QccOptions, _refusal, _train, ("gap",))
QB = Method(QbOptions, _refusal, _train, ("gap",))
