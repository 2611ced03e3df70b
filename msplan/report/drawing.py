"""The parts of every figure: colours, traces, panels and a selector.

Figures are plain dicts in plotly's schema, which take a small share of the time of its classes.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Trace = dict[str, Any]

INK, MUTED, RULE = "#1d2935", "#5b6875", "#e4e8ec"
COLOURS = ("#1f5f99", "#d1722b", "#23866b", "#9a4f96", "#a8861c", "#b5403f", "#4aa3c7", "#6b7280")
BLUE, ORANGE = COLOURS[:2]
FONT = '-apple-system, BlinkMacSystemFont, "Segoe UI", Roboto, Arial, sans-serif'
_DASHES = ("solid", "dash", "dot", "dashdot")
_MARKUP = {ord(character): f"&#{ord(character)};" for character in "&<>%$"}
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_ROW_GAP, _TITLE = 62, 24  # Pixels.


@dataclass(frozen=True)
class Chart:
    """`title` and `caption` are plain text."""

    name: str
    title: str
    caption: str
    figure: dict[str, Any]
    wide: bool = True


@dataclass(frozen=True)
class Panel:
    """One pair of axes. `title` is plain text; `x` and `y` are plotly's settings of an axis."""

    traces: list[Trace]
    title: str = ""
    x: dict[str, Any] = field(default_factory=dict)
    y: dict[str, Any] = field(default_factory=dict)


def literal(text: str, most: int = 40) -> str:
    """Text that plotly shows as it is: not as tags, a template or TeX."""
    if len(text) > most:
        text = f"{text[: most * 2 // 3]}…{text[-(most // 3 - 1) :]}"
    return _CONTROLS.sub(" ", text).translate(_MARKUP)


def numbers(values: Any, digits: int = 6) -> list[float | None]:
    """Short in JSON. What is not finite becomes a gap."""
    flat = np.asarray(values, float).ravel().tolist()
    return [float(f"{x:.{digits}g}") + 0.0 if math.isfinite(x) else None for x in flat]


