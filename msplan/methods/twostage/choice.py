"""When `auto` solves two nonconvex stages whole, and not outcome by outcome."""

from msplan.core.sample_paths import tree_size
from msplan.lowering.model import LoweredModel
from msplan.methods.twostage.common.first_stage import refusal
from msplan.model.tape import Op

# A pass of Ipopt over the outcomes takes about as long as the whole form, up to these sizes.
FEW_OUTCOMES, FEW_SYMBOLS = 200, 20_000


def for_few_outcomes(model: LoweredModel, *, iterates: bool) -> list[tuple[str, str]]:
    """Methods to try first, each with its reason. `iterates` rules out `extensive`."""
    definition = model.definition
    if model.doubt is None or refusal(model) or definition.scenario_count > FEW_OUTCOMES:
        return []
    if tree_size(definition, [stage.tape.size for stage in definition.stages]) > FEW_SYMBOLS:
        return []
    curved = (stage.program.nonlinear for stage in model.stages.values())
    if any(terms is not None and Op.MAX in terms.tape.ops for terms in curved):
        return []  # Both methods need smooth functions.
    first = model.graph.root[0][0]
    if not any(
        definition.stages[node].variables and model.given_state(node).program.nonlinear
        for node, _ in model.children(first)
    ):
        return []  # An LP or QP recourse is quick to solve, and its optimum is global.
    why = "the model is smooth and not convex, with few enough outcomes to solve whole"
    if not iterates:
        return [("extensive", why), ("filter-sqp", why)]
    # Cut short, filter-sqp would leave a plan that misses the first stage's curved rows.
    terms = model.stages[first].program.nonlinear
    return [] if terms is not None and terms.rows.nnz else [("filter-sqp", why)]
