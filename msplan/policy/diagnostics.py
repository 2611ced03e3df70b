"""Trouble that can be seen in a model before it is trained."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats
from msplan.lowering.model import LoweredModel
from msplan.lowering.program import Part
from msplan.lowering.scaling import TYPICAL_VALUE
from msplan.lowering.stage import LoweredStage
from msplan.model.definition import Block, ModelDefinition, StageDefinition, Variable
from msplan.model.ending import END_VALUE
from msplan.model.hidden import BELIEF
from msplan.model.risk import Expectation
from msplan.model.tape import Op

_WIDEST = 1e6
_UNTIED = "is passed on, but no cost or constraint ties down its outgoing value."
_DROPPED = (
    "is not carried on: no cost or constraint ties down its outgoing value, so the stage picks "
    "it freely. Unless it is meant as a fresh decision, constrain .outgoing == .incoming."
)
_NEVER_READ = (
    "is a state that is not carried on: no later stage reads its .incoming. Read it there, or "
    "make it a variable."
)
_IGNORED_INITIAL = (
    "has an initial= that is ignored: only a first stage that reads .incoming uses one, and a "
    "later stage receives its parent's .outgoing."
)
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
    every = _typical_costs(stages)
    if not every.any() or every.max() < _WIDEST * np.quantile(
        every[every > 0], 0.5, method="lower"
    ):
        return None
    costs = [_typical_costs([stage]) for stage in stages]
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


def _typical_costs(stages: list[StageDefinition]) -> Floats:
    """Of each variable in the costs, at its typical value. Integers are never scaled."""
    parts = [(s.cost.data, s.integer[s.cost.indices], s.tape.ops[s.cost.indices]) for s in stages]
    costs, is_whole, ops = map(np.concatenate, zip(*parts, strict=True))
    return np.abs(costs) * np.where(is_whole, 1.0, TYPICAL_VALUE) * (ops == Op.VARIABLE)


def structure_warnings(model: LoweredModel) -> list[str]:
    """One for each line of the user's, however many stages run that line."""
    found: dict[tuple, str] = {}
    warned_of = {block.name for block, _ in _ineffective_states(model.definition)}
    for node in model.stages:
        for block, cause in _oddities(model, node):
            if cause == _UNTIED and block.name in warned_of:
                continue
            found.setdefault(
                (block.line, block.name, cause), f"{block.line}: {block.name!r} {cause}"
            )
    unreached = set(range(len(model.definition.stages))) - model.stages.keys()
    titles = [model.definition.stages[node].title for node in sorted(unreached)]
    lost = [f"No path reaches {titles[0]}, nor {len(titles) - 1} other nodes."] if titles else []
    return [*ineffective_input(model.definition), *found.values(), *lost]


def _oddities(model: LoweredModel, node: int) -> Iterator[tuple[Block, str]]:
    stage, outgoing = model.definition.stages[node], model.links[node].symbols
    used = stage.tape.needed_by(sparse.vstack([stage.cost, stage.rows], "csr"))
    settled = _alone_in_a_row(stage)
    for variable in stage.variables:
        if _is_belief(model.definition, variable):
            continue
        idle, is_passed = ~used[variable.span], variable.first in outgoing
        if is_passed and idle.all():
            yield variable, _UNTIED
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


def ineffective_input(definition: ModelDefinition) -> list[str]:
    """A warning for each thing that the user gave and that changes nothing."""
    found = [*_ineffective_risk(definition)]
    nodes = definition.graph.nodes
    has_future = any(
        nodes[n].children or END_VALUE in (block.name for block in definition.stages[n].variables)
        for n in definition.reachable
    )
    if (definition.discounts != 1).any() and not has_future:
        found.append("discount has no effect: it applies to later stages, and there are none.")
    by_state: dict[tuple[str, str], str] = {}
    for block, cause in (*_ineffective_states(definition), *_ignored_initials(definition)):
        by_state.setdefault((block.name, cause), f"{block.line}: {block.name!r} {cause}")
    return [*found, *by_state.values()]


