"""A model's calendar on a figure's axis of stages."""

import datetime
from dataclasses import replace
from typing import Any

import pandas as pd

from msplan.model.definition import ModelDefinition
from msplan.report import drawing
from msplan.report.drawing import Panel

_MOST_NAMES = 6  # On one axis.


def stage_name(definition: ModelDefinition, t: int) -> str:
    """Such as `2030-01-07`, or nothing if the model has no calendar."""
    label = definition.stage_label(t)
    if isinstance(label, datetime.datetime):
        return label.strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00")
    return "" if label is None else str(label)


def dated(panel: Panel, definition: ModelDefinition) -> Panel:
    """The panel, whose traces have stage numbers as `x`, with the calendar in their place."""
    if definition.calendar is None:
        return panel
    stages = sorted({int(t) for trace in panel.traces for t in trace["x"] if t is not None})
    moments = {t: _moment(definition.stage_label(t)) for t in stages}
    if None not in moments.values():
        traces = [trace | {"x": list(map(moments.get, trace["x"]))} for trace in panel.traces]
        return replace(
            panel, traces=traces, x={"type": "date", "showgrid": False, "hoverformat": ""}
        )
    shown = stages[:: -(-len(stages) // _MOST_NAMES)]
    names = [drawing.literal(stage_name(definition, t) or str(t), 16) for t in shown]
    return replace(panel, x={"tickvals": shown, "ticktext": names, "showgrid": False})


def _moment(label: Any) -> str | None:
    """In local time, since plotly knows no zones."""
    label = label.start_time if isinstance(label, pd.Period) else label
    return label.strftime("%Y-%m-%d %H:%M:%S") if isinstance(label, datetime.date) else None
