"""An equality with a maximum, minimum or abs of decisions in it, which no method solves reliably.

It is not convex, so there are no cuts; and its solution is at a kink, where local solvers fail.
"""

import numpy as np

from msplan.errors import mistake
from msplan.model.definition import StageDefinition
from msplan.model.tape import Op, reads


def refuse_kinked_equalities(stage: StageDefinition) -> None:
    tape = stage.tape
    if not tape.arguments.shape[0] or not (is_maximum := tape.ops == Op.MAX).any():
        return
    equalities = [block for block in stage.constraints if block.sense == "=="]
    if not equalities:
        return
    # A kink in the incoming state alone is only data to the stage's own solve.
    kinks = is_maximum & tape.depends_on(Op.VARIABLE)
    kinked = kinks.copy()
    for layer in tape.layers:
        if layer.op == Op.PRODUCT:
            kinked[layer.symbols] = reads(layer.arguments, kinked).reshape(-1, 2).any(axis=1)
    rows = reads(stage.rows, kinked)
    for block in equalities:
        if np.any(rows[block.span]):
            raise mistake(
                f"In {stage.title}, {block.title} is an equality with a maximum, minimum or abs of "
                "decisions, which is neither convex nor smooth. If a smaller y is never worse, "
                "write y >= ms.maximum(...) or y >= ms.abs(...); if a larger y is never worse, "
                "write y <= ms.minimum(...). Otherwise use ms.piecewise, or a binary variable.",
                block.line,
            )
