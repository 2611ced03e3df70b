"""`extensive` as `train` runs it: on two nonconvex stages, from where the SQP methods start."""

from msplan.core.method import Job, Method, Result
from msplan.methods import extensive
from msplan.methods.twostage.common import first_stage
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.common.starting import can_choose_start, starting_point


def train(job: Job, options: extensive.ExtensiveOptions) -> Result:
    model = job.model
    if first_stage.refusal(model, takes_risk=True) or model.doubt is None:
        return extensive.train(job, options)
    first, oracle = first_stage.FirstStage(model), Oracle(model, job.executor, job.solver)
    is_open = len(oracle.every) and can_choose_start(first, oracle)
    start = first.decision(starting_point(first, oracle, job).point) if is_open else None
    result = extensive.train(job, options, start)
    result.details["recourse_solves"] = oracle.solves
    return result


METHOD = Method(extensive.ExtensiveOptions, extensive.refusal, train, ("gap",), is_scaled=True)