def colour_of(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def stroke_of(number: int) -> dict[str, Any]:
    """Policies differ in dash too: lines may coincide, or be printed in grey."""
    return {"colour": colour_of(number), "dash": _DASHES[number % len(_DASHES)]}


def tint(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def line(
    x: Any,
    y: Any,
    name: str,
    colour: str = BLUE,
    *,
    width: float = 2,
    dash: str = "solid",
    digits: int = 6,
    **more: Any,
) -> Trace:
    """`name` is plain text, and goes in the legend unless it is empty."""
    return {
        "type": "scatter",
        "mode": "lines",
        "x": numbers(x, digits),
        "y": numbers(y, digits),
        "name": literal(name),
        "showlegend": bool(name),
        "line": {"color": colour, "width": width, "dash": dash},
        "marker": {"color": colour, "size": 6},
        **more,
    }


def dots(x: Any, y: Any, name: str, colour: str = BLUE, *, size: Any = 8, **more: Any) -> Trace:
    marker = {"color": colour, "size": size, "opacity": 1, "line": {"width": 0}}
    return line(x, y, name, colour, **{"mode": "markers", "marker": marker, **more})


def whiskers(middle: Any, low: Any, high: Any, *, colour: str = BLUE) -> dict[str, Any]:
    """For a trace's `error_x` or `error_y`."""
    below, above = numbers(np.subtract(middle, low)), numbers(np.subtract(high, middle))
    return {"array": above, "arrayminus": below, "color": colour, "thickness": 2, "width": 5}


def pieces(rows: Any) -> Any:
    """Many lines, one a row, as one with gaps."""
    rows = np.asarray(rows, float)
    return np.column_stack([rows, np.full(len(rows), np.nan)]).ravel()


def titled(title: str, **more: Any) -> dict[str, Any]:
    return {"title": {"text": literal(title, 70), "standoff": 8, "font": {"size": 12}}, **more}


def counting(title: str, values: Any) -> dict[str, Any]:
    """An axis of stages or iterations, with no tick between two of them."""
    whole = {"dtick": 1} if np.ptp(values) <= 8 else {}
    return titled(title, showgrid=False, **whole)


def listing(labels: Sequence[str]) -> dict[str, Any]:
    """An axis with these labels at 0, 1, 2 from the top. Plotly would read some as dates."""
    return {
        "tickvals": list(range(len(labels))),
        "ticktext": [literal(label, 32) + "  " for label in labels],
        "range": [len(labels) - 0.5, -0.5],
        "showgrid": False,
    }


def padded(low: float, high: float, share: float = 0.06) -> list[float | None]:
    margin = share * (high - low) or 0.05 * abs(high) or 1.0
    return numbers([low - margin, high + margin], 12)


def figure(
    panels: Sequence[Panel], *, columns: int = 4, height: int = 230, **layout: Any
) -> dict[str, Any]:
    """Panels in a grid, each `height` pixels tall, under one legend."""
    rows = math.ceil(len(panels) / columns)
    columns = math.ceil(len(panels) / rows)
    inner, gap = rows * height + (rows - 1) * _ROW_GAP, 0.06
    width = (1 - gap * (columns - 1)) / columns
    data, named = [], set()
    for at, panel in enumerate(panels):
        row, column = divmod(at, columns)
        left, top = column * (width + gap), 1 - row * (height + _ROW_GAP) / inner
        x, y = f"x{_suffix(at)}", f"y{_suffix(at)}"
        across = (
            _axis(y, left, left + width, showline=True, ticks="outside")
            | _powers(panel, "x")
            | panel.x
        )
        up = _axis(x, top - height / inner, top) | _powers(panel, "y") | panel.y
        if at + columns < len(panels):
            across.pop("title", None)
        if column:
            up.pop("title", None)
        layout |= {f"xaxis{_suffix(at)}": across, f"yaxis{_suffix(at)}": up}
        for trace in panel.traces:
            name = trace["name"]
            legend = {"showlegend": trace["showlegend"] and name not in named}
            data.append(trace | legend | {"xaxis": x, "yaxis": y, "legendgroup": name})
            named |= {name} if trace["showlegend"] else set()
    headings = _headings(panels, columns)
    raised = _TITLE * bool(headings) + 6
    layout = _LOOK | layout | {"annotations": headings, "height": inner + raised + 78}
    layout["margin"] = {"l": 50, "r": 14, "t": raised + 30, "b": 48}
    layout["legend"] = _LEGEND | {"y": 1 + raised / inner}
    return {"data": data, "layout": layout}


def selectable(views: Mapping[str, Sequence[Panel]], start: int = 0, **grid: Any) -> dict[str, Any]:
    """A figure with a menu of views, which have the same panels and traces but for their data."""
    drawn = [figure(panels, **grid) for panels in views.values()]
    shown = drawn[start]
    if len(drawn) == 1:
        return shown
    changing = [
        at for at, trace in enumerate(shown["data"]) if any(v["data"][at] != trace for v in drawn)
    ]
    buttons = [
        {"label": literal(label), "method": "update", "args": _changes(view, changing)}
        for label, view in zip(views, drawn, strict=True)
    ]
    place = {"x": 1, "xanchor": "right", "y": shown["layout"]["legend"]["y"], "yanchor": "bottom"}
    menu = {"buttons": buttons, "active": start, "bordercolor": "#c5ccd3", "bgcolor": "white"}
    shown["layout"] |= {"updatemenus": [menu | place], "height": shown["layout"]["height"] + 8}
    shown["layout"]["margin"]["t"] += 8
    return shown


def _changes(view: dict[str, Any], changing: list[int]) -> list:
    data = {key: [view["data"][at][key] for at in changing] for key in ("x", "y")}
    keys = ("xaxis", "yaxis", "annotations")
    return [data, {k: x for k, x in view["layout"].items() if k.startswith(keys)}, changing]


def _headings(panels: Iterable[Panel], columns: int) -> list[dict[str, Any]]:
    return [
        {
            "text": f"<b>{literal(panel.title, 104 // columns)}</b>",
            "xref": f"x{_suffix(at)} domain",
            "yref": f"y{_suffix(at)} domain",
            "x": 0,
            "y": 1,
            "xanchor": "left",
            "yanchor": "bottom",
            "yshift": 2,
            "showarrow": False,
            "font": {"color": INK},
        }
        for at, panel in enumerate(panels)
        if panel.title
    ]


def _powers(panel: Panel, axis: str) -> dict[str, str]:
    """Everyone reads 2M, but 2f is better as 2e-15."""
    if getattr(panel, axis).get("type") == "date":
        return {}
    is_small = all(abs(value or 0) < 1e-2 for trace in panel.traces for value in trace[axis])
    return {"exponentformat": "e" if is_small else "B"}


def _suffix(at: int) -> str:
    return str(at + 1) if at else ""


def _axis(anchor: str, start: float, end: float, **more: Any) -> dict[str, Any]:
    return {
        "anchor": anchor,
        "domain": [max(round(start, 4), 0), min(round(end, 4), 1)],
        "type": "linear",
        "automargin": True,
        "zeroline": False,
        "gridcolor": RULE,
        "linecolor": "#aab3bc",
        "tickcolor": "#aab3bc",
        "ticklen": 3,
        "tickfont": {"size": 11},
        "separatethousands": True,
        "hoverformat": ",.7~g",
        **more,
    }


_LOOK = {
    "font": {"family": FONT, "size": 12, "color": MUTED},
    "paper_bgcolor": "white",
    "plot_bgcolor": "white",
    "showlegend": True,
    "hovermode": "closest",
    "hoverlabel": {"namelength": -1, "bgcolor": "white", "font": {"color": INK}},
}
_LEGEND = {
    "orientation": "h",
    "x": 0,
    "xanchor": "left",
    "yanchor": "bottom",
    "traceorder": "normal",
    "itemclick": False,
    "itemdoubleclick": False,
}
