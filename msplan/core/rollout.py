"""A policy followed along many paths at once, a stage at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.decision_rule import DecisionRule, Decisions, evaluate
from msplan.core.like_rollout import LikeRollout
from msplan.core.sample_paths import UNLISTED, Paths, by_node
from msplan.errors import InputError
from msplan.lowering.model import ROOT, LoweredModel
from msplan.model.definition import StageDefinition
from msplan.model.risk import Expectation, Measure, weigh_checked
from msplan.model.tape import Op


@dataclass(frozen=True)
class RolloutStep:
    """The `paths` that are at one node at one depth. Those with the same history share a solve:
    `rows` has each path's, and `firsts` has one path for each solve."""

    depth: int
    node: int
    paths: Ints
    rows: Ints
    firsts: Ints
    decisions: Decisions
    outgoing: Floats


def rollout(rule: DecisionRule, paths: Paths) -> Iterator[RolloutStep]:
    model = rule.model.original
    states = np.empty((paths.count, max(len(link.elements) for link in model.links.values())))
    states[:, : len(model.initial)] = model.initial
    history = np.zeros(paths.count, np.int64)
    alike, depth = LikeRollout(rule, paths), 0
    while depth < len(paths.nodes):
        if steps := [RolloutStep(*fields) for fields in alike.follow(depth, states, history)]:
            yield from steps
            depth = steps[-1].depth
        else:
            yield from _one_depth(rule, paths, depth, states, history)
        depth += 1


def _one_depth(
    rule: DecisionRule, paths: Paths, depth: int, states: Floats, history: Ints
) -> Iterator[RolloutStep]:
    """It brings each path's outgoing state, and the number of its history, up to date."""
    model, histories = rule.model.original, 0
    for node, at in by_node(paths.nodes[depth]):
        stage, which = model.definition.stages[node], paths.listed[depth, at]
        if which[0] == UNLISTED:
            chosen = rows = np.arange(len(at))
        else:
            keys = history[at] * len(stage.probabilities) + which
            _, chosen, rows = np.unique(keys, return_index=True, return_inverse=True)
            order = np.argsort(chosen)  # In the paths' order, as `LikeRollout` solves them.
            chosen, rows = chosen[order], np.argsort(order)[rows]
        firsts = at[chosen]
        parents = paths.nodes[depth - 1, firsts] if depth else None
        incoming = _incoming(model, node, states[firsts], parents)
        if which[0] == UNLISTED:
            recorded = paths.recorded.get((depth, node), {})
            outcomes = with_observed(stage, incoming, paths.values[depth, node], recorded)
            decisions = rule.decide(node, incoming, outcomes, None)
        else:
            which = which[chosen]
            decisions = rule.decide(node, incoming, stage.outcomes[which], which)
        outgoing = decisions.symbols[model.links[node].symbols].T
        states[at, : outgoing.shape[1]], history[at] = outgoing[rows], histories + rows
        histories += len(firsts)
        yield RolloutStep(depth, node, at, rows, firsts, decisions, outgoing)


def _incoming(model: LoweredModel, node: int, outgoing: Floats, parents: Ints | None) -> Floats:
    if parents is None:
        return outgoing[:, model.links[ROOT].picks[node]]
    incoming = np.empty((len(outgoing), len(model.incoming_units(node))))
    for parent, at in by_node(parents):
        incoming[at] = outgoing[np.ix_(at, model.links[parent].picks[node])]
    return incoming


def with_observed(
    stage: StageDefinition, incoming: Floats, outcomes: Floats, recorded: dict[str, Floats]
) -> Floats:
    """The outcomes, with each random behind a recorded observation worked out."""
    outcomes = outcomes.copy()
    randoms = stage.tape.symbols(Op.RANDOM)
    unknown = np.full((len(incoming), len(stage.tape.symbols(Op.VARIABLE))), np.nan)
    for observation in stage.observations:
        if observation.name not in recorded:
            continue
        random = next(block for block in stage.randoms if block.name == observation.through)
        columns, forms = np.searchsorted(randoms, random.indices), stage.rows[observation.span]

        def seen(values: Floats | float, columns: Ints = columns, forms: Floats = forms) -> Floats:
            outcomes[:, columns] = values
            return (forms @ evaluate(stage, incoming, outcomes, unknown)).T

        base, wanted = seen(0.0), recorded[observation.name]
        slope = seen(1.0) - base
        found = np.divide(wanted - base, slope, np.zeros_like(base), where=slope != 0)
        if not np.allclose(seen(found)[slope != 0], wanted[slope != 0], rtol=1e-6, atol=1e-6):
            raise InputError(
                f"{observation.line}: {observation.name!r} must be affine in {random.name!r}, "
                "element by element, and hold no decisions."
            )
    return outcomes


@dataclass(frozen=True)
class TreeNodes:
    """The nodes of the scenario tree in one step. `later` is the policy's true cost-to-go, and
    `shortfall` how far the cuts were below the children's value."""

    depth: int
    node: int
    outgoing: Floats
    later: Floats
    shortfall: Floats


def nested_value(
    model: LoweredModel, paths: Paths, steps: Iterable[RolloutStep]
) -> tuple[float, list[TreeNodes]]:
    """A policy's exact value under the model's risk measures, from a rollout along every path."""
    definition, chances = model.original.definition, paths.probabilities
    assert chances is not None
    kept = [
        (s.depth, s.node, s.paths, s.rows, s.decisions.cost, s.decisions.cost_to_go, s.outgoing)
        for s in steps
    ]
    # For each path: its true and its approximated value from the depth below, and that tree node.
    values, approximations = np.zeros((2, paths.count))
    below, numbered, found = np.zeros(paths.count, np.int64), 0, []
    for depth, node, at, rows, cost, cost_to_go, outgoing in reversed(kept):
        later = approximated = np.zeros_like(cost)
        if model.children(node):
            first, mass = _children(below[at], chances[at])
            later, approximated = (
                _risks(definition.risk_after(node), rows[first], mass, x[at[first]])
                for x in (values, approximations)
            )
            found.append(TreeNodes(depth, node, outgoing, later, approximated - cost_to_go))
        values[at] = (cost + definition.discounts[node] * later)[rows]
        approximations[at] = (cost + definition.discounts[node] * cost_to_go)[rows]
        below[at], numbered = numbered + rows, numbered + len(cost)
    first, mass = _children(below, chances)
    return float(_risks(definition.risk_after(ROOT), 0 * first, mass, values[first])[0]), found


def _children(numbers: Ints, chances: Floats) -> tuple[Ints, Floats]:
    """The first path through each tree node, and its probability, in the branches' order."""
    _, first, child = np.unique(numbers, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.bincount(child, chances)[order].astype(float)


def _risks(risk: Measure, parent: Ints, mass: Floats, values: Floats) -> Floats:
    probabilities = mass / np.bincount(parent, mass)[parent]
    if risk == Expectation():
        return np.bincount(parent, probabilities * values).astype(float)
    risks = np.empty(parent.max() + 1)
    for row, at in by_node(parent):
        weights, offset = weigh_checked(risk, probabilities[at], values[at])
        risks[row] = weights @ values[at] + offset
    return risks
