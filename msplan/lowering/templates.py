"""Each distinct structure of a linear or quadratic stage lowered once, however many nodes have it.

The coefficients in which like stages differ become extra randoms of one template stage. Lowering
that gives a map from a node's coefficients to its program's numbers, for all the nodes at once.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats, Ints, changed
from msplan.deadline import watched
from msplan.lowering.intervals import Range
from msplan.lowering.program import Part, Program, ProgramNumbers, Varying
from msplan.lowering.stage import LoweredStage, lower
from msplan.lowering.terms import DataMap
from msplan.model.definition import StageDefinition
from msplan.model.forms import Forms, stacked
from msplan.model.tape import Op, Tape, reads

_FEWEST_NODES = 3  # A template costs about as much as lowering two stages.
_SPARSE = ("matrix", "factor")


def lower_all(
    stages: dict[int, StageDefinition], incoming: dict[int, Range]
) -> dict[int, LoweredStage]:
    """`incoming` has the range of each node's incoming state."""
    alike = defaultdict(list)
    for node, stage in stages.items():
        alike[_structure(stage)].append(node)
    alike_nodes = {nodes[0]: nodes for nodes in alike.values() if len(nodes) >= _FEWEST_NODES}
    lowered: dict[int, LoweredStage] = {}
    for node in watched(stages, "Preparing stage problems"):
        if nodes := alike_nodes.get(node):
            found = _by_template([stages[n] for n in nodes], [incoming[n] for n in nodes])
            lowered.update(zip(nodes, found, strict=False))
        if node not in lowered:
            lowered[node] = lower(stages[node], incoming[node])
    return {node: lowered[node] for node in stages}


def template_of(stage: LoweredStage) -> Hashable:
    """Equal for stages that were lowered together, whose programs differ only in their numbers."""
    program = stage.program
    return id(program.varying), id(program.matrix.indices), id(program.integer)


def as_one_stage(stages: list[LoweredStage]) -> LoweredStage | None:
    """Stages of one template as one, whose outcome `k` is the first outcome of `stages[k]`. Any
    squares stay those of the first. It is None if a bound is infinite in only some of them."""
    numbers = ProgramNumbers.of([stage.program for stage in stages])
    parts: dict[Any, Floats] = numbers._asdict()
    parts["matrix"], parts["constant"] = parts.pop("entries"), numbers.constant[:, None]
    differing = {
        part: np.flatnonzero((rows != rows[0]).any(axis=0)) for part, rows in parts.items()
    }
    table = np.hstack([parts[part][:, at] for part, at in differing.items()])
    if not np.isfinite(table).all():
        return None
    varying = Varying({part: at for part, at in differing.items() if len(at)})
    return changed(stages[0], program=changed(stages[0].program, varying=varying), table=table)


def _structure(stage: StageDefinition) -> Hashable:
    """Equal for stages that differ only in their bounds, outcomes and coefficients."""
    tape, cost, rows = stage.tape, stage.cost, stage.rows
    arrays = [tape.ops, stage.integer, cost.indices, rows.indices, rows.indptr]
    if len(tape.arguments.data):
        arrays += [tape.arity, tape.exponent, tape.arguments.indices, tape.arguments.indptr]
        if len(tape.symbols(Op.MAX)):  # Whether one can become a variable depends on the signs.
            arrays.append(_coefficients(stage) > 0)
    return (
        *(array.tobytes() for array in arrays),
        *((block.first, block.shape, block.sense) for block in stage.constraints),
        *((block.first, block.name, block.side) for block in stage.limits),
        *((block.first, block.name) for block in (stage.variables if stage.limits else ())),
    )


def _forms(stage: StageDefinition) -> tuple[sparse.csr_array, ...]:
    return stage.cost, stage.rows, stage.tape.arguments


def _coefficients(stage: StageDefinition) -> Floats:
    return np.concatenate([forms.data for forms in _forms(stage)])


def _by_template(stages: list[StageDefinition], incoming: list[Range]) -> list[LoweredStage]:
    """None of them, unless they are linear, or quadratic with no product of two decisions."""
    coefficients = np.array(list(map(_coefficients, stages)))
    differs = (coefficients != coefficients[0]).any(axis=0)
    signs = np.where(coefficients[0, differs] < 0, -1.0, 1.0)
    parameters = coefficients[:, differs] * signs
    outcomes = [stage.outcomes for stage in stages]
    template = lower(_template(stages[0], differs, signs, np.vstack(outcomes), parameters))
    # A product becomes two squares of opposite signs, which are balanced by a node's own numbers.
    if template.program.nonlinear is not None or (template.program.weight < 0).any():
        return []

    typical = np.hstack([np.array([own[0] for own in outcomes]), parameters])
    numbers = np.nan_to_num(template.tabulate(typical), posinf=0.0, neginf=0.0)
    randoms = outcomes[0].shape[1]
    is_random = _reads_randoms(template.tabulate, randoms)
    programs = _programs(template, stages, numbers, is_random)

    tabulate, used = _part_of(template.tabulate, is_random, randoms)
    parameters, counts = parameters[:, used], list(map(len, outcomes))
    tables = tabulate(np.hstack([np.vstack(outcomes), np.repeat(parameters, counts, axis=0)]))
    is_defined, ends = bool(np.isfinite(tables).all()), np.cumsum(counts).tolist()
    lowered = []
    for at, stage in enumerate(stages):
        own = _NodeMap(tabulate.tape, tabulate.forms, tabulate.sources, parameters[at])
        column_of = template.column_of[: stage.tape.size]
        lowered.append(LoweredStage(stage, incoming[at], programs[at], own, column_of, False))
        if is_defined:  # Or else its first use says which function is undefined.
            vars(lowered[-1])["table"] = tables[ends[at] - counts[at] : ends[at]]
    return lowered


