"""Which of a model's names are not decisions: inputs held as states, and internal quantities."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from msplan.model.definition import ModelDefinition, StageDefinition
from msplan.model.hidden import BELIEF
from msplan.runs.parts import PARTS, distinct

# What `ms.piecewise` and `model.end_with` declare.
_AUXILIARY = re.compile(r"piecewise_\d+(_filled|_full)?|end_value(_parts|_bits_\d+)?")


@dataclass(frozen=True)
class Roles:
    """An exogenous state is one that no decision can change, such as an autoregression's.

    `inputs` are those that read a random. `internal` has the others, such as lags, with auxiliary
    variables and the noise behind an observation. `rows` are the constraints that define them.
    """

    inputs: frozenset[str]
    internal: frozenset[str]
    rows: frozenset[str]

    def is_decision(self, name: str) -> bool:
        return name not in self.inputs and name not in self.internal


class Equation(NamedTuple):
    """An equality whose only variable is `state`. It reads these `incoming` states."""

    state: str
    name: str
    incoming: set[str]
    is_random: bool


def roles_of(definition: ModelDefinition) -> Roles:
    stages = _unlike_stages(definition)
    equations: dict[str, list[Equation]] = defaultdict(list)
    decided: set[str] = set()
    for stage in stages:
        found = {one.state: one for one in _equations(stage, decided)}
        decided |= {block.name for block in stage.variables if block.name not in found}
        for state, equation in found.items():
            equations[state].append(equation)
    exogenous = equations.keys() - decided
    while led := {s for s in exogenous if any(one.incoming & decided for one in equations[s])}:
        exogenous -= led
        decided |= led
    inputs = {state for state in exogenous if any(one.is_random for one in equations[state])}
    internal = (exogenous - inputs) | set(filter(_AUXILIARY.fullmatch, decided))
    internal |= {block.through for stage in stages for block in stage.observations}
    if definition.graph.hidden:
        inputs.add(BELIEF)
    rows = {one.name for state in exogenous for one in equations[state]}
    return Roles(frozenset(inputs), frozenset(internal), frozenset(rows))


def _unlike_stages(definition: ModelDefinition) -> list[StageDefinition]:
    stages = [definition.stages[node] for node in definition.reachable]
    parts = [PARTS[name] for name in ("symbols", "variables", "incoming", "rows", "row_blocks")]
    firsts, _ = distinct(tuple(part.structure(stage) for part in parts) for stage in stages)
    return [stages[at] for at in firsts]


def _equations(stage: StageDefinition, decided: set[str]) -> Iterator[Equation]:
    sizes = {block.size for name, block in stage.outgoing.items() if name not in decided}
    for rows in stage.constraints:
        if rows.sense != "==" or rows.size not in sizes:
            continue
        read = stage.tape.needed_by(stage.rows[rows.span])
        match [block for block in stage.variables if read[block.span].any()]:
            case [only] if only.is_state and only.size == rows.size and read[only.span].all():
                incoming = {block.name for block in stage.incoming if read[block.span].any()}
                is_random = any(read[block.span].any() for block in stage.randoms)
                yield Equation(only.name, rows.name, incoming, is_random)
