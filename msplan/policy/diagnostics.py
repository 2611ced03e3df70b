"""Trouble that can be seen in a model before it is trained."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats
from msplan.lowering.model import LoweredModel
from msplan.lowering.program import Part
from msplan.lowering.stage import LoweredStage
from msplan.model.definition import Block, StageDefinition

_HUGE, _WIDEST = 1e8, 1e11
_KINDS: dict[str, tuple[Part, ...]] = {
    "costs": ("cost",),
    "coefficients": ("matrix",),
    "bounds": ("lower", "upper"),
    "right-hand sides": ("row_lower", "row_upper"),
}


class Extreme(NamedTuple):
    size: float
    stage: LoweredStage
    part: Part
    position: int

    def where(self) -> str:
        stage, at = self.stage, self.position
        if self.part == "matrix":
            matrix = stage.program.matrix
            row = stage.row_names()[np.searchsorted(matrix.indptr, at, "right") - 1]
            name = f"{stage.column_names()[matrix.indices[at]]} in row {row}"
        elif self.part.startswith("row"):
            name = f"row {stage.row_names()[at]}"
        else:
            name = stage.column_names()[at]
        return f"{self.size:.3g} at {name}, {stage.definition.title}"


def number_ranges(model: LoweredModel) -> dict[str, tuple[Extreme, Extreme]]:
    """The smallest and the largest magnitude of each kind, zeros and infinities aside."""
    ranges = {}
    for kind, parts in _KINDS.items():
        found = [x for s in model.stages.values() for part in parts for x in _extremes(s, part)]
        if found:
            ranges[kind] = min(found, key=lambda x: x.size), max(found, key=lambda x: x.size)
    return ranges


def _extremes(stage: LoweredStage, part: Part) -> Iterator[Extreme]:
    program = stage.program
    sizes: Floats = np.abs(program.matrix.data if part == "matrix" else getattr(program, part))
    if len(varying := program.varying.at(part)):
        sizes[varying] = np.abs(stage.table[:, program.varying.span(part)]).max(axis=0)
    if len(real := np.flatnonzero((sizes > 0) & (sizes < np.inf))):
        for at in (real[sizes[real].argmin()], real[sizes[real].argmax()]):
            yield Extreme(float(sizes[at]), stage, part, int(at))


def scaling_warning(model: LoweredModel) -> str | None:
    for kind, (least, most) in number_ranges(model).items():
        wide = kind in ("costs", "coefficients") and most.size > _WIDEST * least.size
        if wide or most.size >= _HUGE:
            extent = f"run from {least.where()} to" if wide else "reach"
            return (
                f"Poor scaling: the {kind} {extent} {most.where()}. Solvers lose digits on such "
                "numbers. Choose larger units or a smaller penalty, so that most lie between "
                "0.001 and 1,000,000."
            )
    return None


def structure_warnings(model: LoweredModel) -> list[str]:
    """One for each line of the user's, however many stages run that line."""
    found: dict[tuple, str] = {}
    for node in model.stages:
        for block, cause in _oddities(model, node):
            found.setdefault(
                (block.line, block.name, cause), f"{block.line}: {block.name!r} {cause}"
            )
    unreached = set(range(len(model.definition.stages))) - model.stages.keys()
    titles = [model.definition.stages[node].title for node in sorted(unreached)]
    lost = [f"No path reaches {titles[0]}, nor {len(titles) - 1} other nodes."] if titles else []
    return [*found.values(), *lost]


def _oddities(model: LoweredModel, node: int) -> Iterator[tuple[Block, str]]:
    stage, outgoing = model.definition.stages[node], model.links[node].symbols
    used = stage.tape.needed_by(sparse.vstack([stage.cost, stage.rows], "csr"))
    settled = _alone_in_a_row(stage)
    for variable in stage.variables:
        idle, is_passed = ~used[variable.span], variable.first in outgoing
        if is_passed and idle.all():
            yield variable, "is passed on, but no cost or constraint ties down its outgoing value."
        elif idle.any() and not variable.is_state:
            which = "" if idle.all() else f" in {idle.sum()} of its {idle.size} elements"
            yield variable, f"is unused{which}: it is in no cost and no constraint."
        low, high = (side[variable.span] for side in model.stages[node].analysis.ranges)
        if is_passed and (np.isinf(low) & np.isinf(high) & ~settled[variable.span]).any():
            yield variable, "is a state with no bounds. If it cannot be negative, give lower=0."
    for random in stage.randoms:
        if not used[random.span].any():
            yield random, "is a random that nothing uses, and only multiplies the outcomes."


def _alone_in_a_row(stage: StageDefinition) -> Bools:
    """By symbol: the decisions that some row holds with no other, and so fixes or limits."""
    decisions = np.concatenate([np.empty(0, int), *(block.indices for block in stage.variables)])
    held = sparse.csr_array(stage.rows)[:, decisions] != 0
    alone = np.zeros(stage.tape.size, bool)
    alone[decisions[held[np.diff(held.indptr) == 1].indices]] = True
    return alone
