"""What can be told of a stage before it becomes arrays: ranges, degrees and kinks to remove."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats, Ints
from msplan.lowering.dcp import directions
from msplan.lowering.intervals import Range, ranges
from msplan.lowering.terms import DataMap, degrees
from msplan.model.definition import StageDefinition
from msplan.model.forms import Forms, added
from msplan.model.tape import Op, Tape


@dataclass(frozen=True, eq=False)
class Analysis:
    """`tape` is the stage's, but each convex use of a maximum has become a variable.

    `rows` are the constraints' rows in order, then rows that hold those variables above their
    arguments. A row is at most 0 where `capped`, and at least 0 where `floored`.
    """

    tape: Tape
    decided: Bools
    degree: Ints
    ranges: Range
    rows: sparse.csr_array
    capped: Bools
    floored: Bools


def analyse(stage: StageDefinition, incoming: Range | None, *, incoming_as_data: bool) -> Analysis:
    tape = stage.tape
    decided = tape.depends_on(Op.VARIABLE, *([] if incoming_as_data else [Op.INCOMING]))
    known = symbol_ranges(stage, incoming)
    picked = np.concatenate([np.empty(0, int), *(block.indices for block in stage.constraints)])
    senses = np.repeat([c.sense for c in stage.constraints], [c.size for c in stage.constraints])
    senses = senses.astype("U2")
    rows, capped, floored = stage.rows[picked], senses != ">=", senses != "<="
    if (tape.ops == Op.MAX).any():
        everything = sparse.vstack([stage.cost, rows], "csr")
        down, up = np.append(True, capped), np.append(False, floored)
        pushed = directions(tape, known, decided, everything, down, up)
        kinks = np.flatnonzero((tape.ops == Op.MAX) & decided & pushed.down & ~pushed.up)
        arguments = Forms.of_matrix(tape.arguments[tape.argument_rows(kinks)])
        above = np.repeat(kinks, tape.arity[kinks])
        excess = added([arguments, Forms(np.arange(len(above) + 1), above, -np.ones(len(above)))])
        tape = tape.with_variables(kinks)
        rows = sparse.vstack([rows, excess.matrix(tape.size)], "csr")
        capped = np.append(capped, np.ones(len(above), bool))
        floored = np.append(floored, np.zeros(len(above), bool))
    return Analysis(tape, decided, degrees(tape, decided), known, rows, capped, floored)


def symbol_ranges(stage: StageDefinition, incoming: Range | None) -> Range:
    """Over the variables' bounds, the incoming state's range and the listed outcomes."""
    tape = stage.tape
    inputs = Range(stage.lower.copy(), stage.upper.copy())
    if incoming is not None:
        inputs.low[tape.symbols(Op.INCOMING)], inputs.high[tape.symbols(Op.INCOMING)] = incoming
    randoms = tape.symbols(Op.RANDOM)
    inputs.low[randoms], inputs.high[randoms] = _extremes(stage.outcomes)
    variables = {block.name: block for block in stage.variables}
    for limit in stage.limits:
        low, high = _data_range(stage, stage.rows[limit.span])
        if limit.side == "lower":
            inputs.low[variables[limit.name].span] = low
        else:
            inputs.high[variables[limit.name].span] = high
    return ranges(tape, inputs)


def _data_range(stage: StageDefinition, forms: sparse.csr_array) -> Range:
    evaluate = DataMap.of(stage.tape, Forms.of_matrix(forms), stage.tape.symbols(Op.RANDOM))
    return _extremes(evaluate(stage.outcomes))


def _extremes(table: Floats) -> Range:
    return Range(table.min(axis=0), table.max(axis=0))
