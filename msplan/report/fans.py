"""Fan charts of what a simulation recorded: states, decisions, marginal values and randoms."""

from collections.abc import Iterator

import numpy as np

from msplan.model.hidden import BELIEF
from msplan.policy import text
from msplan.policy.text import some
from msplan.report import drawing
from msplan.report.dates import dated
from msplan.report.drawing import BLUE, INK, Chart, Panel, Trace, dots, line, tint
from msplan.report.spreads import MOST_PANELS, Group, Spread, Spreads, spreads_of
from msplan.report.study import Study
from msplan.report.wording import counted
from msplan.simulation.result import in_currency

# A kind: the stem of its figures' names, the title for its scalars, and for an array.
_KINDS = {
    "state": ("states", "States at the end of each stage", "State: {}"),
    "variable": ("decisions", "Decisions", "Decision: {}"),
    "objective": ("stage_objective", "Each stage's own {word}", ""),
    "value": ("values", "Value of one more unit", "Value of one more unit: {}"),
    "dual": ("duals", "Shadow prices", "Shadow price: {}"),
    "random": ("randoms", "Random inputs", "Random input: {}"),
}
_OUTER, _INNER = "9 paths in 10", "Half of the paths"


def charts(study: Study, found: Spreads, *kinds: str) -> Iterator[Chart | str]:
    """Figures, and sentences on what they leave out."""
    for kind in kinds:
        groups = [group for group in found.groups.values() if group.kind == kind]
        yield from filter(None, (_chart(study, group, found.extent) for group in groups))
        idle = [n for g in groups if not g.spreads for n in ([g.name] if g.name else g.sizes)]
        if idle and kind != "objective":
            yield f"Zero on every path, so not drawn: {some(idle)}."
        if omitted := [group.name for group in found.omitted if group.kind == kind]:
            yield f"Left out for space: {some(omitted)}. `msplan simulate --out` writes them all."


def _chart(study: Study, group: Group, extent: str) -> Chart | None:
    spreads = {label: spread for label, spread in group.spreads.items() if spread}
    stages = {t for spread in spreads.values() for t in spread}
    is_certain = all(
        np.ptp(row) <= 1e-9 * abs(row[0]) for s in spreads.values() for row in s.values()
    )
    is_in_answer = stages == {0} and is_certain and not group.is_price and len(spreads) < 4
    is_total = group.kind == "objective" and len(study.definition.stages) <= 2
    if not stages or is_in_answer or (is_total and not study.definition.graph.is_cyclic):
        return None
    stem = _KINDS[group.kind][0]
    title = _title(study, group)
    if len(stages) == 1:
        drawn, reading = _one_stage(study, group, spreads, is_certain)
        title = f"{title.removesuffix(' at the end of each stage')}, in stage {min(stages)}"
    else:
        drawn, reading = _by_stage(study, group, spreads)
        reading += extent
    caption = f"{_meaning(study, group)}{reading}{_omissions(group)}."
    name = f"{stem}: {group.name}" if group.name else stem
    return Chart(name, title, caption[0].upper() + caption[1:], drawn)


def _is_belief(study: Study, group: Group) -> bool:
    return study.definition.graph.hidden and (group.kind, group.name) == ("random", BELIEF)


def _title(study: Study, group: Group) -> str:
    if _is_belief(study, group):
        return "Belief in each hidden regime"
    _, scalars, array = _KINDS[group.kind]
    if group.is_price:
        return array.format(group.name) if group.name else scalars
    word = study.word + in_currency(study.definition)
    return array.format(study.titled(group.name)) if group.name else scalars.format(word=word)


def _heading(study: Study, group: Group, label: str) -> str:
    """An array's unit is in its figure's title, and a scalar's here."""
    if _is_belief(study, group):
        return f"Regime {label}"
    return label if group.name or group.is_price else study.titled(label)


def _meaning(study: Study, group: Group) -> str:
    word = study.word if study.is_risk_neutral else f"risk-adjusted {study.word}"
    money = ", at that stage's prices" * bool(study.definition.discounts.min() < 1)
    if _is_belief(study, group):
        return "the plan never sees the regime, but infers its probability from the randoms; "
    if group.kind == "value":
        return (
            f"the {word} {'saved' if study.minimises else 'gained'} by one more unit of the state "
            f"that this constraint carries on (for a reservoir, the water value){money}; "
        )
    if group.kind == "dual":
        return f"the change in {word} when one is added to the constraint's right side{money}; "
    return "before any discount; " * bool(group.kind == "objective" and money)


def _omissions(group: Group) -> str:
    if len(group.spreads) < len(group.nonzero):
        return f" (the {len(group.spreads)} largest of {len(group.sizes):,} are here)"
    zeros = [f"“{label}”" for label in group.sizes if label not in group.spreads]
    return f" (always zero, so not drawn: {some(zeros, 4)})" if zeros else ""


def _by_stage(study: Study, group: Group, spreads: dict[str, Spread]) -> tuple[dict, str]:
    reading = "half of the paths lie in the dark band, and nine in ten in the light one"
    rows = np.array([row for spread in spreads.values() for row in spread.values()])
    outside = np.abs(rows[:, 5] - rows[:, 5].clip(rows[:, 0], rows[:, 4]))
    if outside.max() > max(0.02 * np.ptp(rows), 1e-9 * np.abs(rows).max()):
        reading += ", but rare large values pull the mean outside"
    is_lone = len(group.sizes) == 1 and (group.name or group.kind == "objective")
    panels = {
        label: _fan(study, "" if is_lone else _heading(study, group, label), spread)
        for label, spread in spreads.items()
    }
    if not group.is_large:
        return _grid(list(panels.values()), hovermode="x unified"), reading
    whole = f"{'Mean' if group.is_price else 'Sum'} of all {len(group.sizes):,}"
    beside = [_fan(study, whole, group.whole)] if group.whole else []
    views = {label: [*beside, panel] for label, panel in panels.items()}
    drawn = drawing.selectable(views, height=190, hovermode="x unified")
    return drawn, f"{reading}; the menu picks an element"


