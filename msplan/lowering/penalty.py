"""Guigues' Remark 5.1: equalities that link a stage to its state, moved into the cost."""

from dataclasses import replace

import numpy as np

from msplan.errors import InputError
from msplan.model.definition import ModelDefinition, StageDefinition
from msplan.model.forms import Forms
from msplan.model.tape import Op, reads, widened


def penalised(definition: ModelDefinition, weight: float) -> ModelDefinition:
    """A different, relaxed model: each such row costs `weight` x its violation squared."""
    stages = tuple(_penalised(stage, weight) for stage in definition.stages)
    if all(new is old for new, old in zip(stages, definition.stages, strict=True)):
        raise InputError("No equality holds an incoming state, so penalty has nothing to move.")
    return replace(definition, stages=stages)


def _penalised(stage: StageDefinition, weight: float) -> StageDefinition:
    linking = reads(stage.rows, stage.tape.depends_on(Op.INCOMING))
    moved = [c for c in stage.constraints if c.sense == "==" and linking[c.span].any()]
    if not moved:
        return stage
    rows = stage.rows[np.concatenate([block.indices for block in moved])]
    count, tape = rows.shape[0], stage.tape.extended(Op.POWER, Forms.of_matrix(rows), 1, 2.0)
    squares = Forms.of_symbols(stage.tape.size, count).summed(count, 1).matrix(tape.size)
    return replace(
        stage,
        tape=tape,
        lower=np.append(stage.lower, np.full(count, -np.inf)),
        upper=np.append(stage.upper, np.full(count, np.inf)),
        integer=np.append(stage.integer, np.zeros(count, bool)),
        start=np.append(stage.start, np.full(count, np.nan)),
        cost=widened(stage.cost, tape.size) + weight * squares,
        rows=widened(stage.rows, tape.size),
        constraints=tuple(block for block in stage.constraints if block not in moved),
    )
