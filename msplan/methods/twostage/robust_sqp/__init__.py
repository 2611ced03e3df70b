"""The method `robust-sqp`."""

from msplan.core.method import Job, Method, Result
from msplan.lowering.model import LoweredModel
from msplan.methods.twostage.common import first_stage
from msplan.methods.twostage.robust_sqp.options import Options
from msplan.methods.twostage.robust_sqp.search import RobustSearch

MOST_VARIABLES = 2000  # The quasi-Newton matrix is dense.


def refusal(model: LoweredModel, options: Options) -> str | None:
    first = model.definition.stages[model.graph.root[0][0]]
    if not 0 < sum(block.size for block in first.variables) <= MOST_VARIABLES:
        return f"it needs from 1 to {MOST_VARIABLES:,} first-stage variables"
    return first_stage.refusal(model)


def train(job: Job, options: Options) -> Result:
    return RobustSearch(job, options).run()


METHOD = Method(Options, refusal, train)
