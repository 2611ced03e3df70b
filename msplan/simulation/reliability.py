"""The reliability that simulated paths show, for each chance and buffered constraint."""

from collections import Counter

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.reliability import NUDGE, ReliabilityEstimate, assess, is_rounding, worst
from msplan.errors import warn
from msplan.model.definition import ModelDefinition, Reliability, StageDefinition
from msplan.model.tape import Op

# A node, which of its reliability constraints, some paths there, and the largest row on each.
Excess = tuple[int, int, Ints, Floats]


def largest_rows(stage: StageDefinition, block: Reliability, symbols: Floats) -> Floats:
    """For each column of the evaluated tape. A miss by rounding alone counts as zero."""
    rows = stage.rows[block.span]
    values = rows @ symbols
    excess = values.max(axis=0)
    if len(missed := np.flatnonzero(excess > 0)):
        nudged = symbols[:, missed]
        nudged[stage.tape.symbols(Op.INCOMING)] *= 1 - NUDGE
        forgiven = is_rounding(values[:, missed], rows @ stage.tape.evaluate(nudged))
        excess[missed[forgiven.all(axis=0)]] = 0.0
    return excess


def reliabilities(
    definition: ModelDefinition, excesses: list[Excess], probabilities: Floats | None
) -> dict[str, ReliabilityEstimate]:
    """Each node must meet its own constraints, so a name that nodes share gets their worst."""
    grouped: dict[str, dict[tuple[int, int], list[tuple[Ints, Floats]]]] = {}
    for node, at, paths, excess in excesses:
        block = definition.stages[node].reliabilities[at]
        by_node = grouped.setdefault(block.name or f"{block.line} {at}", {})
        by_node.setdefault((node, at), []).append((paths, excess))

    found, seen = {}, Counter[str]()
    for by_node in grouped.values():
        results = []
        for (node, at), parts in by_node.items():
            stage = definition.stages[node]
            paths, excess = map(np.concatenate, zip(*parts, strict=True))
            weights = None if probabilities is None else probabilities[paths]
            title = stage.title * (len(by_node) > 1)
            results.append(assess(stage.reliabilities[at], excess, weights, title))
        estimate = worst(results)
        seen[estimate.name] += 1  # Unnamed constraints from a loop share their line.
        repeat = seen[estimate.name]
        found[estimate.name if repeat == 1 else f"{estimate.name} ({repeat})"] = estimate
        if estimate.shortfall:
            warn(estimate.shortfall)
    return found
