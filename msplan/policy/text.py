"""Results in words and numbers, the same in a terminal, a notebook and the report."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

Facts = list[tuple[str, str]]

STATUS = {
    "optimal": "optimal: the policy's value meets the bound",
    "gap": "the gap is within its target",
    "stalled": "the bound has stopped rising",
    "local": "a local solution: the model is not known to be convex",
    "infeasible": "no feasible point was found",
    "iterations": "the iteration limit was reached",
    "time_limit": "the time limit was reached",
    "interrupted": "interrupted",
    "running": "a checkpoint of a run that did not finish",
}


def number(value: Any, digits: int = 9) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e15 else f"{value + 0:,.{digits}g}"


def estimate(mean: float, interval: tuple[float, float] | None) -> str:
    """With no more digits than the interval supports."""
    if interval is None or interval[0] == interval[1]:
        return number(mean)
    width = interval[1] - interval[0]
    if not math.isfinite(width):
        return f"{number(mean)} (too few paths for an interval)"
    largest = max(map(abs, interval))
    digits = min(max(3 + math.floor(math.log10(largest / width)), 3), 10)
    low, high = (number(float(end), digits) for end in interval)
    return f"{number(mean, digits)} (95%: {low} to {high})"


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if 1e-6 <= abs(share) < 0.1 else f"{share:.0%}"


def values(array: np.ndarray, labels: list[str], most: int = 6) -> str:
    """One variable's elements on one line."""
    shown = [number(float(value), 6) for value in array.ravel()[:most]]
    if array.ndim:
        shown = [f"[{label}] {text}" for label, text in zip(labels, shown, strict=False)]
    return "  ".join(shown) + f"  and {array.size - most:,} more" * (array.size > most)


def details(entries: Mapping[str, Any]) -> Facts:
    def shown(value: Any) -> str:
        if isinstance(value, Mapping):
            return ", ".join(f"{key} {shown(x)}" for key, x in value.items()) or "none"
        return ", ".join(map(shown, value)) if isinstance(value, list | tuple) else number(value, 4)

    return [(key.replace("_", " "), shown(x)) for key, x in entries.items() if key != "message"]


def plain(title: str, facts: Facts, notes: Iterable[str] = ()) -> str:
    width = max((len(name) for name, _ in facts), default=0)
    return "\n".join([title, *(f"  {name:<{width}}  {text}" for name, text in facts), *notes])


def columns(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """The first `left` columns are words, and the rest numbers. No cell is ever cut short."""
    table = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    sides = "<" * left + ">" * (len(widths) - left)
    line = "".join(f"  {{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
    return "\n".join(line.format(*row).rstrip() for row in table)


def markup_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in cells) + "</tr>"

    body = row("th", header) + "".join(row("td", cells) for cells in rows)
    return f"<p><b>{html.escape(title)}</b></p><table>{body}</table>"


def markup(title: str, facts: Facts, notes: Iterable[str] = ()) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    rows = "".join(
        f"<tr>{cell('th', html.escape(name))}{cell('td', html.escape(text))}</tr>"
        for name, text in facts
    )
    paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return f"<p><b>{html.escape(title)}</b></p><table>{rows}</table>{paragraphs}"


class Caution(str):
    """A note that a reader must not miss."""


class Summarised:
    """Prints as its `_summary`, in a terminal and in a notebook."""

    def _summary(self) -> tuple[str, Facts, list[str]]:
        """A title, named facts, and sentences."""
        return type(self).__name__, [], []

    def __repr__(self) -> str:
        return plain(*self._summary())

    def _repr_html_(self) -> str:
        return markup(*self._summary())


def summary_of(shown: Summarised) -> tuple[str, Facts, list[str]]:
    return shown._summary()
