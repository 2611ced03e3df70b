"""A model's definition from what `model_writing` wrote. What does not fit is a `ValueError`."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import fields
from itertools import repeat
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
from msplan.runs.arrays import Unpacker, require
from msplan.runs.graphs import decode_graph
from msplan.runs.labels import decode_calendar, decode_label
from msplan.runs.measures import decode_measure
from msplan.runs.model_writing import DISCRETE_BLOCKS, GAUSSIAN_NOISE
from msplan.runs.parts import distinct
from msplan.scenarios import distributions
from msplan.scenarios.autoregression.noise import GaussianNoise
from msplan.scenarios.discrete_blocks import DiscreteBlocks
from msplan.scenarios.outcomes import Sampler
from msplan.tolerances import PROBABILITY_SUM

Fields = dict[str, list[Any]]


def decode_model(content: dict[str, Any], arrays: Unpacker) -> ModelDefinition:
    graph = decode_graph(content["graph"], arrays)
    require(len(graph.nodes) == len(content["titles"]), "a stage for each node")
    discounts = arrays.take(content["discounts"], float, (len(graph.nodes),))
    require(((discounts > 0) & (discounts <= 1)).all(), "a discount between 0 and 1")
    floor = content["cost_floor"]
    calendar = decode_calendar(content["calendar"], arrays)
    require(calendar is None or len(calendar) > graph.nodes[-1].t, "a date for each stage")
    return ModelDefinition(
        graph=graph,
        stages=_ModelReader(content["tables"], arrays).stages(content["titles"], content["stages"]),
        discounts=discounts,
        sign={"minimize": 1, "maximize": -1}[content["sense"]],
        bound=None if floor is None else float(floor),
        calendar=calendar,
        currency=None if content["currency"] is None else str(content["currency"]),
        unit_names={name: str(unit) for name, unit in content["units"].items()},
        first_stage_risk=decode_measure(content["first_stage_risk"]),
    )


class _ModelReader:
    """A model's tables. Each decoder takes an entry, and gives its `count` values of each field."""

    def __init__(self, tables: dict[str, list[Any]], arrays: Unpacker) -> None:
        self._tables, self._arrays = tables, arrays
        self._labels = [Labels(map(decode_label, axis)) for axis in tables.get("labels", ())]
        self._distributions = [_distribution(x, arrays) for x in tables.get("distributions", ())]
        self._decoders: dict[str, Callable[[Any, int], Fields]] = {
            "symbols": self._tapes,
            "bounds": self._bounds,
            "variables": lambda blocks, n: {"variables": [tuple(map(self._variable, blocks))] * n},
            "incoming": lambda blocks, n: {"incoming": [tuple(map(self._incoming, blocks))] * n},
            "randoms": self._randoms,
            "cost": lambda cost, n: {
                "cost": arrays.take_matrices(cost["form"], n),
                "cost_line": [str(cost["line"])] * n,
            },
            "rows": lambda rows, n: {"rows": arrays.take_matrices(rows, n)},
            "row_blocks": lambda rows, n: {k: [x] * n for k, x in self._row_blocks(rows).items()},
            "risk": lambda measure, n: {"risk": [decode_measure(measure)] * n},
        }

    def stages(self, titles: list[str], numbers: dict[str, Any]) -> tuple[StageDefinition, ...]:
        """Like stages share their parts, as those of a model that was just built do."""
        count = len(titles)
        columns: Fields = {"title": list(map(str, titles))}
        structures = []
        for name, decode in self._decoders.items():
            counts = [int(entry["count"]) for entry in self._tables[name]]
            require(min(counts) > 0 and sum(counts) <= count, "a node for each part of a stage")
            parts: Fields = defaultdict(list)
            for entry, size in zip(self._tables[name], counts, strict=True):
                for field, values in decode(entry["part"], size).items():
                    parts[field] += values
            for field, values in parts.items():
                columns[field] = self._arrays.pick(values, numbers[name], count)
            if len(counts) > 1:
                entries = np.repeat(np.arange(len(counts)), counts).tolist()
                structures.append(self._arrays.pick(entries, numbers[name], count))
        ordered = (columns.get(one.name, repeat(one.default)) for one in fields(StageDefinition))
        stages = tuple(map(StageDefinition, *ordered))
        for node in distinct(zip(*structures, strict=True))[0] or [0]:
            _check_fit(stages[node])
        return stages

    def _tapes(self, content: dict[str, Any], count: int) -> Fields:
        ops = self._arrays.take(content["operation"], np.int64, (None,))
        arity = self._arrays.take(content["arity"], np.int64, ops.shape)
        depth = self._arrays.take(content["depth"], np.int64, ops.shape)
        exponent = self._arrays.take(content["exponent"], float, ops.shape)
        arguments = self._arrays.take_matrices(content["arguments"], count)
        require(ops[0] == Op.ONE and ops.min() >= 0 and ops.max() <= max(Op), "known operations")
        require(((arity > 0) == (ops > Op.RANDOM)).all(), "arguments for its functions")
        require(arguments[0].shape == (arity.sum(), len(ops)), "arguments that fit")
        return {"tape": [Tape(ops, arity, depth, exponent, matrix) for matrix in arguments]}

    def _bounds(self, content: dict[str, Any], count: int) -> Fields:
        integer = self._arrays.take(content["integer"], bool, (None,))
        return {"integer": [integer] * count} | {
            name: self._arrays.take_each(content[name], count, integer.shape)
            for name in ("lower", "upper", "start")
        }

    def _variable(self, content: dict[str, Any]) -> Variable:
        return Variable(*self._layout(content), is_state=bool(content["is_state"]))

    def _incoming(self, content: dict[str, Any]) -> Incoming:
        layout = self._layout(content)
        initial = self._arrays.take_optional(content["initial"], float, (math.prod(layout[1]),))
        return Incoming(*layout, initial=initial)

    def _randoms(self, blocks: list[dict[str, Any]], count: int) -> Fields:
        each = [self._random(block, count) for block in blocks]
        return {"randoms": list(zip(*each, strict=True)) or [()] * count}

    def _random(self, content: dict[str, Any], count: int) -> list[Random]:
        name, shape, axes, *_ = layout = self._layout(content)
        values = self._arrays.take_each(content["outcomes"], count, (None, math.prod(shape)))
        chances = self._arrays.take_each(content["probabilities"], count, (len(values[0]),))
        sums = np.sum(list({id(one): one for one in chances}.values()), axis=1)
        require((np.abs(sums - 1) < PROBABILITY_SUM).all(), "probabilities that sum to 1")
        number = content["distribution"]
        source = None if number is None else self._distributions[number]
        sampler = None if source is None else Sampler(name, shape, axes, source)
        firsts, which = distinct(zip(map(id, values), map(id, chances), strict=True))
        is_sampled = bool(content["is_sampled"])
        randoms = [Random(*layout, values[at], chances[at], is_sampled, sampler) for at in firsts]
        return [randoms[number] for number in which]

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
    if description["family"] == GAUSSIAN_NOISE:
        covariance = arrays.take(description["covariance"], float, (None, None))
        is_square = covariance.shape[0] == covariance.shape[1]
        require(is_square and np.isfinite(covariance).all(), "a covariance for its noise")
        return GaussianNoise(covariance, bool(description["is_lognormal"]))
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
