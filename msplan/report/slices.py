"""Slices of the cost-to-go along one state, with the cuts that make it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.cut_values import is_cut_off, values_at
from msplan.core.saddle import SaddleCostToGo
from msplan.policy.policy import Policy, trained
from msplan.report import drawing
from msplan.report.drawing import BLUE, MUTED, ORANGE, Chart, Panel, line
from msplan.report.study import Study
from msplan.simulation.records import Entry
from msplan.simulation.result import Simulation, records_of
from msplan.simulation.transfer import passed_names

_POINTS, _MOST_CUTS, _MOST_STAGES, _MOST_ELEMENTS, _MOST_POLICIES = 61, 14, 5, 4, 6


@dataclass(frozen=True)
class Visits:
    """The `states` that paths passed on from a node, as [element, path], and the node's cuts.

    `arrays` has the name of the state that each element belongs to.
    """

    node: int
    title: str
    function: CostToGo
    names: list[str]
    arrays: list[str]
    states: Floats
    weights: Floats
    lower: Floats
    upper: Floats
    integer: np.ndarray

    @cached_property
    def centre(self) -> Floats:
        mean = self.states @ self.weights / self.weights.sum()
        return np.where(self.integer, mean.round(), mean)

    @cached_property
    def low(self) -> Floats:
        return self.states.min(axis=1)

    @cached_property
    def high(self) -> Floats:
        return self.states.max(axis=1)

    def grid(self, element: int) -> Floats:
        ends = (self.low, self.high, self.lower, self.upper)
        lower, upper = level_range(*(end[element] for end in ends))
        points = np.linspace(lower, upper, _POINTS)
        if self.integer[element]:
            return np.unique(points.round().clip(np.ceil(lower), np.floor(upper)))
        return points


def level_range(low: float, high: float, lower: float, upper: float) -> tuple[float, float]:
    """A state's limits, unless those are far beyond where the paths go, from `low` to `high`."""
    reach = max(high - low, abs(low + high) / 4) or 1.0
    if np.isfinite(upper - lower) and (upper - lower <= 20 * reach or low == high):
        return lower, upper
    return max(lower, low - reach), min(upper, high + reach)


def charts(study: Study) -> Iterator[Chart]:
    policies = {
        n: p
        for n, p in study.policies.items()
        if n in study.traces and trained(p).result.costs_to_go
    }
    if not policies:
        return
    name, first = next(iter(policies.items()))
    places = [visits for visits in _busiest(study.traces[name]) if _is_free(study, visits).any()]
    if not places:
        return
    count = min(_MOST_ELEMENTS, *(int(_is_free(study, v).sum()) for v in places))
    start, views = (len(places) - 1) // 2, {}
    alike = {n: p for n, p in policies.items() if all(_passes(p, visits) for visits in places)}
    for visits in places:
        # The elements that move most between paths, in the model's order.
        moving = np.where(_is_free(study, visits), visits.high - visits.low, -1)
        elements = np.sort(np.argsort(-moving, kind="stable")[:count])
        if study.is_plan:
            views[visits.title] = [
                _panel(study, first, visits, e, visits.names[e]) for e in elements
            ]
        else:
            for e in elements:
                views[f"{visits.title}, {visits.names[e]}"] = _beside(study, alike, visits, e)
    if not study.is_plan:
        start *= count
    most = max(int(_is_free(study, visits).sum()) for visits in places)
    adjusted = "expected" if study.is_risk_neutral else "risk-adjusted"
    others = ", the rest held at their means" if any(len(v.names) > 1 for v in places) else ""
    follows = "" if trained(first).model.has_processes else "follows the thin cuts, and "
    part = f" (the {count} of {most:,} states that vary most)" * (count < most)
    yield Chart(
        "cost_to_go",
        f"{study.word.capitalize()}-to-go and its cuts",
        f"The bold line bounds the {adjusted} {study.word} of all later stages from "
        f"{'below' if study.minimises else 'above'} as one state varies{others}; it {follows}"
        f"is most accurate where the paths go{part}.",
        drawing.selectable(views, min(start, len(views) - 1), columns=4, height=240),
    )


