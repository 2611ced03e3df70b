"""A piecewise-linear stage that is not convex, restated as a mixed-integer linear one."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from msplan.lowering.dcp import directions
from msplan.lowering.intervals import range_of
from msplan.lowering.stage import LoweredStage
from msplan.lowering.terms import LINEAR, degrees
from msplan.model.definition import Constraint, StageDefinition
from msplan.model.forms import Forms, added, stacked
from msplan.model.tape import Op, widened
from msplan.tolerances import INTEGRALITY

_WIDEST = (
    1 / INTEGRALITY
)  # Beyond this big M, a binary within its tolerance no longer holds its row.


def with_binaries(lowered: LoweredStage) -> StageDefinition | None:
    """Each maximum as a variable in its place. Binaries pick the argument of one that is pushed up.

    None if the stage has other nonlinear terms, or if such a maximum has no moderate range.
    """
    stage, known, decided = lowered.definition, lowered.analysis.ranges, lowered.analysis.decided
    tape = stage.tape
    maxima = np.flatnonzero((tape.ops == Op.MAX) & decided)
    linear = tape.with_variables(maxima)
    if degrees(linear, decided).max() > LINEAR:
        return None
    capped, floored = np.zeros((2, stage.rows.shape[0]), bool)
    for block in stage.constraints:
        capped[block.span], floored[block.span] = block.sense != ">=", block.sense != "<="
    forms = sparse.vstack([stage.cost, stage.rows], "csr")
    down, up = np.append(True, capped), np.append(False, floored)
    pushed = directions(tape, known, decided, forms, down, up)

    owners = np.repeat(maxima, tape.arity[maxima])
    arguments = tape.arguments[tape.argument_rows(maxima)]
    floors, choices = np.flatnonzero(pushed.down[owners]), np.flatnonzero(pushed.up[owners])
    widths = (known.high[owners] - range_of(arguments, known).low)[choices]
    may_stray = stage.is_sampled and tape.depends_on(Op.RANDOM)[owners[choices]].any()
    if may_stray or not (widths < _WIDEST).all():
        return None

    count, size = len(choices), tape.size + len(choices)
    own = Forms.of_symbols(0, tape.size).take(owners)
    excess = added([own, Forms.of_matrix(-arguments)])
    binaries = Forms.of_symbols(tape.size, count)
    firsts = np.flatnonzero(np.diff(owners[choices], prepend=-1))
    picked = binaries._replace(pointers=np.append(firsts, count))
    at_most_zero = stacked(
        [
            excess.take(floors).scaled(-np.ones(1)),
            added([excess.take(choices), binaries.scaled(widths), Forms.of_numbers(-widths)]),
            added([Forms.of_numbers(np.ones(len(firsts))), picked.scaled(-np.ones(1))]),
        ]
    )
    rows = Constraint("maximum", (at_most_zero.size,), (None,), len(capped), stage.cost_line, "<=")
    zeros = np.zeros(count, np.int64)
    return replace(
        stage,
        tape=replace(
            linear,
            ops=np.append(linear.ops, zeros + Op.VARIABLE),
            arity=np.append(linear.arity, zeros),
            depth=np.append(linear.depth, zeros),
            exponent=np.append(linear.exponent, zeros),
            arguments=widened(linear.arguments, size),
        ),
        lower=np.append(stage.lower, zeros),
        upper=np.append(stage.upper, zeros + 1),
        integer=np.append(stage.integer, np.ones(count, bool)),
        start=np.append(stage.start, np.full(count, np.nan)),
        cost=widened(stage.cost, size),
        rows=stacked([Forms.of_matrix(stage.rows), at_most_zero]).matrix(size),
        constraints=(*stage.constraints, rows),
    )