def _grid(panels: list[Panel], **layout: str) -> dict:
    """A long horizon gets wider panels."""
    is_long = len(panels[0].traces[0]["x"]) > 30
    height = 190 if len(panels) <= 2 else 130 if is_long else 160
    return drawing.figure(panels, columns=2 if is_long else 4, height=height, **layout)


def _band(stages: list[int], rows: np.ndarray, name: str, colour: str, ends: str) -> list[Trace]:
    low, high = ({"hovertemplate": f"{end}%: %{{y}}<extra></extra>"} for end in ends.split())
    return [
        line(stages, rows[0], "", colour, width=0) | low,
        line(stages, rows[1], name, colour, width=0, fill="tonexty", fillcolor=colour) | high,
    ]


def _fan(study: Study, title: str, spread: Spread) -> Panel:
    stages, rows = list(spread), np.array(list(spread.values())).T
    mode = "lines+markers" if len(stages) <= 4 else "lines"
    traces = [
        *_band(stages, rows[[0, 4]], _OUTER, tint(BLUE, 0.15), "5 95"),
        *_band(stages, rows[[1, 3]], _INNER, tint(BLUE, 0.28), "25 75"),
        line(stages, rows[2], "Median", mode=mode),
        line(stages, rows[5], "Mean", INK, width=1.3, dash="dot"),
    ]
    return dated(Panel(traces, title, drawing.counting("Stage", stages)), study.definition)


def _one_stage(
    study: Study, group: Group, spreads: dict[str, Spread], is_certain: bool
) -> tuple[dict, str]:
    rows = {
        _heading(study, group, label): next(iter(spreads[label].values()))
        for label in group.sizes
        if label in spreads
    }
    reading = "half of the paths lie in the dark bar, and nine in ten in the light one"
    if is_certain:
        reading = "each bar is a value that is the same on every path"
    if group.name or is_certain or len(rows) > MOST_PANELS:
        panel = _ranges("", rows, is_certain)
        return drawing.figure([panel], height=16 + 19 * len(rows)), reading
    # Scalars may be in different units, so each has its own axis.
    panels = [_ranges(label, {"": row}, is_certain) for label, row in rows.items()]
    return drawing.figure(panels, height=44), reading


def _ranges(title: str, rows: dict[str, np.ndarray], is_certain: bool) -> Panel:
    table, places = np.array(list(rows.values())), np.arange(len(rows))
    level = drawing.pieces(np.column_stack([places, places]))

    def bars(ends: np.ndarray, name: str, opacity: float) -> Trace:
        return line(drawing.pieces(ends), level, name, tint(BLUE, opacity), width=11, hoverinfo="x")

    if is_certain:
        written = {
            "mode": "markers+text",
            "text": [text.number(float(value), 5) for value in table[:, 5]],
            "textposition": [f"middle {'left' if value < 0 else 'right'}" for value in table[:, 5]],
        }
        ends = dots(table[:, 5], places, "", "rgba(0,0,0,0)", hoverinfo="skip") | written
        traces = [bars(table[:, [5, 5]] * [0, 1], "", 0.7), ends]
    else:
        traces = [
            bars(table[:, [0, 4]], _OUTER, 0.2),
            bars(table[:, [1, 3]], _INNER, 0.4),
            dots(table[:, 5], places, "Mean", INK, size=7, hoverinfo="x"),
        ]
    reach = np.append(table, [0] * is_certain)
    x_axis = {"range": drawing.padded(reach.min(), reach.max(), 0.1 if is_certain else 0.03)}
    return Panel(traces, title, x_axis, drawing.listing(list(rows)))


def compared_states(study: Study) -> Iterator[Chart | str]:
    """Each policy's states in the same panels."""
    found = {
        name: spreads_of(trace, study.roles, ("state",)) for name, trace in study.traces.items()
    }
    if len(found) < 2:
        return
    first, paths = next(iter(found.values())), next(iter(study.traces.values())).paths
    for key, group in first.groups.items():
        labels = [label for label, spread in group.spreads.items() if len(spread) > 1]
        shown: list[str | None] = [None, *labels[:3]] if len(group.whole) > 1 else [*labels[:8]]
        panels = []
        for label in shown:
            traces = []
            for at, name in enumerate(study.simulations):
                own = found[name].groups.get(key) if name in found else None
                spread = own and (own.whole if label is None else own.spreads.get(label))
                if spread:
                    stages, rows = list(spread), np.array(list(spread.values())).T
                    shade = tint(drawing.colour_of(at), 0.13)
                    traces += _band(stages, rows[[0, 4]], "", shade, "5 95")
                    traces.append(line(stages, rows[5], name, **drawing.stroke_of(at)))
            title = f"Sum of all {len(group.sizes):,}"
            title = title if label is None else _heading(study, group, label)
            panel = Panel(traces, title, drawing.counting("Stage", stages))
            panels.append(dated(panel, study.definition))
        if panels:
            stem = _KINDS["state"][0]
            count = sum(label is not None for label in shown)
            part = f" (the {count} largest of {len(group.sizes):,})" * (count < len(group.nonzero))
            yield Chart(
                f"{stem}: {group.name}" if group.name else stem,
                _title(study, group),
                f"Each line is a policy's mean over {counted(paths, 'path')}, and its band "
                f"holds nine tenths of them{part}.",
                _grid(panels),
            )
    if first.omitted:
        yield f"Left out for space: {some([group.name for group in first.omitted])}."
