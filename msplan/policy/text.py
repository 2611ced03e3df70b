"""Results in words and numbers, the same in a terminal, a notebook and the report."""

import html
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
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

# The keys of `details` are promised, so their plain names are given only here.
_DETAILS = {
    "solves": "stages solved",
    "fallbacks": "solved again",
    "recourse_solves": "second stages solved",
    "evaluation_solves": "solved to evaluate",
    "probability": "probability on the sample",
    "violation": "constraint violation",
    "kept_cuts": "old cuts that still hold",
    "guiding_cuts": "old cuts that only guide",
}


def number(value: Any, digits: int = 6) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    is_large = 10**digits - 0.5 <= abs(value) < 1e15
    return f"{value:,.0f}" if is_large else f"{value + 0:,.{digits}g}"


def amount(value: float, interval: tuple[float, float] | None = None) -> str:
    """With no more digits than the interval supports."""
    width = interval[1] - interval[0] if interval else 0.0
    if not (0 < width < math.inf and math.isfinite(value)):
        return number(float(value))
    return number(round(float(value), 1 - math.floor(math.log10(width / 2))), 10)


def span(interval: tuple[float, float]) -> str:
    return " to ".join(amount(end, interval) for end in interval)


def estimate(mean: float, interval: tuple[float, float] | None) -> str:
    """A mean with its interval, rounded as the report rounds them."""
    if interval is None or interval[0] == interval[1]:
        return number(mean)
    if not math.isfinite(interval[1] - interval[0]):
        return f"{number(mean)} (too few paths for an interval)"
    return f"{amount(mean, interval)} (95%: {span(interval)})"


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if 1e-6 <= abs(share) < 0.1 else f"{share:.0%}"


def aligned(values: np.ndarray, digits: int) -> Callable[[float], str]:
    """One number of decimals for an array: enough for `digits` of its largest element."""
    known = values[np.isfinite(values)]
    largest = np.abs(known).max(initial=0)
    if not 1e-3 <= largest < 1e15:
        return lambda value: number(float(value), digits + 1)
    most = max(digits - 1 - int(np.floor(np.log10(largest))), 0)
    places = next(n for n in range(most + 1) if (known.round(n) == known.round(most)).all())

    def write(value: float) -> str:
        is_lost = value != 0 and round(value, places) == 0
        if is_lost or np.isnan(value):
            return number(float(value), 2)
        return f"{value + 0:,.{places}f}"

    return write


def some(names: Sequence[str], most: int = 8) -> str:
    shown = list(names[:most])
    if len(names) > most:
        shown.append(f"{len(names) - most:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def details(entries: Mapping[str, Any]) -> Facts:
    def shown(value: Any) -> str:
        if isinstance(value, Mapping):
            return ", ".join(f"{key} {shown(x)}" for key, x in value.items()) or "none"
        return ", ".join(map(shown, value)) if isinstance(value, list | tuple) else number(value, 4)

    facts = []
    for key, value in entries.items():
        if key == "message" or value is None or (key == "fallbacks" and not value):
            continue
        if key == "solves" and isinstance(value, Mapping):
            value = [f"{count:,} by {solver}" for solver, count in value.items()] or 0
        facts.append((_DETAILS.get(key, key.replace("_", " ")), shown(value)))
    return facts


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
