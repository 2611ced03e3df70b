"""A user's node, state and outcome, read into the arrays that a stage is solved with."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msplan.arrays import Floats, Ints
from msplan.core.rollout import with_observed
from msplan.errors import InputError
from msplan.model.definition import Block, ModelDefinition, StageDefinition
from msplan.model.expression import operand_of
from msplan.model.operand import fitted
from msplan.settings import whole

DUAL = ".dual"  # After a constraint's name, among the decisions.


def nodes_at(definition: ModelDefinition, t: int) -> list[int]:
    """On a cyclic graph, `t` may go round any number of times."""
    graph = definition.graph
    nodes = [node for node in definition.reachable if graph.nodes[node].t == t]
    if not nodes and graph.is_cyclic:
        nodes = [node for node, _ in graph.root]
        for _ in range(t):
            nodes = sorted({child for node in nodes for child, _ in graph.nodes[node].children})
    return nodes


def stage_nodes(definition: ModelDefinition, t: Any) -> list[int]:
    if not (nodes := nodes_at(definition, whole(t, "t", 0))):
        last = max(definition.graph.nodes[node].t for node in definition.reachable)
        raise InputError(f"There is no stage {t}: the stages count from 0 to {last}.")
    return nodes


def node_at(definition: ModelDefinition, t: Any, regime: Any, outcome: Any = None) -> int:
    """With no `regime`, the node that is nearest to the `outcome`, if that tells them apart."""
    graph, nodes = definition.graph, stage_nodes(definition, t)
    known = [graph.nodes[node].regime for node in nodes]
    if regime is not None:
        nodes = [n for n in nodes if regime in (graph.nodes[n].regime, graph.nodes[n].name)]
    elif graph.hidden:  # The regimes of a stage then decide alike.
        nodes = nodes[:1]
    elif len(nodes) > 1 and isinstance(outcome, Mapping):
        nodes = _nearest(definition, nodes, outcome)
    if len(nodes) != 1:
        remedy = "Give one of them as regime= (--regime)"
        if outcome is not None and regime is None and graph.series:
            remedy += f", or give {', '.join(graph.series)} in the outcome"
        raise InputError(f"Stage {t} has the regimes {known[:20]}. {remedy}.")
    return nodes[0]


def _nearest(definition: ModelDefinition, nodes: list[int], outcome: Mapping) -> list[int]:
    """As a table of scenarios is placed: by the nodes' data, or else by their only outcomes."""
    graph, stages = definition.graph, [definition.stages[node] for node in nodes]
    seen: dict[str, Any] = {}
    for block in (*stages[0].randoms, *stages[0].observations):
        if block.name in outcome:
            values = _flat(block, outcome[block.name])
            seen |= zip(block.labels, values, strict=True)
            seen |= zip(block.element_names(), values, strict=True)
    series = graph.series or ()
    for name in series:
        if name in outcome:
            seen[name] = _flat(Block(name, (), (), 0, ""), outcome[name])[0]
    if series and all(name in seen for name in series):
        return graph.nearest(nodes, np.array([[seen[name] for name in series]])).tolist()
    names = [name for block in stages[0].randoms for name in block.element_names()]
    layouts = {tuple((block.name, block.shape) for block in stage.randoms) for stage in stages}
    if len(layouts) > 1 or any(len(stage.outcomes) > 1 for stage in stages):
        return nodes
    centres = np.array([stage.outcomes[0] for stage in stages])
    telling = [at for at, name in enumerate(names) if name in seen and np.ptp(centres[:, at])]
    if not telling:
        return nodes
    gaps = (centres[:, telling] - [seen[names[at]] for at in telling]) / centres[:, telling].std(0)
    return [nodes[(gaps**2).sum(axis=1).argmin()]]


def read_state(
    definition: ModelDefinition, blocks: Sequence[Block], state: Any, title: str
) -> Floats:
    """Names that the blocks lack are passed over if they are decisions of any stage, so that what
    `decide` returned can be handed on whole."""
    state = _state_mapping(definition, blocks, state, title)
    parts: list[Any] = [np.empty(0)]
    for block in blocks:
        initial = getattr(block, "initial", None)
        if block.name not in state and initial is None:
            raise _missing(title, "state", block)
        parts.append(_flat(block, state[block.name]) if block.name in state else initial)
    return np.concatenate(parts)