def _ineffective_risk(definition: ModelDefinition) -> Iterator[str]:
    stages, graph, mean = definition.stages, definition.graph, Expectation()
    averse = [node for node in definition.reachable if stages[node].risk != mean]

    def is_random(arcs: tuple[tuple[int, float], ...]) -> bool:
        return len(arcs) > 1 or any(stages[child].outcome_count > 1 for child, _ in arcs)

    first = [node for node, _ in graph.root if stages[node].risk != mean]
    if definition.first_stage_risk != mean and not is_random(graph.root):
        yield "first_stage_risk has no effect, since the first stage has only one outcome."
    if first and is_random(graph.root):
        if definition.first_stage_risk == mean:
            yield (
                "The risk measure does not weigh the first stage's outcomes: the step into the "
                "first stage is a plain mean. To weigh them too, give the model first_stage_risk=."
            )
        averse = [node for node in averse if node not in first or graph.nodes[node].children]
    acting = {repr(stages[n].risk) for n in averse if is_random(graph.nodes[n].children)}
    idle = next((node for node in averse if repr(stages[node].risk) not in acting), None)
    if idle is not None:
        follows = "has only one" if graph.nodes[idle].children else "does not exist"
        yield (
            f"The risk measure of {stages[idle].title} has no effect: it weighs the outcomes of "
            f"the next stage, which {follows}. Set it on the stage before the randoms."
        )


def _ineffective_states(definition: ModelDefinition) -> Iterator[tuple[Block, str]]:
    stages, nodes = definition.stages, definition.graph.nodes
    parents = [node for node in definition.reachable if nodes[node].children]
    children = {child for node in parents for child, _ in nodes[node].children}
    ever_read = {block.name for child in children for block in stages[child].incoming}
    first_time: dict[str, int] = {}
    for node in parents:
        stage, t = stages[node], nodes[node].t
        for name, state in stage.outgoing.items():
            # Where a state begins it is a fresh decision, which later stages may pay for.
            is_old = first_time.setdefault(name, t) < t or _reads(stage, name)
            if _is_belief(definition, state):
                continue
            if name not in ever_read:
                yield state, _NEVER_READ
            elif (
                is_old
                and _is_free(stage, state)
                and any(_reads(stages[child], name) for child, _ in nodes[node].children)
            ):
                yield state, _DROPPED


def _is_belief(definition: ModelDefinition, block: Block) -> bool:
    return definition.graph.hidden and block.name == BELIEF


def _reads(stage: StageDefinition, name: str) -> bool:
    return any(block.name == name for block in stage.incoming)


def _is_free(stage: StageDefinition, state: Variable) -> bool:
    """Whether no cost, row or pair of equal bounds has a say in a state's outgoing value."""
    span, used = state.span, np.zeros(stage.tape.size, bool)
    for forms in (stage.rows, stage.cost, stage.tape.arguments):
        used[forms.indices] = True
    if used[span].any() or any(limit.name == state.name for limit in stage.limits):
        return False
    return bool((stage.lower[span] < stage.upper[span]).any())


def _ignored_initials(definition: ModelDefinition) -> Iterator[tuple[Block, str]]:
    """Zeros are let pass: they are what a loop over the stages gives when it needs no start."""
    stages = definition.stages
    first = {block for node, _ in definition.graph.root for block in stages[node].incoming}
    # Sorted, since stages may list the labels in different orders.
    used = {(b.name, np.sort(b.initial).tobytes()) for b in first if b.initial is not None}
    for block in dict.fromkeys(b for n in definition.reachable for b in stages[n].incoming):
        if block.initial is None or not block.initial.any():
            continue
        if (block.name, np.sort(block.initial).tobytes()) not in used:
            yield block, _IGNORED_INITIAL
