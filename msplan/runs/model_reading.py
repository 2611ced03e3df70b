"""A model's definition from what `model_writing` wrote. What does not fit is a `ValueError`."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from msplan.errors import InputError, warn
from msplan.model.definition import (
    Block,
    Constraint,
    Incoming,
    Limit,
    ModelDefinition,
    Observation,
    Random,
    Reliability,
    StageDefinition,
    Variable,
)
from msplan.model.labels import Labels
from msplan.model.tape import Op, Tape
from msplan.runs.arrays import Unpacker
from msplan.runs.labels import decode_label
from msplan.runs.measures import decode_measure
from msplan.runs.model_writing import DISCRETE_BLOCKS
from msplan.scenarios import distributions
from msplan.scenarios.discrete_blocks import DiscreteBlocks
from msplan.scenarios.graph import Graph
from msplan.scenarios.outcomes import Sampler


def decode_model(content: dict[str, Any], npz: bytes) -> ModelDefinition:
    reader = _Reader(content["tables"], Unpacker(npz))
    graph = Graph.from_dict(content["graph"])
    require(len(graph.nodes) == len(content["stages"]), "a stage for each node")
    discount, floor = float(content["discount"]), content["cost_floor"]
    require(0 < discount <= 1, "a discount between 0 and 1")
    return ModelDefinition(
        graph=graph,
        stages=tuple(reader.stage(stage) for stage in content["stages"]),
        discount=discount,
        sign={"minimize": 1, "maximize": -1}[content["sense"]],
        bound=None if floor is None else float(floor),
    )


def require(holds: Any, wanted: str) -> None:
    if not holds:
        raise ValueError(f"it lacks {wanted}")


class _Reader:
    def __init__(self, tables: dict[str, list[Any]], arrays: Unpacker) -> None:
        self._arrays = arrays
        self._labels = [Labels(map(decode_label, axis)) for axis in tables.get("labels", ())]
        self._distributions = [_distribution(x, arrays) for x in tables.get("distributions", ())]
        decoders: dict[str, Any] = {
            "symbols": self._tape,
            "bounds": self._bounds,
            "variables": lambda blocks: tuple(map(self._variable, blocks)),
            "incoming": lambda blocks: tuple(map(self._incoming, blocks)),
            "randoms": lambda blocks: tuple(map(self._random, blocks)),
            "cost": lambda cost: (arrays.take_matrix(cost["form"]), str(cost["line"])),
            "rows": arrays.take_matrix,
            "row_blocks": self._row_blocks,
            "risk": decode_measure,
        }
        self._tables = {name: list(map(decode, tables[name])) for name, decode in decoders.items()}

    def stage(self, content: dict[str, Any]) -> StageDefinition:
        part = {name: table[content[name]] for name, table in self._tables.items()}
        stage = StageDefinition(
            title=str(content["title"]),
            tape=part["symbols"],
            **part["bounds"],
            variables=part["variables"],
            incoming=part["incoming"],
            randoms=part["randoms"],
            cost=part["cost"][0],
            cost_line=part["cost"][1],
            rows=part["rows"],
            **part["row_blocks"],
            risk=part["risk"],
        )
        _check_fit(stage)
        return stage

    def _tape(self, content: dict[str, Any]) -> Tape:
        ops = self._arrays.take(content["operation"], np.int64, (None,))
        tape = Tape(
            ops=ops,
            arity=self._arrays.take(content["arity"], np.int64, ops.shape),
            depth=self._arrays.take(content["depth"], np.int64, ops.shape),
            exponent=self._arrays.take(content["exponent"], float, ops.shape),
            arguments=self._arrays.take_matrix(content["arguments"]),
        )
        require(ops[0] == Op.ONE and ops.min() >= 0 and ops.max() <= max(Op), "known operations")
        require(((tape.arity > 0) == (ops > Op.RANDOM)).all(), "arguments for its functions")
        require(tape.arguments.shape == (tape.arity.sum(), tape.size), "arguments that fit")
        return tape

    def _bounds(self, content: dict[str, Any]) -> dict[str, Any]:
        lower = self._arrays.take(content["lower"], float, (None,))
        return {
            "lower": lower,
            "upper": self._arrays.take(content["upper"], float, lower.shape),
            "integer": self._arrays.take(content["integer"], bool, lower.shape),
            "start": self._arrays.take(content["start"], float, lower.shape),
        }

    def _variable(self, content: dict[str, Any]) -> Variable:
        return Variable(*self._layout(content), is_state=bool(content["is_state"]))

    def _incoming(self, content: dict[str, Any]) -> Incoming:
        layout = self._layout(content)
        initial = self._arrays.take_optional(content["initial"], float, (math.prod(layout[1]),))
        return Incoming(*layout, initial=initial)

    def _random(self, content: dict[str, Any]) -> Random:
        name, shape, axes, *_ = layout = self._layout(content)
        values = self._arrays.take(content["outcomes"], float, (None, math.prod(shape)))
        probabilities = self._arrays.take(content["probabilities"], float, (len(values),))
        require(abs(probabilities.sum() - 1) < 1e-6, "probabilities that sum to 1")
        number = content["distribution"]
        source = None if number is None else self._distributions[number]
        return Random(
            *layout,
            values=values,
            probabilities=probabilities,
            is_sampled=bool(content["is_sampled"]),
            sampler=None if source is None else Sampler(name, shape, axes, source),
        )

    def _row_blocks(self, content: dict[str, Any]) -> dict[str, Any]:
        return {
            "constraints": tuple(
                Constraint(*self._layout(rows), sense=_among(rows["sense"], "==", "<=", ">="))
                for rows in content["constraints"]
            ),
            "limits": tuple(
                Limit(*self._layout(rows), side=_among(rows["side"], "lower", "upper"))
                for rows in content["random_bounds"]
            ),
            "reliabilities": tuple(
                Reliability(
                    *self._layout(rows),
                    kind=_among(rows["kind"], "chance", "buffered"),
                    probability=float(rows["probability"]),
                )
                for rows in content["reliabilities"]
            ),
            "observations": tuple(
                Observation(*self._layout(rows), through=str(rows["through"]))
                for rows in content["observations"]
            ),
        }

    def _layout(self, content: dict[str, Any]) -> tuple[str, tuple[int, ...], tuple, int, str]:
        shape = tuple(map(int, content["shape"]))
        axes = tuple(None if at is None else self._labels[at] for at in content["labels"])
        for length, labels in zip(shape, axes, strict=True):
            require(length >= 0 and (labels is None or len(labels) == length), "labels that fit")
        return str(content["name"]), shape, axes, int(content["first"]), str(content["line"])


def _distribution(description: dict[str, Any], arrays: Unpacker) -> Any:
    if description["family"] == DISCRETE_BLOCKS:
        return DiscreteBlocks(
            tuple(arrays.take(block, float, (None, None)) for block in description["outcomes"]),
            tuple(arrays.take(block, float, (None,)) for block in description["probabilities"]),
            tuple(description["labels"]),
        )
    try:
        return distributions.rebuild(description)
    except InputError as error:  # Another scipy may lack the family. The cuts are still good.
        warn(f"{error} The run will draw from its training sample instead.")
        return None


def _among(word: Any, *allowed: str) -> Any:
    require(word in allowed, f"one of {allowed} in place of {word!r:.40}")
    return word


def _check_fit(stage: StageDefinition) -> None:
    tape = stage.tape
    widths = {len(stage.lower), stage.cost.shape[1], stage.rows.shape[1]}
    require(widths == {tape.size} and stage.cost.shape[0] == 1, "arrays of matching sizes")
    counts = np.bincount(tape.ops, minlength=len(Op))
    inputs: dict[Op, Iterable[Block]] = {
        Op.VARIABLE: stage.variables,
        Op.INCOMING: stage.incoming,
        Op.RANDOM: stage.randoms,
    }
    for op, blocks in inputs.items():
        _check_cover(blocks, counts[op], tape.size)
    rows = (*stage.constraints, *stage.limits, *stage.reliabilities, *stage.observations)
    _check_cover(rows, stage.rows.shape[0], stage.rows.shape[0])


def _check_cover(blocks: Iterable[Block], count: int, end: int) -> None:
    spans = [(block.first, block.size) for block in blocks]
    inside = all(0 <= first <= end - size for first, size in spans)
    require(inside and sum(size for _, size in spans) == count, "a name for each symbol and row")
