"""The whole scenario tree as one MPS or LP file."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from msplan.core.extensive_form import MEASURES, ExtensiveForm
from msplan.errors import InputError
from msplan.lowering.model import ROOT, LoweredModel
from msplan.lowering.stage import LoweredStage
from msplan.lowering.variants import at_state
from msplan.methods import extensive
from msplan.model.definition import ModelDefinition
from msplan.solvers.highs.files import write_lp


def write_extensive(model: LoweredModel, path: Path) -> None:
    reason = extensive.refusal(model, extensive.ExtensiveOptions())
    if any(stage.reliabilities for stage in model.definition.stages):
        reason = "it cannot hold chance or buffered constraints"
    if model.graph.hidden:
        reason = "it is not supported with hidden regimes"
    if type(model.definition.first_stage_risk) not in MEASURES:
        reason = "it takes only the risk measures CVaR, WorstCase and Entropic"
    if reason is not None:
        raise InputError(f"The extensive form cannot be written to {path}: {reason}.")
    tagged, names = _tagged(model.definition)
    form = ExtensiveForm(LoweredModel(tagged))
    (node, outcomes, _), *others = form.branches(ROOT)
    if others or len(outcomes) > 1:
        stage, state = form.lowered(ROOT), model.initial[:0]
    else:
        stage, state = form.lowered(node), model.initial[model.links[ROOT].picks[node]]
    program = at_state(stage.program, state, stage.table[0])
    columns = _column_names(stage, names)
    write_lp(program, columns, stage.row_names(), path, sign=model.definition.sign)


def _tagged(model: ModelDefinition) -> tuple[ModelDefinition, list[str]]:
    """The model with each variable's `start`, which files have no use for, set to the number of
    its name. Every copy of the variable then carries that number."""
    numbers: dict[str, int] = {}
    stages = []
    for node, stage in zip(model.graph.nodes, model.stages, strict=True):
        tags = np.full(stage.tape.size, np.nan)
        for block in stage.variables:
            names = (f"{name}@{node.t}" for name in block.element_names())
            tags[block.span] = [numbers.setdefault(name, len(numbers)) for name in names]
        stages.append(replace(stage, start=tags))
    return replace(model, stages=tuple(stages)), list(numbers)


def _column_names(stage: LoweredStage, names: list[str]) -> list[str]:
    """`volume@2.5` is the copy of `volume` at tree node 5 of stage 2."""
    columns, copies = stage.column_names(), Counter[int]()
    symbols = np.flatnonzero(stage.column_of >= 0)
    tags = stage.definition.start[symbols].tolist()
    for column, tag in zip(stage.column_of[symbols].tolist(), tags, strict=True):
        if not np.isnan(tag):
            columns[column] = f"{names[int(tag)]}.{copies[int(tag)]}"
            copies[int(tag)] += 1
    return columns
