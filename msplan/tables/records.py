"""A table of history as series: which had which value at which step of time."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from msplan.arrays import Floats, Ints
from msplan.errors import InputError, warn
from msplan.tables import clocks
from msplan.tables.calendars import DAY, NO_STEP, SeasonCalendar
from msplan.tables.spelling import key
from msplan.tables.table import CellTable
from msplan.tables.timeline import Timeline, read_timeline

_SERIES = ("series", "variable", "name", "region", "site", "station", "reservoir", "id")
_CODE = re.compile(r"(?i)^(id|cod)[_ ]|(\bid|_id|nr|code|number)$")
_NO_VALUE_CODES = (-99, -99.9, -99.99, -999, -999.9, -9999, -99999)


@dataclass(frozen=True)
class RecordedSeries:
    """One series of one table. Each value has a step of the calendar, and a row in the file."""

    name: str
    source: str
    calendar: SeasonCalendar
    steps: Ints
    values: Floats
    rows: Ints
    offset: float | None


def read_records(
    table: CellTable, path: Path, wanted: list[str] | None, zone: str | None
) -> list[RecordedSeries]:
    """A step comes twice in a series only where the clocks go back."""
    timeline = read_timeline(table, zone)
    others = [
        column
        for column in range(len(table.names))
        if column not in timeline.used + list(timeline.across or ())
        and not table.counts_rows(column)
    ]
    labelling, labels = _labels(table, timeline.steps, others)
    others = [column for column in others if column not in labelling]
    _check_repeats(table, timeline, labels, zone)

    if timeline.across:
        blocks = {"": timeline.across}
    else:
        columns = _value_columns(table, others, None if labelling else wanted)
        unnamed = len(columns) == 1 and labelling
        blocks = {"" if unnamed else table.names[column]: {column: 0} for column in columns}
    records, rows = [], np.array(table.rows)
    groups = labels.groupby(labels, sort=False).indices
    for title, block in blocks.items():
        values = np.column_stack([_values(table, column) for column in block])
        steps = timeline.steps[:, None] + np.array([*block.values()])
        for group, entries in groups.items():
            mine = entries[timeline.steps[entries] != NO_STEP]
            records.append(
                RecordedSeries(
                    " ".join(filter(None, [group, title])) or path.stem,
                    table.source,
                    timeline.calendar,
                    steps[mine].ravel(),
                    values[mine].ravel(),
                    rows[mine].repeat(len(block)),
                    timeline.offset,
                )
            )
    return records


def _labels(table: CellTable, steps: Ints, others: list[int]) -> tuple[list[int], pd.Series]:
    """In a long table times repeat, and some columns say which series a row belongs to."""
    chosen: list[int] = []
    labels, placed = pd.Series([""] * len(steps)), steps != NO_STEP

    def joined(column: int) -> pd.Series:
        return (labels + " " + _one_spelling(table.texts(column, allow_gaps=True))).str.strip()

    def told_apart(names: pd.Series) -> int:
        return len(set(zip(names[placed].tolist(), steps[placed].tolist(), strict=True)))

    while (before := told_apart(labels)) <= 0.75 * placed.sum():
        named = [column for column in [table.find(*_SERIES)] if column in others]
        texts = [column for column in others if not table.holds_numbers(column)]
        codes = [column for column in others if _CODE.search(table.names[column])]
        for columns in (named, texts, codes):
            counts = {column: told_apart(joined(column)) for column in columns}
            if max(counts.values(), default=0) > before:
                chosen.append(max(counts, key=counts.__getitem__))
                break
        else:
            break
        table.texts(chosen[-1])  # Refuses a row with no name.
        labels = joined(chosen[-1])
    return chosen, labels


def _check_repeats(
    table: CellTable, timeline: Timeline, labels: pd.Series, zone: str | None
) -> None:
    calendar, steps = timeline.calendar, timeline.steps
    earlier = labels.groupby([labels, steps]).cumcount().to_numpy()
    wrong = (earlier > 0) & (steps != NO_STEP)
    if calendar.minutes < DAY and calendar.dated and (second := wrong & (earlier == 1)).any():
        wrong[second] = ~clocks.at_clock_change(calendar.starts(steps[second]), zone, repeated=True)
    if not wrong.any():
        return
    entry = int(wrong.argmax())
    first = int(((labels == labels[entry]) & (steps == steps[entry])).argmax())
    cause = f"this time is in row {table.rows[first]} already"
    if any(table.columns[c][first] != table.columns[c][entry] for c in timeline.used):
        cause = (
            f"this row and row {table.rows[first]} fall in one step, "
            f"{calendar.spell(int(steps[entry]))}, of the table's seasons ({calendar})"
        )
    raise InputError(f"{table.where(entry)}: {cause}. Merge them, or remove one.")


def _one_spelling(labels: list[str]) -> list[str]:
    first: dict[str, str] = {}
    return [first.setdefault(key(label), label) for label in labels]


def _value_columns(table: CellTable, others: list[int], wanted: list[str] | None) -> list[int]:
    if wanted is not None:
        return [column for column in map(table.find, wanted) if column in others]  # type: ignore[misc]
    others = table.filled(others)
    columns = [column for column in others if table.holds_numbers(column)]
    if not columns:
        for column in others:
            table.numbers(column, allow_gaps=True)
        raise InputError(f"{table.source}, row {table.header_row}: no column holds values.")
    for column in columns:
        table.find(table.names[column])  # Refuses a name that two columns have.
    if skipped := [table.names[column] for column in others if column not in columns]:
        warn(f"{table.source}: the columns {skipped} hold text, so they are not series.")
    return columns


def _values(table: CellTable, column: int) -> Floats:
    values = table.numbers(column, allow_gaps=True)
    coded = np.isin(values, _NO_VALUE_CODES)
    if coded.any() and not (values[~coded] < 0).any():
        entry = int(coded.argmax())
        raise InputError(
            f"{table.where(entry, column)}: {values[entry]:g} looks like a code for a gap, as no "
            "other value is negative. If it is one, empty those cells or write NA."
        )
    return values
