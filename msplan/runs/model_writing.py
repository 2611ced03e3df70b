"""A model's definition as JSON and packed arrays.

Each distinct structure of a part of a stage is an entry in one of the `tables`. The entry stands
for `count` parts that differ in their numbers, and `stages` has the number of each node's part.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from msplan.model.definition import Block, ModelDefinition, Random, StageDefinition
from msplan.model.labels import Labels
from msplan.runs.arrays import Packer, Reference
from msplan.runs.graphs import encode_graph
from msplan.runs.labels import encode_calendar, encode_label
from msplan.runs.measures import encode_measure
from msplan.runs.parts import PARTS
from msplan.scenarios.autoregression.noise import GaussianNoise
from msplan.scenarios.discrete_blocks import DiscreteBlocks
from msplan.scenarios.outcomes import Sampler

DISCRETE_BLOCKS, GAUSSIAN_NOISE = "independent discrete blocks", "autoregression noise"
Stages = Sequence[StageDefinition]


def encode_model(model: ModelDefinition) -> tuple[dict[str, Any], bytes]:
    writer = _ModelWriter()
    content = {
        "sense": "minimize" if model.sign > 0 else "maximize",
        "discounts": writer.arrays.put(model.discounts, float),
        "first_stage_risk": encode_measure(model.first_stage_risk),
        "cost_floor": model.bound,
        "calendar": encode_calendar(model.calendar, writer.arrays),
        "currency": model.currency,
        "units": dict(model.unit_names),
        "graph": encode_graph(model.graph, writer.arrays.put),
        "titles": [stage.title for stage in model.stages],
        "stages": {name: writer.table(name, model.stages) for name in PARTS},
        "tables": writer.tables,
    }
    return content, writer.arrays.to_npz()


class _ModelWriter:
    """The tables and arrays so far. Each encoder takes stages whose part has one structure."""

    def __init__(self) -> None:
        self.arrays = Packer()
        self.tables: dict[str, list[Any]] = defaultdict(list)
        self._numbers: dict[tuple[str, str], int] = {}
        self._seen: dict[int, Any] = {}  # By identity, to spare encoding an object again.
        self._encoders: dict[str, Callable[[Stages], Any]] = {
            "symbols": self._symbols,
            "bounds": self._bounds,
            "variables": self._variables,
            "incoming": self._incoming,
            "randoms": self._randoms,
            "cost": self._cost,
            "rows": lambda stages: self.arrays.put_matrices([stage.rows for stage in stages]),
            "row_blocks": self._row_blocks,
            "risk": lambda stages: encode_measure(stages[0].risk),
        }

    def table(self, name: str, stages: Stages) -> Reference:
        """Write a part's table, and return the number of each node's part in it."""
        part = PARTS[name]
        firsts, which = part.by_identity(stages)
        if len(firsts) == 1:
            self.tables[name].append({"count": 1, "part": self._encoders[name](stages[:1])})
            return self.arrays.put(np.zeros(len(stages), np.int32))
        structures: dict[Hashable, dict[Hashable, list[int]]] = defaultdict(dict)
        for at, node in enumerate(firsts):
            stage = stages[node]
            sources = map(self._source, stage.randoms) if name == "randoms" else ()
            structures[part.structure(stage), *sources].setdefault(part.content(stage), []).append(
                at
            )
        numbers, written = [0] * len(firsts), 0
        for variants in structures.values():
            alike = [stages[firsts[same[0]]] for same in variants.values()]
            self.tables[name].append({"count": len(alike), "part": self._encoders[name](alike)})
            for number, same in enumerate(variants.values(), written):
                for at in same:
                    numbers[at] = number
            written += len(alike)
        return self.arrays.put(np.take(numbers, which), np.int32)

    def entry(self, table: str, content: Any) -> int:
        key = table, json.dumps(content)
        if key not in self._numbers:
            self._numbers[key] = len(self.tables[table])
            self.tables[table].append(content)
        return self._numbers[key]

    def _symbols(self, stages: Stages) -> dict[str, Any]:
        tape = stages[0].tape
        return {
            "operation": self.arrays.put(tape.ops, np.int64),
            "arity": self.arrays.put(tape.arity, np.int64),
            "depth": self.arrays.put(tape.depth, np.int64),
            "exponent": self.arrays.put(tape.exponent, float),
            "arguments": self.arrays.put_matrices([stage.tape.arguments for stage in stages]),
        }

    def _bounds(self, stages: Stages) -> dict[str, Any]:
        return {
            "lower": self.arrays.put_each([stage.lower for stage in stages]),
            "upper": self.arrays.put_each([stage.upper for stage in stages]),
            "integer": self.arrays.put(stages[0].integer, bool),
            "start": self.arrays.put_each([stage.start for stage in stages]),
        }

    def _variables(self, stages: Stages) -> list[dict[str, Any]]:
        return [self._block(block, is_state=block.is_state) for block in stages[0].variables]

    def _incoming(self, stages: Stages) -> list[dict[str, Any]]:
        return [
            self._block(block, initial=self.arrays.put_optional(block.initial, float))
            for block in stages[0].incoming
        ]

    def _cost(self, stages: Stages) -> dict[str, Any]:
        form = self.arrays.put_matrices([stage.cost for stage in stages])
        return {"form": form, "line": stages[0].cost_line}

    def _row_blocks(self, stages: Stages) -> dict[str, Any]:
        stage = stages[0]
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

    def _randoms(self, stages: Stages) -> list[dict[str, Any]]:
        return list(map(self._random, zip(*(stage.randoms for stage in stages), strict=True)))

    def _random(self, randoms: Sequence[Random]) -> dict[str, Any]:
        random = randoms[0]
        return self._block(
            random,
            outcomes=self.arrays.put_each([one.values for one in randoms]),
            probabilities=self.arrays.put_each([one.probabilities for one in randoms]),
            is_sampled=random.is_sampled,
            distribution=self._source(random),
        )

    def _source(self, random: Random) -> int | None:
        """The number of its distribution, if it has one that a run can hold."""
        if random.sampler is None:
            return None
        if (key := id(random.sampler.source)) not in self._seen:
            described = self._distribution(random.sampler)
            self._seen[key] = None if described is None else self.entry("distributions", described)
        return self._seen[key]

    def _distribution(self, sampler: Sampler) -> dict[str, Any] | None:
        if isinstance(source := sampler.source, DiscreteBlocks):
            return {
                "family": DISCRETE_BLOCKS,
                "outcomes": [self.arrays.put(values, float) for values in source.values],
                "probabilities": [self.arrays.put(each, float) for each in source.probabilities],
                "labels": source.labels,
            }
        if isinstance(source, GaussianNoise):
            return {
                "family": GAUSSIAN_NOISE,
                "covariance": self.arrays.put(source.covariance, float),
                "is_lognormal": source.is_lognormal,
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
