"""Stages on a hidden Markov chain: their belief state, and outcomes that all regimes share."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.errors import ModelError, warn
from msplan.model.definition import Random, StageDefinition
from msplan.model.draft import Draft
from msplan.scenarios import distributions
from msplan.scenarios.graph import Graph

BELIEF = "belief"
_MOST_IN_HOLES = 0.25  # Of a regime's probability.


def regimes_by_stage(graph: Graph) -> dict[int, list[int]]:
    nodes = defaultdict(list)
    for number, node in enumerate(graph.nodes):
        nodes[node.t].append(number)
    return nodes


def with_beliefs(graph: Graph, drafts: list[Draft]) -> list[Draft]:
    """Copies that pass on the belief. Where a cycle begins, zeros stand for the root."""
    shape = (1 + max(node.regime for node in graph.nodes),)
    entered = {graph.nodes[child].t for node in graph.nodes for child, _ in node.children}
    twins = [draft.copy() for draft in drafts]
    for node, draft in zip(graph.nodes, twins, strict=True):
        draft.claim(BELIEF)
        layout = draft.layout(BELIEF, shape, (None,))
        draft.add_variable(layout, *draft.read_bounds(layout, 0, 1, False, None), is_state=True)
        if node.t in entered:
            draft.add_incoming(layout, 0.0)
    return twins


def with_shared_samples(
    graph: Graph, stages: list[StageDefinition], discounts: Floats
) -> list[StageDefinition]:
    """Checks that only the randoms tell regimes apart, and gives them one sample a stage."""
    stages, telling = list(stages), list[tuple[Random, str]]()
    for nodes in regimes_by_stage(graph).values():
        for node in nodes[1:]:
            parts = [*_differences(stages[nodes[0]], stages[node])]
            if discounts[node] != discounts[nodes[0]]:
                parts.append("discount")
            if parts:
                raise ModelError(
                    f"The regime is hidden, but {stages[nodes[0]].title} and {stages[node].title} "
                    f"differ in their {parts[0]}, which would give it away. Only the outcomes and "
                    "probabilities of randoms may differ: put what depends on the regime in "
                    "stage.random."
                )
        for node, stage in zip(nodes, _pooled([stages[n] for n in nodes]), strict=True):
            stages[node] = stage
        for randoms in zip(*(stages[n].randoms for n in nodes), strict=True):
            if how := _how_it_tells(randoms):
                telling.append((randoms[0], how))
    if telling:
        random, how = telling[0]
        warn(
            f"{random.line}: {how} If these are samples, give each regime's scipy distribution "
            "and samples= instead; or list the same outcomes for all regimes, with other "
            "probabilities."
        )
    return stages


def _how_it_tells(randoms: tuple[Random, ...]) -> str | None:
    name = repr(randoms[0].name)
    if _share_no_outcome(randoms):
        return (
            f"The hidden regimes share no outcome of {name}, so seeing it tells the regime for "
            "certain."
        )
    if randoms[0].size > 1 or randoms[0].is_sampled:
        return None
    for one, other in permutations(randoms, 2):
        own, listed = one.values.ravel(), other.values.ravel()[other.probabilities > 0]
        in_holes = (listed.min() < own) & (own < listed.max()) & ~np.isin(own, other.values)
        if one.probabilities[in_holes].sum() > _MOST_IN_HOLES:
            return (
                f"Many outcomes of {name}, such as {own[in_holes][0]:g}, lie between those of "
                "another hidden regime but are not among them, so seeing one rules that regime out."
            )
    return None


def _share_no_outcome(randoms: tuple[Random, ...]) -> bool:
    seen = [{row.tobytes() for row in r.values[r.probabilities > 0] + 0.0} for r in randoms]
    return len(seen) > 1 and sum(map(len, seen)) == len(set().union(*seen))


def _differences(one: StageDefinition, other: StageDefinition) -> Iterator[str]:
    def layout(stage: StageDefinition) -> list[tuple]:
        blocks = (*stage.variables, *stage.incoming, *stage.randoms)
        kinds = [random.is_sampled for random in stage.randoms]
        return [(b.name, b.shape, b.axes, b.first) for b in blocks] + [(*kinds,)]

    def differ(first: Any, second: Any) -> bool:
        return first.shape != second.shape or (first != second).sum() > 0

    if layout(one) != layout(other) or differ(one.tape.ops, other.tape.ops):
        yield "variables, randoms or terms"
    if any(differ(getattr(one, x), getattr(other, x)) for x in ("lower", "upper", "integer")):
        yield "bounds"
    if differ(one.cost, other.cost):
        yield "objective"
    senses = ([block.sense for block in stage.constraints] for stage in (one, other))
    if differ(one.rows, other.rows) or next(senses) != next(senses):
        yield "constraints"
    if any(differ(getattr(one.tape, x), getattr(other.tape, x)) for x in ("arguments", "exponent")):
        yield "products or nonlinear terms"
    starts = zip(one.incoming, other.incoming, strict=False)
    if not all(np.array_equal(a.initial, b.initial) for a, b in starts):  # type: ignore[arg-type]
        yield "initial state"


def _pooled(stages: list[StageDefinition]) -> list[StageDefinition]:
    """Samples of their own would tell the regimes apart for certain. So each regime gives every
    so-manyth row of one sample, and weighs all its rows by importance."""
    sampled = [[random for random in stage.randoms if random.is_sampled] for stage in stages]
    if len(stages) == 1 or not sampled[0]:
        return stages
    count = min(len(own[0].values) for own in sampled)
    rows, source = np.arange(count), np.arange(count) % len(stages)
    values, logarithms = {}, np.zeros((count, len(stages)))
    for randoms in zip(*sampled, strict=True):
        name = randoms[0].name
        values[name] = np.array([random.values[:count] for random in randoms])[source, rows]
        if (own := log_densities(randoms, values[name])) is not None:
            logarithms += own
        elif len({id(random.sampler and random.sampler.source) for random in randoms}) > 1:
            raise ModelError(
                f"{randoms[0].line}: Bayes' rule needs the density of {name!r} in each hidden "
                "regime, and a draw function has none. Give a scipy distribution, list the "
                "outcomes, or use one function for all regimes."
            )
    densities = np.exp(logarithms - logarithms.max(axis=1, keepdims=True))
    weights = densities / (densities @ np.bincount(source, minlength=len(stages)))[:, None]
    if not weights.sum(axis=0).all():
        raise ModelError(f"{sampled[0][0].line}: Give samples= at least one for each regime.")
    return [
        replace(
            stage,
            randoms=tuple(
                replace(r, values=values[r.name], probabilities=own / own.sum())
                if r.is_sampled
                else r
                for r in stage.randoms
            ),
        )
        for stage, own in zip(stages, weights.T, strict=True)
    ]


def log_densities(randoms: Sequence[Random], values: Floats) -> Floats | None:
    """[outcome, regime] of one sampled random, or None if some regime has no density for it."""
    columns = []
    for random in randoms:
        shaped = values.reshape(len(values), *random.shape)
        source = None if random.sampler is None else random.sampler.source
        if (found := distributions.log_density(source, shaped)) is None:
            return None
        columns.append(found)
    return np.column_stack(columns)