def _is_free(study: Study, visits: Visits) -> np.ndarray:
    """Which elements a decision can move."""
    return (visits.upper > visits.lower) & list(map(study.roles.is_decision, visits.arrays))


def entries_by_node(trace: Simulation) -> dict[int, list[Entry]]:
    """Of the nodes that have cuts, and that a path of some probability visits."""
    records, entries = records_of(trace), defaultdict(list)
    functions, weights = records.subject.trained.result.costs_to_go, trace.probabilities
    for entry in records.entries:
        has_cuts = entry.node in functions and functions[entry.node].states
        if has_cuts and (weights is None or weights[records.read(entry, slice(0, 1))[0]].any()):
            entries[entry.node].append(entry)
    return entries


def _busiest(trace: Simulation) -> list[Visits]:
    """At a few stages, the node with cuts that most paths visit."""
    entries, graph = entries_by_node(trace), records_of(trace).definition.graph
    ranked = sorted(entries, key=lambda node: sum(entry.paths for entry in entries[node]))
    busiest = {graph.nodes[node].t: node for node in ranked}
    nodes = [busiest[t] for t in sorted(busiest)]
    picks = np.linspace(0, len(nodes) - 1, min(len(nodes), _MOST_STAGES)).round().astype(int)
    return [visits_to(trace, nodes[at], entries[nodes[at]]) for at in picks]


def _passes(policy: Policy, visits: Visits) -> bool:
    has_cuts = visits.node in trained(policy).result.costs_to_go
    return has_cuts and passed_names(trained(policy).model, visits.node) == visits.names


def visits_to(trace: Simulation, node: int, entries: list[Entry]) -> Visits:
    records = records_of(trace)
    policy, stage = records.subject.trained, records.definition.stages[node]
    symbols = policy.model.links[node].symbols
    recorded = [(symbol, b.name) for b in stage.variables for symbol in b.indices.tolist()]
    line_of = {symbol: at for at, (symbol, _) in enumerate(recorded)}
    lines = [line_of[symbol] for symbol in symbols.tolist()]
    parts = [records.read(entry, slice(0, max(lines) + 1)) for entry in entries]
    paths = np.concatenate([paths for paths, _ in parts])
    return Visits(
        node,
        stage.title[0].upper() + stage.title[1:],
        policy.result.costs_to_go[node],
        passed_names(policy.model, node),
        [recorded[at][1] for at in lines],
        np.hstack([values[lines] for _, values in parts]),
        np.ones(len(paths)) if trace.probabilities is None else trace.probabilities[paths],
        *(stage.lower[symbols], stage.upper[symbols], stage.integer[symbols]),
    )


def along(future: CostToGo, states: Floats) -> tuple[Floats, Floats]:
    """At these states, as costs: the model's value, and the cuts that shape it, one a row.

    The value is NaN where a feasibility cut rules the state out.
    """
    if isinstance(future, SaddleCostToGo):  # No one of its cuts is a line on its own.
        value = np.where(is_cut_off(future, states), np.nan, values_at(future, states))
        return value, np.empty((0, len(states)))
    points = np.array([future.lift(state) for state in states])
    rows, curved = future.cuts.coefficients, future.quadratic(states)
    demanded = future.cuts.intercepts[:, None] - rows[:, : future.lifted] @ points.T
    is_cut = rows[:, future.lifted :].any(axis=1)
    slack = 1e-7 * (1 + np.abs(future.cuts.intercepts[~is_cut, None]))
    ruled_out = (demanded[~is_cut] > slack).any(axis=0)
    cuts = demanded[is_cut] if future.parts == 1 else _mixed(future, demanded)
    value = cuts.max(axis=0, initial=future.lower_bound)
    value[ruled_out | ~np.isfinite(value)] = np.nan
    touching = np.unique(cuts.argmax(axis=0)) if len(cuts) else np.empty(0, np.int64)
    picks = np.linspace(0, len(touching) - 1, min(len(touching), _MOST_CUTS)).round().astype(int)
    return value + curved, cuts[touching[picks]] + curved


