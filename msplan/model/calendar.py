"""A model's calendar, currency and units. They label tables and figures, and change no number."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd

from msplan.errors import mistake
from msplan.scenarios.graph import Graph
from msplan.validation import brief


def read_calendar(given: Any, graph: Graph) -> pd.Index | None:
    """A label for each stage, or more."""
    if given is None:
        return None
    stages = graph.nodes[-1].t + 1
    example = f"such as pd.date_range('2030-01-07', periods={stages}, freq='7D')"
    if not isinstance(given, Iterable) or isinstance(given, str | set | Mapping | pd.DataFrame):
        raise mistake(
            f"calendar is a date or a name for each stage, {example}, not {brief(given)}."
        )
    labels = pd.Index(given if isinstance(given, pd.Index) else list(given), tupleize_cols=False)
    if len(labels) < stages:
        raise mistake(
            f"calendar has {len(labels):,} entries, but the model has {stages:,} stages. Give "
            f"one for each stage, {example}."
        )
    if labels.isna().any():
        raise mistake(f"calendar has nothing for stage {labels.isna().argmax()}. Fill it in.")
    is_dated = isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)
    if is_dated and (is_back := labels[1:] <= labels[:-1]).any():
        t = int(is_back.argmax()) + 1
        raise mistake(f"In calendar, {labels[t]} of stage {t} is not after {labels[t - 1]}.")
    return labels


def read_unit(given: Any, what: str, example: str) -> str | None:
    if given is not None and not (isinstance(given, str) and given.strip()):
        raise mistake(f"{what} is a text such as {example!r}, not {brief(given)}.")
    return given


def label_beyond(calendar: pd.Index, graph: Graph, t: int) -> Hashable:
    """On a cyclic graph, past the calendar's end: evenly spaced dates go on, and names repeat."""
    steps = t - len(calendar) + 1
    if isinstance(calendar, pd.PeriodIndex):
        spacings = set(calendar.asi8[1:] - calendar.asi8[:-1]) or {1}
        if len(spacings) > 1:
            return None
        return pd.Period(ordinal=calendar[-1].ordinal + steps * spacings.pop(), freq=calendar.freq)
    if calendar.inferred_type in ("datetime64", "date"):
        dates = pd.DatetimeIndex(calendar)
        with warnings.catch_warnings(action="ignore"):  # Of a new type, which serves as well.
            frequency = dates.inferred_freq
        return frequency and dates[-1] + steps * pd.tseries.frequencies.to_offset(frequency)
    last = graph.nodes[-1]
    first = min((graph.nodes[child].t for child, _ in last.children), default=0)
    return calendar[first + (t - first) % (last.t + 1 - first)]
