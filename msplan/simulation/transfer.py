"""A policy's cuts carried over to another model with the same states."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from msplan.core.cost_to_go import CostToGo
from msplan.core.saddle import SaddleCostToGo
from msplan.errors import InputError
from msplan.lowering.model import LoweredModel
from msplan.model.definition import ModelDefinition
from msplan.policy.trained import TrainedModel


def passed_names(model: LoweredModel, node: int) -> list[str]:
    """The state elements that a node passes on, in the order of its cuts' coefficients."""
    named = {
        symbol: name
        for block in model.definition.stages[node].outgoing.values()
        for symbol, name in enumerate(block.element_names(), block.first)
    }
    return [named[symbol] for symbol in model.links[node].symbols.tolist()]


def transferred_cuts(policy: TrainedModel, definition: ModelDefinition) -> dict[int, CostToGo]:
    """For each node with children, the cuts of the policy's node that stands for it."""
    model, found = LoweredModel(definition), {}
    if policy.definition.graph.hidden != definition.graph.hidden:
        raise InputError(
            f"Only the {'model' if definition.graph.hidden else 'policy'} has hidden regimes, so "
            "the policy's cuts do not fit the model. To test the policy on that model's futures, "
            "give them as a table of scenarios, and leave the model out."
        )
    own = _by_stage(definition)
    theirs = _by_stage(policy.definition, max(own))
    for t, nodes in own.items():
        parents = [node for node in nodes if model.children(node)]
        sources = [node for node in theirs.get(t, ()) if node in policy.result.costs_to_go]
        if parents and not sources:
            raise InputError(
                f"The model goes on after stage {t}, but the policy has no cuts for that. Give a "
                "model with as many stages as the policy's, or train on this one."
            )
        for node in parents:
            source = _counterpart(policy, sources, definition, node, len(parents))
            old, new = passed_names(policy.model, source), passed_names(model, node)
            if set(old) != set(new):
                name = min(set(old) ^ set(new))
                raise InputError(
                    f"After {definition.stages[node].title}, only the "
                    f"{'policy' if name in old else 'model'} passes on {name}. The cuts need the "
                    "same states, with the same names and labels."
                )
            functions = policy.result.decides_by or policy.result.costs_to_go
            found[node] = _reordered(functions[source], old, new)
    return found


def _by_stage(definition: ModelDefinition, last: int = 0) -> dict[int, list[int]]:
    """A cyclic graph goes round until stage `last`."""
    nodes, stages = definition.graph.nodes, defaultdict(list)
    for node in definition.reachable:
        stages[nodes[node].t].append(node)
    for t in range(max(stages), last):
        stages[t + 1] = sorted({child for node in stages[t] for child, _ in nodes[node].children})
    return stages


def _counterpart(
    policy: TrainedModel, sources: list[int], definition: ModelDefinition, node: int, count: int
) -> int:
    """The same regime; or, in a graph with other nodes, the one whose data is nearest."""
    old, new = policy.definition.graph, definition.graph
    place = new.nodes[node]
    if len(sources) == 1:
        return sources[0]
    same = [n for n in sources if old.nodes[n].regime == place.regime]
    if old.series is not None and old.series == new.series and place.data is not None:
        if same and np.array_equal(old.numbers(same[0]), new.numbers(node)):
            return same[0]
        return int(old.nearest(sources, new.numbers(node)[None])[0])
    if same and len(sources) == count:
        return same[0]
    raise InputError(
        f"Nothing says which of the policy's {len(sources)} nodes stands for "
        f"{definition.stages[node].title}. Give both graphs the same regimes, or the same series "
        "as their nodes' data."
    )


def _reordered(function: CostToGo, old: list[str], new: list[str]) -> CostToGo:
    if old == new:
        return function
    position = {name: at for at, name in enumerate(old)}
    order = np.array([position[name] for name in new])
    bits, rows = function.bits.copy(), function.cuts.coefficients.copy()
    if isinstance(function, SaddleCostToGo):
        raise InputError(
            "With price states or hidden regimes, the model must declare its states in the same "
            "order as the policy's did."
        )
    bits[:, 0], rows[:, : len(order)] = np.argsort(order)[bits[:, 0]], rows[:, order]
    twin = replace(function, factor=function.factor[:, order], bits=bits)
    twin.extend(rows, function.cuts.intercepts)
    return twin
