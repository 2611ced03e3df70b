"""`extensive` as `train` runs it: on two nonconvex stages, from where the SQP methods start.

An interior method may leave the start's valley for a worse one, or fail on the way. A descent on
the recourse function, which cannot, then takes over.
"""

from contextlib import suppress
from dataclasses import replace

from msplan.core.method import Job, Method, Result
from msplan.deadline import Stopped
from msplan.errors import Error, InfeasibleError, SolverError
from msplan.methods import extensive
from msplan.methods.twostage.common import first_stage
from msplan.methods.twostage.common.best_point import BestPoint, PlanCost
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.common.starting import can_choose_start, starting_point
from msplan.methods.twostage.sampled_sqp.algorithm import SampledSqp
from msplan.methods.twostage.sampled_sqp.options import SampledSqpOptions


def train(job: Job, options: extensive.ExtensiveOptions) -> Result:
    model = job.model
    if first_stage.refusal(model, takes_risk=True) or model.doubt is None:
        return extensive.train(job, options)
    first, oracle = first_stage.FirstStage(model), Oracle(model, job.executor, job.solver)
    is_open = len(oracle.every) and can_choose_start(first, oracle)
    start = starting_point(first, oracle, job).point if is_open else first.start
    can_descend = model.definition.is_risk_neutral
    try:
        result = extensive.train(job, options, first.decision(start) if is_open else None)
    except (InfeasibleError, SolverError):
        if can_descend and len(oracle.every):
            with suppress(Error):
                return _descent(job, oracle, "found no solution")
        raise
    if can_descend and result.decision is not None and result.objective is not None:
        best = BestPoint(PlanCost(first, oracle, oracle.every), start, job.solver)
        with suppress(Stopped):
            best.value_start(result.objective, first.point(result.decision))
        if best.beats(first.point(result.decision), result.objective, is_solution=True, ties=True):
            return _descent(job, oracle, "led to nothing better than the start")
    result.details["recourse_solves"] = oracle.solves
    return result


def _descent(job: Job, oracle: Oracle, trouble: str) -> Result:
    size = max(len(oracle.every), 1)
    options = SampledSqpOptions("fixed", size, max_samples=size, evaluation_samples=0)
    result = SampledSqp.train(replace(job, stops_itself=True, resumed=None), options)
    result.notes.append(f"Ipopt on the extensive form {trouble}, so sampled-sqp took over.")
    return replace(result, memory={})


METHOD = Method(extensive.ExtensiveOptions, extensive.refusal, train, ("gap",), is_scaled=True)
