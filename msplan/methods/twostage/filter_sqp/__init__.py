"""The method `filter-sqp`."""

from msplan.core.method import Job, Method, Result
from msplan.lowering.model import LoweredModel
from msplan.methods.twostage.common import first_stage
from msplan.methods.twostage.filter_sqp.search import FilterSearch, Options


def refusal(model: LoweredModel, options: Options) -> str | None:
    if not any(stage.variables for stage in model.definition.stages):
        return "it needs a variable to decide"
    return first_stage.refusal(model)


def train(job: Job, options: Options) -> Result:
    return FilterSearch(job, options).run()


METHOD = Method(Options, refusal, train)
