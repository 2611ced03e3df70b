"""The uncertainty as a picture: a tree or lattice of nodes, or each stage's outcomes."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from msplan.arrays import Floats
from msplan.model.definition import ModelDefinition, StageDefinition
from msplan.report import drawing
from msplan.report.dates import dated
from msplan.report.drawing import BLUE, MUTED, ORANGE, Chart, Panel, dots, line
from msplan.report.study import Study

_MOST_NODES, _MOST_ARCS, _MOST_OUTCOMES, _MOST_JOINED = 2500, 2500, 40, 150


@dataclass(frozen=True)
class Picture:
    """Each row of `arcs` is a parent, a child and the chance of going that way."""

    stages: Floats
    heights: Floats
    chances: Floats
    labels: list[str]
    arcs: Floats
    axis: str | None
    title: str
    reading: str


def charts(study: Study) -> Iterator[Chart]:
    definition = study.definition
    times = [definition.graph.nodes[node].t for node in definition.reachable]
    is_chain = len(set(times)) == len(times)
    picture = _of_outcomes(definition, study.roles.internal) if is_chain else _of_nodes(definition)
    if picture is None:
        return
    caption, arcs = picture.reading, picture.arcs
    if len(arcs) > _MOST_ARCS:
        caption += f" (the {_MOST_ARCS:,} likeliest of {len(arcs):,} links)"
        arcs = arcs[np.argsort(-arcs[:, 2], kind="stable")[:_MOST_ARCS]]
    if picture.stages.max() < max(times):
        caption += f", up to stage {picture.stages.max():.0f} of {max(times):,}"
    if definition.graph.is_cyclic:
        caption += "; the stages repeat for ever"
    if not study.is_plan and study.comparison is not None and not len(study.comparison.levels):
        caption += f", in the model of {next(iter(study.policies))}"
    y_axis = drawing.titled(picture.axis) if picture.axis else {"visible": False}
    panel = Panel(_traces(picture, arcs), x=drawing.counting("Stage", picture.stages), y=y_axis)
    drawn = drawing.figure([dated(panel, definition)], height=280)
    yield Chart("scenarios", picture.title, f"{caption}.", drawn)


def _traces(picture: Picture, arcs: Floats) -> list[drawing.Trace]:
    ends, traces = arcs[:, :2].astype(int), []
    is_back = picture.stages[ends[:, 1]] <= picture.stages[ends[:, 0]]
    weight = np.ceil(3 * np.sqrt(arcs[:, 2] / arcs[:, 2].max(initial=1e-300))).clip(1, 3)
    faint = float(np.clip(12 / max(len(arcs), 1) ** 0.5, 0.3, 0.7))
    # An arc that leads back is drawn to a repeat of its node, one stage on.
    x, y = picture.stages[ends], picture.heights[ends]
    x[is_back, 1] = x[is_back, 0] + 1
    for chosen, width in ((weight == w, w / 2) for w in (1, 2, 3)):
        if chosen.any():
            lines = drawing.pieces(x[chosen]), drawing.pieces(y[chosen])
            traces.append(
                line(*lines, "", drawing.tint(MUTED, faint), width=width, hoverinfo="skip")
            )
    if is_back.any():
        repeats = np.unique(np.column_stack([x[is_back, 1], y[is_back, 1]]), axis=0)
        traces.append(dots(repeats[:, 0], repeats[:, 1], "An earlier node again", ORANGE, size=6))
    largest = 16 if len(picture.stages) < 200 else 11
    sizes = drawing.numbers(3 + (largest - 3) * np.sqrt(picture.chances), 2)
    hints = [
        f"{drawing.literal(label, 60)}<br>chance {chance:.3g}"
        for label, chance in zip(picture.labels, picture.chances, strict=True)
    ]
    hover = {"hovertext": hints, "hoverinfo": "y+text" if picture.axis else "text"}
    shade = drawing.tint(BLUE, 0.8)
    return [*traces, dots(picture.stages, picture.heights, "", shade, size=sizes, **hover)]


def _of_nodes(definition: ModelDefinition) -> Picture:
    graph, nodes = definition.graph, definition.reachable
    if len(nodes) > _MOST_NODES:
        cut = max(graph.nodes[nodes[_MOST_NODES]].t, 1)
        nodes = [node for node in nodes if graph.nodes[node].t < cut][:_MOST_NODES]
    place = {node: at for at, node in enumerate(nodes)}
    chances, arcs = np.zeros(len(nodes)), []
    for node, chance in graph.root:
        if node in place:
            chances[place[node]] = chance
    for at, node in enumerate(nodes):
        for child, chance in graph.nodes[node].children:
            if child in place:
                arcs.append((at, place[child], chances[at] * chance))
                chances[place[child]] += chances[at] * chance * (child > node)
    is_tree = len({child for _, child, _ in arcs}) == len(arcs) and not graph.is_cyclic
    axis, heights = _by_data(definition, nodes)
    if heights is None and is_tree:
        heights = _tree_heights(len(nodes), arcs)
    elif heights is None:
        heights = -np.array([graph.nodes[node].regime for node in nodes], float)
    return Picture(
        np.array([graph.nodes[node].t for node in nodes], float),
        heights,
        chances,
        [definition.stages[node].title for node in nodes],
        np.array(arcs).reshape(-1, 3),
        axis,
        "Scenario tree" if is_tree else "Scenario lattice",
        "Each dot is a situation that the plan prepares for and each line a way into it, drawn "
        "heavier where it is likelier",
    )


def _by_data(definition: ModelDefinition, nodes: list[int]) -> tuple[str | None, Floats | None]:
    graph = definition.graph
    if not graph.series or any(graph.nodes[node].data is None for node in nodes):
        return None, None
    return graph.series[0], np.array([graph.numbers(node)[0] for node in nodes])


def _tree_heights(count: int, arcs: list[tuple[int, int, float]]) -> Floats:
    """Each node sits amid its leaves."""
    leaves, top = np.zeros(count), np.zeros(count)
    for parent, child, _ in reversed(arcs):
        leaves[parent] += leaves[child] or 1
    leaves = leaves.clip(1)
    roots = np.setdiff1d(np.arange(count), [child for _, child, _ in arcs])
    top[roots], used = np.cumsum(leaves[roots]) - leaves[roots], np.zeros(count)
    for parent, child, _ in arcs:
        top[child] = top[parent] + used[parent]
        used[parent] += leaves[child]
    return -(top + leaves / 2)


def _of_outcomes(definition: ModelDefinition, hidden: frozenset[str]) -> Picture | None:
    """With one node a stage, the outcomes are the lattice. They are placed by one random."""
    stages = [definition.stages[node] for node in definition.reachable]
    varying = (r for stage in stages for r in stage.randoms if len(r.values) > 1)
    random = next((r for r in varying if r.name not in hidden), None)
    if random is None:
        return None
    most = max(len(stage.probabilities) for stage in stages)
    stages = stages[: _MOST_NODES // min(most, _MOST_OUTCOMES)]
    columns = [_column(stage, random.name) for stage in stages]
    middle = np.nanmean(
        np.concatenate([[np.mean(random.values.sum(axis=1))], *(c[0] for c in columns)])
    )
    heights, chances = (np.concatenate(each) for each in zip(*columns, strict=True))
    times = np.repeat(np.arange(len(stages)), [len(column[0]) for column in columns])
    layers = [np.flatnonzero(times == t) for t in range(len(stages))]
    is_sparse = all(len(a) * len(b) <= _MOST_JOINED for a, b in pairwise(layers))
    arcs = [
        (parent, child, chances[parent] * chances[child])
        for parents, children in (pairwise(layers) if is_sparse else ())
        for parent in parents
        for child in children
    ]
    part = f" ({_MOST_OUTCOMES} of up to {most:,} a stage, evenly by rank)" * (
        most > _MOST_OUTCOMES
    )
    follows = ", and may follow any outcome of the stage before" * (len(stages) > 2)
    return Picture(
        times.astype(float),
        np.where(np.isnan(heights), middle, heights),
        chances,
        [stages[t].title for t in times],
        np.array(arcs).reshape(-1, 3),
        random.name + f", summed over its {random.size:,} elements" * (random.size > 1),
        "Outcomes by stage",
        f"Each dot is an outcome, larger where it is likelier{follows}{part}",
    )


def _column(stage: StageDefinition, name: str) -> tuple[Floats, Floats]:
    """Some of a stage's outcomes: the sum of this random in each, and their chances."""
    start, totals = 0, np.full(len(stage.probabilities), np.nan)
    for random in stage.randoms:
        if random.name == name:
            totals = stage.outcomes[:, start : start + random.size].sum(axis=1)
        start += random.size
    ranks = np.linspace(0, len(totals) - 1, min(len(totals), _MOST_OUTCOMES)).round().astype(int)
    kept = np.argsort(totals)[ranks]
    return totals[kept], stage.probabilities[kept]