def read_states(
    definition: ModelDefinition, places: Mapping[Block, Ints], given: Any, title: str
) -> tuple[Floats, bool]:
    """A row a state, and whether several were given: along a first axis, or as a table's rows."""
    if isinstance(given, pd.DataFrame):
        given = {block.name: _from_columns(block, given) for block in places}
    given = _state_mapping(definition, list(places), given, title)
    counts = set()
    for block in places:
        if block.name not in given:
            raise _missing(title, "state", block)
        if len(shape := operand_of(given[block.name]).shape) > len(block.shape):
            counts.add(shape[0])
    if len(counts) > 1:
        raise InputError(f"Give each state as many values as the others, not {sorted(counts)}.")
    many = tuple(counts)
    states = np.empty((max(many, default=1), sum(block.size for block in places)))
    for block, at in places.items():
        states[:, at] = _flat(block, given[block.name], many).reshape(-1, block.size)
    return states, bool(many)


def given_states(stage: StageDefinition, given: Any) -> list[Block]:
    """Those of the stage's states that a dict or a table names."""
    names = set(given.keys()) if isinstance(given, Mapping | pd.DataFrame) else set()
    blocks = {block.name: block for block in (*stage.incoming, *stage.outgoing.values())}
    return [b for b in blocks.values() if b.size and names & {b.name, b.element_names()[0]}]


def _from_columns(block: Block, table: pd.DataFrame) -> Any:
    for name in block.element_names():
        if name not in table.columns:
            raise InputError(f"The table of states needs a column {name!r}.")
    return table[block.element_names()].to_numpy().reshape(len(table), *block.shape)


def _state_mapping(
    definition: ModelDefinition, blocks: Sequence[Block], state: Any, title: str
) -> Mapping:
    known = {block.name for block in blocks}
    if isinstance(state, Mapping) and not known.issuperset(state):
        for stage in definition.stages:
            known.update(block.name for block in (*stage.variables, *stage.incoming))
            known.update(block.name + DUAL for block in stage.constraints)
    return _mapping("state", state, known, [block.name for block in blocks], title)


def read_outcome(
    stage: StageDefinition, incoming: Floats, outcome: Any, series: Sequence[str] = ()
) -> Floats:
    """One row of `stage.outcomes`. A random with a single outcome may be left out.

    `series` are further names that may be given, since they place the node.
    """
    names = [block.name for block in (*stage.randoms, *stage.observations)]
    outcome = _mapping("outcome", outcome, {*names, *series}, names, stage.title)
    seen = [block for block in stage.observations if block.name in outcome]
    parts: list[Any] = [np.empty(0)]
    for block in stage.randoms:
        if block.name in outcome:
            parts.append(_flat(block, outcome[block.name]))
        elif len(block.values) == 1 or any(one.through == block.name for one in seen):
            parts.append(block.values[0])
        else:
            raise _missing(stage.title, "outcome", block)
    recorded = {block.name: _flat(block, outcome[block.name])[None] for block in seen}
    return with_observed(stage, incoming[None], np.concatenate(parts)[None], recorded)[0]


def _missing(title: str, what: str, block: Block) -> InputError:
    flag = f"--{what} {block.name}=..."
    return InputError(f"{title.capitalize()} needs {what}={{{block.name!r}: ...}} ({flag}).")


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


def _flat(block: Block, given: Any, many: tuple[int, ...] = ()) -> Floats:
    operand = operand_of(given)
    try:
        numbers = fitted(operand, (*many, *block.shape), (None,) * len(many) + block.axes).numbers
    except (ValueError, IndexError):
        numbers = None
    if numbers is None or not np.isfinite(numbers).all():
        raise InputError(f"{block.name!r} must be finite numbers of shape {block.shape}.")
    return np.ravel(numbers)
