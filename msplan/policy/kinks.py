"""An equality with a maximum, minimum or abs of decisions in it, which no method solves reliably.

It is not convex, so there are no cuts; and its solution is at a kink, where local solvers may fail.
"""

from msplan.model.definition import ModelDefinition
from msplan.model.tape import Op, reads


def kinked_equality(definition: ModelDefinition) -> str | None:
    """A message about the first one, starting with its line."""
    for stage in definition.stages:
        tape = stage.tape
        if not tape.arguments.shape[0] or not (is_maximum := tape.ops == Op.MAX).any():
            continue
        # A kink in the incoming state alone is only data to the stage's own solve.
        kinked = is_maximum & tape.depends_on(Op.VARIABLE)
        for layer in tape.layers:
            if layer.op == Op.PRODUCT:
                kinked[layer.symbols] = reads(layer.arguments, kinked).reshape(-1, 2).any(axis=1)
        rows = reads(stage.rows, kinked)
        for block in stage.constraints:
            if block.sense == "==" and rows[block.span].any():
                return (
                    f"{block.line}: In {stage.title}, {block.title} is an equality with a maximum, "
                    "minimum or abs of decisions, which is neither convex nor smooth. If a smaller "
                    "y is never worse, write y >= ms.maximum(...) or y >= ms.abs(...); if a larger "
                    "y is never worse, write y <= ms.minimum(...). Otherwise use ms.piecewise, or "
                    "a binary variable."
                )
    return None