def _template(
    stage: StageDefinition, differs: Bools, signs: Floats, outcomes: Floats, parameters: Floats
) -> StageDefinition:
    """The stage with each marked entry `a * x` restated as `sign * (parameter * x)`."""
    tape, count = stage.tape, len(signs)
    size, zeros = tape.size + 2 * count, np.zeros(count, np.int64)
    symbols = np.concatenate([forms.indices for forms in _forms(stage)]).astype(np.int64)
    factors = np.column_stack([tape.size + np.arange(count), symbols[differs]]).ravel()
    # Depths are doubled, to make room for a product between a symbol and what reads it.
    depths = np.concatenate([2 * tape.depth, zeros, 2 * tape.depth[symbols[differs]] + 1])
    data = _coefficients(stage)
    symbols[differs], data[differs] = np.arange(size - count, size), signs
    ends = np.cumsum([0, *(len(forms.data) for forms in _forms(stage))])
    cost, rows, arguments = (
        Forms(forms.indptr, symbols[start:end], data[start:end])
        for forms, start, end in zip(_forms(stage), ends, ends[1:], strict=False)
    )
    products = Forms(np.arange(2 * count + 1), factors, np.ones(2 * count))
    tape = Tape(
        np.concatenate([tape.ops, zeros + Op.RANDOM, zeros + Op.PRODUCT]),
        np.concatenate([tape.arity, zeros, zeros + 2]),
        depths,
        np.concatenate([tape.exponent, zeros, zeros]),
        stacked([arguments, products]).matrix(size),
    )
    extremes = [np.append(end(outcomes, 0), end(parameters, 0)) for end in (np.min, np.max)]
    return changed(
        stage,
        tape=tape,
        cost=cost.matrix(size),
        rows=rows.matrix(size),
        # Free of bounds, so that what is found of the template holds for every node.
        lower=np.full(size, -np.inf),
        upper=np.full(size, np.inf),
        integer=np.append(stage.integer, np.zeros(2 * count, bool)),
        start=np.full(size, np.nan),
        _joint=(np.array(extremes), np.full(2, 0.5)),
    )


def _reads_randoms(numbers: DataMap, randoms: int) -> Bools:
    ops = numbers.tape.ops.copy()
    ops[numbers.inputs[numbers.sources >= randoms]] = Op.VARIABLE
    return reads(numbers.forms, replace(numbers.tape, ops=ops).depends_on(Op.RANDOM))


def _part_of(numbers: DataMap, wanted: Bools, randoms: int) -> tuple[DataMap, Ints]:
    """Some of the forms, over the randoms and the parameters that they use; and which those are."""
    forms = Forms.of_matrix(numbers.forms).take(np.flatnonzero(wanted))
    part = DataMap.of(numbers.tape, forms, numbers.inputs)
    sources = numbers.sources[part.sources]
    used = sources[sources >= randoms] - randoms
    sources[sources >= randoms] = randoms + np.arange(len(used))
    return replace(part, sources=sources), used


def _programs(
    template: LoweredStage, stages: list[StageDefinition], numbers: Floats, is_random: Bools
) -> list[Program]:
    program, varying = template.program, template.program.varying
    by_node: dict[Part, Floats] = {}
    own = template.column_of[: stages[0].tape.size]
    sides: tuple[Part, ...] = ("lower", "upper")
    for side in sides:
        by_node[side] = np.empty((len(stages), program.columns))
        by_node[side][:, own[own >= 0]] = np.array([getattr(s, side) for s in stages])[:, own >= 0]
    random_positions: dict[Part, np.ndarray] = {}
    for part, positions in varying.positions.items():
        if part not in by_node:
            typical = getattr(program, part)
            by_node[part] = np.tile(typical.data if part in _SPARSE else typical, (len(stages), 1))
        by_node[part][:, positions] = numbers[:, varying.span(part)]
        if len(at := positions[is_random[varying.span(part)]]):
            random_positions[part] = at
    program = replace(program, varying=Varying(random_positions))

    def of_node(part: Part, values: Floats) -> Floats | sparse.csr_array | float:
        if part in _SPARSE:
            return changed(getattr(program, part), data=values)
        return float(values[0]) if part == "constant" else values

    return [
        changed(program, **{part: of_node(part, rows[at]) for part, rows in by_node.items()})
        for at in range(len(stages))
    ]


@dataclass(frozen=True, eq=False)
class _NodeMap(DataMap):
    """A template's map with one node's parameters filled in."""

    parameters: Floats

    def __call__(self, data: Floats) -> Floats:
        return super().__call__(np.hstack([data, np.tile(self.parameters, (len(data), 1))]))