def _mixed(future: CostToGo, demanded: Floats) -> Floats:
    """Under multi-cut: at each point, the mixture of the outcomes' own cuts that is highest."""
    thetas = future.cuts.coefficients[:, future.lifted :]
    mixing, count = thetas[:, 0] > 0, demanded.shape[1]
    floor = np.full((1, count), future.lower_bound)
    mixtures = np.repeat(demanded[mixing][:, None], count, axis=1)
    for part in range(1, future.parts):
        own = np.vstack([floor, demanded[~mixing & (thetas[:, part] > 0)]])
        weights = -thetas[mixing, part]
        mixtures[weights > 0] += weights[weights > 0, None, None] * own[own.argmax(axis=0)]
    return np.unique(mixtures.reshape(-1, count), axis=0)


def _panel(
    study: Study, policy: Policy, visits: Visits, element: int, title: str, colour: str = BLUE
) -> Panel:
    grid, sign = visits.grid(element), study.definition.sign
    states = np.tile(visits.centre, (len(grid), 1))
    states[:, element] = grid
    future = trained(policy).result.costs_to_go[visits.node]
    value, cuts = (sign * part for part in along(future, states))
    # Two points are enough for a straight cut.
    ends = np.arange(len(grid)) if len(future.factor) or len(future.bits) else np.array([0, -1])
    across = np.tile(grid[ends], (len(cuts), 1))
    known = value[np.isfinite(value)]
    window = drawing.padded(known.min(), known.max(), 0.18) if len(known) else [0, 1]
    visited = [visits.low[element], visits.high[element]]
    mode = "lines+markers" if len(grid) < 12 else "lines"
    named = f"{study.word.capitalize()}-to-go" * (study.is_plan)
    traces = [
        line(
            drawing.pieces(across),
            drawing.pieces(cuts[:, ends]),
            "Cuts",
            drawing.tint(MUTED, 0.5),
            width=1,
            digits=8,
            hoverinfo="skip",
        ),
        line(grid, value, named, colour, width=2.6, digits=8, mode=mode),
        line(
            visited,
            [window[0]] * 2,
            "Where the paths go",
            drawing.tint(ORANGE if named else MUTED, 0.8),
            width=7,
            digits=12,
            mode="lines+markers",
            hoverinfo="x",
        ),
    ]
    traces[-1]["marker"]["size"] = 13 if visited[0] == visited[1] else 1
    x_axis = {"showgrid": False, "range": drawing.padded(grid[0], grid[-1], 0.02)}
    if title != visits.names[element]:
        x_axis |= drawing.titled(visits.names[element])
    return Panel(
        traces,
        title,
        x_axis,
        drawing.titled(f"{study.word.capitalize()} after {visits.title.lower()}", range=window),
    )


def _beside(study: Study, policies: dict[str, Policy], visits: Visits, element: int) -> list[Panel]:
    """The policies' cuts at the same states, on one scale."""
    panels = []
    for name, policy in list(policies.items())[:_MOST_POLICIES]:
        kind = (
            "quadratic" if len(trained(policy).result.costs_to_go[visits.node].factor) else "affine"
        )
        colour = drawing.colour_of(list(study.policies).index(name))
        panels.append(_panel(study, policy, visits, element, f"{name}: {kind} cuts", colour))
    ends = [end for panel in panels for end in panel.y["range"]]
    for panel in panels:
        panel.y["range"] = [min(ends), max(ends)]
        panel.traces[-1]["y"] = [min(ends)] * 2
    return panels
