"""A stage as parts, each split into its structure and its numbers.

Nodes mostly share their parts, or differ in a part's numbers alone. Saving a model and comparing
two of them both work once for each distinct part, and leave little to do for each node.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count, product, repeat
from operator import attrgetter, is_
from typing import Any

import numpy as np
from scipy import sparse

from msplan.model.definition import StageDefinition
from msplan.model.sharing import array_key
from msplan.runs.measures import encode_measure

ROW_BLOCKS = ("constraints", "limits", "reliabilities", "observations")
_MOST_KEY_NUMBERS = 8192  # A larger array goes by its digest, so that it is not held twice.


@dataclass(frozen=True)
class StagePart:
    """Some `fields` of a stage. Stages with equal `structure` differ at most in its `numbers`."""

    fields: tuple[str, ...]
    structure: Callable[[StageDefinition], Hashable]
    numbers: Callable[[StageDefinition], Iterable[Any]] = lambda _: ()

    def by_identity(self, *models: Sequence[StageDefinition]) -> tuple[list[int], list[int]]:
        """`distinct` of the nodes, by the objects that make up this part in each model."""
        columns = []
        for stages, field in product(models, self.fields):
            values = list(map(attrgetter(field), stages))
            if not all(map(is_, values, repeat(values[0]))):
                columns.append(map(id, values))
        if not columns:
            return [0], [0] * len(models[0])
        return distinct(columns[0] if len(columns) == 1 else zip(*columns, strict=True))

    def content(self, stage: StageDefinition) -> Hashable:
        """Equal where the numbers are."""
        return tuple(map(content_key, self.numbers(stage)))


def distinct(keys: Iterable[Hashable]) -> tuple[list[int], list[int]]:
    """The position at which each distinct key first comes, and each key's number among those."""
    first: dict[Hashable, int] = {}
    positions = list(map(first.setdefault, keys, count()))
    number = dict(zip(first.values(), count()))
    return list(number), list(map(number.__getitem__, positions))


def content_key(array: np.ndarray) -> Hashable:
    """Tells arrays of one type and shape apart, in a third of the time of `array_key`."""
    return array.tobytes() if array.size <= _MOST_KEY_NUMBERS else array_key(array)


def _pattern(matrix: sparse.csr_array) -> Hashable:
    return matrix.shape, content_key(matrix.indptr), content_key(matrix.indices)


def _symbols(stage: StageDefinition) -> Hashable:
    tape = stage.tape
    arrays = tape.ops, tape.arity, tape.depth, tape.exponent
    return *map(content_key, arrays), _pattern(tape.arguments)


def _randoms(stage: StageDefinition) -> Hashable:
    return tuple(
        (r.name, r.shape, *map(id, r.axes), r.first, r.line, len(r.values), r.is_sampled)
        for r in stage.randoms
    )


# By the names of their tables in a run.
PARTS = {
    "symbols": StagePart(("tape",), _symbols, lambda stage: (stage.tape.arguments.data,)),
    "bounds": StagePart(
        ("lower", "upper", "integer", "start"),
        lambda stage: content_key(stage.integer),
        attrgetter("lower", "upper", "start"),
    ),
    "variables": StagePart(("variables",), attrgetter("variables")),
    "incoming": StagePart(("incoming",), attrgetter("incoming")),
    "randoms": StagePart(
        ("randoms",),
        _randoms,
        lambda stage: [x for r in stage.randoms for x in (r.values, r.probabilities)],
    ),
    "cost": StagePart(
        ("cost", "cost_line"),
        lambda stage: (_pattern(stage.cost), stage.cost_line),
        lambda stage: (stage.cost.data,),
    ),
    "rows": StagePart(("rows",), lambda stage: _pattern(stage.rows), lambda s: (s.rows.data,)),
    "row_blocks": StagePart(ROW_BLOCKS, attrgetter(*ROW_BLOCKS)),
    "risk": StagePart(("risk",), lambda stage: tuple(encode_measure(stage.risk).values())),
}
