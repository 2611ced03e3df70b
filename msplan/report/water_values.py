"""A state's marginal value by stage and level, from the slopes of the cuts."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from msplan.arrays import Floats
from msplan.core.sample_paths import pick
from msplan.policy.text import some
from msplan.report import drawing
from msplan.report.dates import dated
from msplan.report.drawing import INK, Chart, Panel, Trace, line
from msplan.report.slices import Visits, along, entries_by_node, level_range, visits_to
from msplan.report.study import Study
from msplan.simulation.result import Simulation

_CELLS, _MOST_STAGES, _MOST_NODES, _MOST_ELEMENTS = 30, 84, 10, 4
_BAND = (0.05, 0.95)
_COLOURS = [[0, "#fff3c4"], [0.35, "#8fd0b5"], [0.7, "#3d9bc2"], [1, "#28559c"]]


@dataclass(frozen=True)
class StageVisits:
    """Some nodes that stand for a stage, each with the share of its paths that it stands for."""

    t: int
    nodes: list[Visits]
    shares: Floats

    def has(self, name: str) -> bool:
        return all(name in visits.names for visits in self.nodes)

    def band(self, name: str) -> Floats:
        """The levels between which nine paths in ten pass."""
        levels = np.concatenate([one.states[one.names.index(name)] for one in self.nodes])
        weights = [
            s * x.weights / x.weights.sum() for s, x in zip(self.shares, self.nodes, strict=True)
        ]
        return np.quantile(levels, _BAND, weights=np.concatenate(weights), method="inverted_cdf")


def charts(study: Study) -> Iterator[Chart | str]:
    if not study.is_plan or study.simulation is None:
        return
    stages, stride = _stages(study, study.simulation)
    names: dict[str, list[StageVisits]] = defaultdict(list)
    for stage in stages:
        first = stage.nodes[0]
        for at, name in enumerate(first.names):
            is_continuous = not first.integer[at] and first.upper[at] > first.lower[at]
            if is_continuous and study.roles.is_decision(first.arrays[at]) and stage.has(name):
                names[name].append(stage)
    shown = [name for name, own in names.items() if len(own) > 1]
    for name in shown[:_MOST_ELEMENTS]:
        if chart := _chart(study, name, names[name], stride):
            yield chart
    if len(shown) > _MOST_ELEMENTS:
        yield f"Not drawn by level, for space: {some(shown[_MOST_ELEMENTS:])}."


def _stages(study: Study, result: Simulation) -> tuple[list[StageVisits], int]:
    """Evenly spaced ones. A cyclic graph's have the paths of every lap."""
    entries, by_stage = entries_by_node(result), defaultdict(list)
    for node in sorted(entries):
        by_stage[study.definition.graph.nodes[node].t].append(node)
    stride, stages = max(-(-len(by_stage) // _MOST_STAGES), 1), []
    for t in sorted(by_stage)[::stride]:
        every = [visits_to(result, node, entries[node]) for node in by_stage[t]]
        shares = np.array([visits.weights.sum() for visits in every])
        shares = shares / shares.sum()
        if len(every) > _MOST_NODES:  # A stratified sample.
            picked = pick(shares, (np.arange(_MOST_NODES) + 0.5) / _MOST_NODES)
            shares = np.bincount(picked, minlength=len(every)) / _MOST_NODES
        kept = np.flatnonzero(shares)
        stages.append(StageVisits(t, [every[at] for at in kept], shares[kept]))
    return stages, stride


def _marginal_values(stage: StageVisits, name: str, edges: Floats) -> Floats:
    """The fall in the cost-to-go across each cell, for each unit. NaN where the state cannot be."""
    mean = np.zeros(len(edges) - 1)
    for share, visits in zip(stage.shares, stage.nodes, strict=True):
        at, states = visits.names.index(name), np.tile(visits.centre, (len(edges), 1))
        states[:, at] = levels = edges.clip(visits.lower[at], visits.upper[at])
        widths = np.where(np.diff(levels) > 0, np.diff(levels), np.nan)
        mean -= share * np.diff(along(visits.function, states)[0]) / widths
    return mean


def _chart(study: Study, name: str, stages: list[StageVisits], stride: int) -> Chart | None:
    places = [(one, one.names.index(name)) for stage in stages for one in stage.nodes]
    ends = np.array([(x.low[at], x.high[at], x.lower[at], x.upper[at]) for x, at in places])
    (low, _, lower, _), (_, high, _, upper) = ends.min(axis=0), ends.max(axis=0)
    edges = np.linspace(*level_range(low, high, lower, upper), _CELLS + 1)
    values = np.column_stack([_marginal_values(stage, name, edges) for stage in stages])
    bands = np.column_stack([stage.band(name) for stage in stages]).clip(edges[0], edges[-1])
    reliable = np.where(
        (edges[1:, None] >= bands[0]) & (edges[:-1, None] <= bands[1]), values, np.nan
    )
    if not np.nan_to_num(values).any() or np.isnan(reliable).all():
        return None
    times, definition = [stage.t for stage in stages], study.definition
    unit = definition.unit_names.get(places[0][0].arrays[places[0][1]])
    price = f"{definition.currency or study.word} per {unit or 'unit'}"
    traces = [
        _cells(times, edges, values, " (no paths here)") | {"opacity": 0.3},
        _cells(times, edges, reliable, ""),
        line(times, bands[0], "", INK, width=1.2, hoverinfo="skip"),
        line(times, bands[1], "Reliable between these lines", INK, width=1.2, hoverinfo="skip"),
    ]
    y_axis = drawing.titled(f"Level ({unit})" if unit else "Level", showgrid=False)
    panel = dated(Panel(traces, x=drawing.counting("Stage", times), y=y_axis), definition)
    # A penalty at a rare level must not take up the whole scale.
    cheap, dear = np.nanquantile(reliable, [0.01, 0.97])
    least, most = drawing.padded(cheap, dear, 0)
    bar = {"title": {"text": drawing.literal(price), "side": "right"}, "thickness": 12}
    scale = {
        "colorscale": _COLOURS,
        "cmin": least,
        "cmax": most,
        "colorbar": bar | {"outlinewidth": 0},
    }
    return Chart(
        f"values_by_level: {name}",
        f"Value of one more unit of {name}, by {'stage' if definition.calendar is None else 'date'}"
        " and level",
        _caption(study, stages, stride),
        drawing.figure([panel], height=250, coloraxis=scale),
    )


def _cells(times: list[int], edges: Floats, values: Floats, remark: str) -> Trace:
    return {
        "type": "heatmap",
        "x": times,
        "y": drawing.numbers((edges[1:] + edges[:-1]) / 2, 9),
        "z": [drawing.numbers(row, 4) for row in values],
        "name": "",
        "showlegend": False,
        "coloraxis": "coloraxis",
        "hoverongaps": False,
        "hovertemplate": f"%{{x}}, level %{{y}}: %{{z}}{remark}<extra></extra>",
    }


def _caption(study: Study, stages: list[StageVisits], stride: int) -> str:
    word = study.word if study.is_risk_neutral else f"risk-adjusted {study.word}"
    clauses = [
        f"The later {word} {'saved' if study.minimises else 'gained'} by one more unit at the end "
        "of a stage (for a reservoir, the water value)"
    ]
    if any(len(stage.nodes) > 1 for stage in stages):
        clauses.append("as a mean over the regimes")
    if any(len(stage.nodes[0].names) > 1 for stage in stages):
        clauses.append("with the other states at their means")
    if stride > 1:
        clauses.append(f"at one stage in {stride}")
    return (
        f"{', '.join(clauses)}. It is the slope of the cuts, which training refines only where "
        "paths go. Nine paths in ten lie between the lines. The pale values outside may be far "
        "off: `msplan values` gives them for every level."
    )
