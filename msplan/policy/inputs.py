"""A user's node, state and outcome, read into the arrays that a stage is solved with."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.core.rollout import with_observed
from msplan.errors import InputError
from msplan.model.definition import Block, ModelDefinition, StageDefinition
from msplan.model.expression import operand_of
from msplan.model.operand import fitted
from msplan.settings import whole


def node_at(definition: ModelDefinition, t: Any, regime: Any) -> int:
    """On a cyclic graph, `t` may go round any number of times."""
    graph, t = definition.graph, whole(t, "t", 0)
    nodes = [node for node in definition.reachable if graph.nodes[node].t == t]
    if not nodes and graph.is_cyclic:
        nodes = [node for node, _ in graph.root]
        for _ in range(t):
            nodes = sorted({child for node in nodes for child, _ in graph.nodes[node].children})
    if not nodes:
        last = max(graph.nodes[node].t for node in definition.reachable)
        raise InputError(f"There is no stage {t}: the stages count from 0 to {last}.")
    known = [graph.nodes[node].regime for node in nodes]
    if regime is not None:
        nodes = [n for n in nodes if regime in (graph.nodes[n].regime, graph.nodes[n].name)]
    if len(nodes) != 1:
        raise InputError(f"Stage {t} has the regimes {known[:20]}. Give one of them as regime=.")
    return nodes[0]


def read_state(
    definition: ModelDefinition, blocks: Sequence[Block], state: Any, title: str
) -> Floats:
    """Names that the blocks lack are passed over if they are decisions of any stage, so that what
    `decide` returned can be handed on whole."""
    known = {
        block.name for stage in definition.stages for block in (*stage.variables, *stage.incoming)
    }
    state = _mapping("state", state, known, [block.name for block in blocks], title)
    parts: list[Any] = [np.empty(0)]
    for block in blocks:
        initial = getattr(block, "initial", None)
        if block.name not in state and initial is None:
            raise InputError(f"{title.capitalize()} needs state={{{block.name!r}: ...}}.")
        parts.append(_flat(block, state[block.name]) if block.name in state else initial)
    return np.concatenate(parts)


def read_outcome(stage: StageDefinition, incoming: Floats, outcome: Any) -> Floats:
    """One row of `stage.outcomes`. A random with a single outcome may be left out."""
    names = [block.name for block in (*stage.randoms, *stage.observations)]
    outcome = _mapping("outcome", outcome, set(names), names, stage.title)
    seen = [block for block in stage.observations if block.name in outcome]
    parts: list[Any] = [np.empty(0)]
    for block in stage.randoms:
        if block.name in outcome:
            parts.append(_flat(block, outcome[block.name]))
        elif len(block.values) == 1 or any(one.through == block.name for one in seen):
            parts.append(block.values[0])
        else:
            raise InputError(f"{stage.title.capitalize()} needs outcome={{{block.name!r}: ...}}.")
    recorded = {block.name: _flat(block, outcome[block.name])[None] for block in seen}
    return with_observed(stage, incoming[None], np.concatenate(parts)[None], recorded)[0]


def _mapping(what: str, given: Any, known: set[str], wanted: list[str], title: str) -> Mapping:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        example = ", ".join(f"{name!r}: ..." for name in wanted[:4])
        raise InputError(f"{what} must be a dict by name, such as {{{example}}}.")
    for name in given.keys() - known:
        takes = ", ".join(map(repr, wanted)) or "none"
        raise InputError(f"{title.capitalize()} has no {name!r} in its {what}. It takes: {takes}.")
    return given


def _flat(block: Block, given: Any) -> Floats:
    operand = operand_of(given)
    try:
        numbers = fitted(operand, block.shape, block.axes).numbers
    except (ValueError, IndexError):
        numbers = None
    if numbers is None or not np.isfinite(numbers).all():
        raise InputError(f"{block.name!r} must be finite numbers of shape {block.shape}.")
    return np.ravel(numbers)
