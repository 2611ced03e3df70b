"""A model's definition as JSON and packed arrays.

Nodes mostly repeat one another, so each part of a stage is an entry in one of the `tables`, and
a stage gives the entry's number.
"""

import json
from collections import defaultdict
from typing import Any

import numpy as np

from msplan.model.definition import Block, ModelDefinition, Random, StageDefinition
from msplan.model.labels import Labels
from msplan.runs.arrays import Packer
from msplan.runs.labels import encode_label
from msplan.runs.measures import encode_measure
from msplan.scenarios.discrete_blocks import DiscreteBlocks
from msplan.scenarios.outcomes import Sampler

DISCRETE_BLOCKS = "independent discrete blocks"


def encode_model(model: ModelDefinition) -> tuple[dict[str, Any], bytes]:
    writer = _Writer()
    stages = [writer.stage(stage) for stage in model.stages]
    content = {
        "sense": "minimize" if model.sign > 0 else "maximize",
        "discount": model.discount,
        "cost_floor": model.bound,
        "graph": model.graph.to_dict(),
        "stages": stages,
        "tables": writer.tables,
    }
    return content, writer.arrays.to_npz()


class _Writer:
    def __init__(self) -> None:
        self.arrays = Packer()
        self.tables: dict[str, list[Any]] = defaultdict(list)
        self._numbers: dict[tuple[str, str], int] = {}
        self._seen: dict[int, int] = {}  # By identity, to spare encoding an object again.

    def entry(self, table: str, content: Any) -> int:
        key = table, json.dumps(content)
        if key not in self._numbers:
            self._numbers[key] = len(self.tables[table])
            self.tables[table].append(content)
        return self._numbers[key]

    def stage(self, stage: StageDefinition) -> dict[str, Any]:
        parts = {
            "symbols": self._symbols(stage),
            "bounds": self._bounds(stage),
            "variables": [self._block(block, is_state=block.is_state) for block in stage.variables],
            "incoming": [
                self._block(block, initial=self.arrays.put_optional(block.initial, float))
                for block in stage.incoming
            ],
            "randoms": [self._random(block) for block in stage.randoms],
            "cost": {"form": self.arrays.put_matrix(stage.cost), "line": stage.cost_line},
            "rows": self.arrays.put_matrix(stage.rows),
            "row_blocks": self._row_blocks(stage),
            "risk": encode_measure(stage.risk),
        }
        return {"title": stage.title} | {name: self.entry(name, x) for name, x in parts.items()}

    def _symbols(self, stage: StageDefinition) -> dict[str, Any]:
        tape = stage.tape
        return {
            "operation": self.arrays.put(tape.ops, np.int64),
            "arity": self.arrays.put(tape.arity, np.int64),
            "depth": self.arrays.put(tape.depth, np.int64),
            "exponent": self.arrays.put(tape.exponent, float),
            "arguments": self.arrays.put_matrix(tape.arguments),
        }

    def _bounds(self, stage: StageDefinition) -> dict[str, Any]:
        return {
            "lower": self.arrays.put(stage.lower, float),
            "upper": self.arrays.put(stage.upper, float),
            "integer": self.arrays.put(stage.integer, bool),
            "start": self.arrays.put(stage.start, float),
        }

    def _row_blocks(self, stage: StageDefinition) -> dict[str, Any]:
        return {
            "constraints": [self._block(rows, sense=rows.sense) for rows in stage.constraints],
            "random_bounds": [self._block(rows, side=rows.side) for rows in stage.limits],
            "reliabilities": [
                self._block(rows, kind=rows.kind, probability=rows.probability)
                for rows in stage.reliabilities
            ],
            "observations": [
                self._block(rows, through=rows.through) for rows in stage.observations
            ],
        }

    def _random(self, random: Random) -> dict[str, Any]:
        described = self._distribution(random.sampler) if random.sampler else None
        return self._block(
            random,
            outcomes=self.arrays.put(random.values, float),
            probabilities=self.arrays.put(random.probabilities, float),
            is_sampled=random.is_sampled,
            distribution=described and self.entry("distributions", described),
        )

    def _distribution(self, sampler: Sampler) -> dict[str, Any] | None:
        if isinstance(source := sampler.source, DiscreteBlocks):
            return {
                "family": DISCRETE_BLOCKS,
                "outcomes": [self.arrays.put(values, float) for values in source.values],
                "probabilities": [self.arrays.put(each, float) for each in source.probabilities],
                "labels": source.labels,
            }
        described = sampler.describe()  # The block has its name and labels.
        return described and {k: x for k, x in described.items() if k not in ("name", "labels")}

    def _block(self, block: Block, **more: Any) -> dict[str, Any]:
        return {
            "name": block.name,
            "shape": [int(length) for length in block.shape],
            "labels": [None if axis is None else self._labels(axis) for axis in block.axes],
            "first": int(block.first),
            "line": block.line,
            **more,
        }

    def _labels(self, axis: Labels) -> int:
        if id(axis) not in self._seen:
            self._seen[id(axis)] = self.entry("labels", [encode_label(label) for label in axis])
        return self._seen[id(axis)]
