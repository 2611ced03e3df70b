"""Trouble that can be seen in a model before it is trained."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats
from msplan.lowering.model import LoweredModel
from msplan.lowering.program import Part
from msplan.lowering.stage import LoweredStage
from msplan.model.definition import Block, StageDefinition
from msplan.model.tape import Op

_WIDEST = 1e6
_KINDS: dict[str, tuple[Part, ...]] = {
    "costs": ("cost",),
    "coefficients": ("matrix",),
    "bounds": ("lower", "upper"),
    "right-hand sides": ("row_lower", "row_upper"),
}


def number_ranges(model: LoweredModel) -> dict[str, tuple[float, float]]:
    """The smallest and the largest magnitude of each kind, zeros and infinities aside."""
    ranges = {}
    for kind, parts in _KINDS.items():
        sizes = np.concatenate([_sizes(s, part) for s in model.stages.values() for part in parts])
        if len(real := sizes[(sizes > 0) & (sizes < np.inf)]):
            ranges[kind] = float(real.min()), float(real.max())
    return ranges


def _sizes(stage: LoweredStage, part: Part) -> Floats:
    program = stage.program
    sizes: Floats = np.abs(program.matrix.data if part == "matrix" else getattr(program, part))
    if len(varying := program.varying.at(part)):
        sizes[varying] = np.abs(stage.table[:, program.varying.span(part)]).max(axis=0)
    return sizes


def scaling_warning(model: LoweredModel) -> str | None:
    """Of a scaled model: a cost so far above the others that no choice of units would help."""
    if model is model.original:
        return None
    stages = [model.definition.stages[node] for node in model.definition.reachable]
    costs = [np.abs(s.cost.data) * (s.tape.ops[s.cost.indices] == Op.VARIABLE) for s in stages]
    every = np.concatenate(costs)
    if not every.any() or every.max() < _WIDEST * np.quantile(
        every[every > 0], 0.5, method="lower"
    ):
        return None
    number = int(np.argmax([own.max(initial=0) for own in costs]))
    stage = model.original.definition.stages[model.definition.reachable[number]]
    entry = costs[number].argmax()
    symbol = stage.cost.indices[entry]
    block = next(block for block in stage.variables if symbol in block.indices)
    return (
        f"Poor scaling: the costs reach {abs(stage.cost.data[entry]):.3g} at "
        f"{block.element_names()[symbol - block.first]}, {stage.title}, which outweighs a typical "
        "cost a millionfold in any units. If that is a penalty, a smaller one is easier to solve."
    )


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
