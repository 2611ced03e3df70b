"""A table of history as records: which series had which value at which step of time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.errors import InputError, warn
from msplan.tables import dates
from msplan.tables.calendars import Calendar, steps_in_years, steps_of_dates
from msplan.tables.spelling import key, month_number, number
from msplan.tables.table import CellTable

_YEAR = ("year", "yr", "years", "ano", "annee", "jahr", "anno", "jaar")
_MONTH = ("month", "mon", "months", "mes", "mois", "monat", "mese", "maand")
_DATE = ("date", "time", "timestamp", "datetime", "fecha", "datum", "yearmonth", "ds")
_SEASONS = {"week": 52, "quarter": 4, "season": None, "period": None}
_COUNTER = ("t", "stage", "step", "day", "hour", "time", *_SEASONS, *_MONTH)
_SERIES = ("series", "variable", "name", "region", "site", "station", "reservoir", "id")
_NO_VALUE_CODES = (-99, -99.9, -99.99, -999, -999.9, -9999, -99999)


@dataclass(frozen=True)
class RecordedSeries:
    """One series. Each value has a step of the calendar, and a row in the file."""

    name: str
    source: str
    calendar: Calendar
    steps: Ints
    values: Floats
    rows: Ints


@dataclass(frozen=True)
class _Layout:
    calendar: Calendar
    steps: Ints
    """The step of each row; -1 for a row that has no place."""
    used: list[int]
    across: dict[int, int] | None = None
    """In a wide table, what each column of values adds to its row's step."""


def read_records(table: CellTable, path: Path, wanted: list[str] | None) -> list[RecordedSeries]:
    layout = _layout(table)
    others = [
        column
        for column in range(len(table.names))
        if column not in layout.used + list(layout.across or ())
        and not _numbers_rows(table, column)
    ]
    label = _label_column(table, layout.steps, others)
    others = [column for column in others if column != label]
    labels = _one_spelling(table.texts(label)) if label is not None else [""] * len(table.rows)
    placed = [step if step >= 0 else -1 - i for i, step in enumerate(layout.steps.tolist())]
    table.check_unique(zip(labels, placed, strict=True), "time")

    if layout.across:
        blocks = {"": layout.across}
    else:
        columns = _value_columns(table, others, wanted if label is None else None)
        unnamed = len(columns) == 1 and label is not None
        blocks = {"" if unnamed else table.names[column]: {column: 0} for column in columns}
    records, rows, groups = [], np.array(table.rows), np.array(labels)
    for title, block in blocks.items():
        values = np.column_stack([_values(table, column) for column in block])
        steps = layout.steps[:, None] + np.array([*block.values()])
        for group in dict.fromkeys(labels):
            mine = (groups == group) & (layout.steps >= 0)
            records.append(
                RecordedSeries(
                    " ".join(filter(None, [group, title])) or path.stem,
                    table.source,
                    layout.calendar,
                    steps[mine].ravel(),
                    values[mine].ravel(),
                    rows[mine].repeat(len(block)),
                )
            )
    return records


def _layout(table: CellTable) -> _Layout:
    year, month = table.find(*_YEAR), table.find(*_MONTH)
    if month is None and (across := _months_across(table)):
        year = _year_column(table, across) if year is None else year
        return _Layout(Calendar(12), 12 * _years(table, year), [year], across)
    headed = {i: number(name, ".") or 0 for i, name in enumerate(table.names)}
    years = {i: 12 * int(value) for i, value in headed.items() if value in range(1000, 3000)}
    if year is None and len(years) > 1:
        month = 0 if month is None else month
        return _Layout(Calendar(12), dates.read_months(table, month) - 1, [month], years)
    if (date := _date_column(table)) is not None:
        return _by_dates(table, dates.read_dates(table, date), date)
    if year is not None and month is not None and (day := table.find("day")) is not None:
        return _by_dates(table, dates.join_dates(table, year, month, day), day)
    if year is not None:
        return _years_down(table, year, month)
    if month is not None and not table.holds_numbers(month):
        if month_number(table.texts(month)[0]) is None:
            return _by_dates(table, dates.read_dates(table, month), month)
        raise InputError(f"{table.source}, row {table.header_row}: the months need a year column.")
    counter = table.find(*_COUNTER)
    if counter is None:
        return _Layout(Calendar(1), np.arange(len(table.rows)), [])
    steps = table.whole_numbers(counter)
    return _Layout(Calendar(1), steps - min(steps.min(), 0), [counter])


def _by_dates(table: CellTable, days: list, column: int) -> _Layout:
    if (hour := table.find("hour")) is None:
        hours = dates.read_hours(table, column)
    else:
        hours = table.whole_numbers(hour)
        hours -= hours.max() == 24  # Markets count the hours from 1.
    parts = [table.find(*_YEAR), table.find(*_MONTH), *map(table.find, (*_SEASONS, "day", "hour"))]
    used = [column, *(part for part in parts if part is not None)]
    return _Layout(*steps_of_dates(table, days, hours), used)


def _years_down(table: CellTable, year: int, month: int | None) -> _Layout:
    years = _years(table, year)
    if month is not None:
        return _Layout(
            Calendar(12), 12 * years + dates.read_months(table, month) - 1, [year, month]
        )
    for name, period in _SEASONS.items():
        if (column := table.find(name)) is not None:
            seasons = table.whole_numbers(column)
            seasons -= min(1, seasons.min())
            period = period or int(seasons.max()) + 1
            for entry in np.flatnonzero(seasons >= period + (name == "week"))[:1]:
                raise InputError(f"{table.where(entry, column)}: a year has no such {name}.")
            steps = steps_in_years(table, years, seasons, period)
            return _Layout(Calendar(period), steps, [year, column])
    return _Layout(Calendar(1), years, [year])


def _months_across(table: CellTable) -> dict[int, int] | None:
    found = {i: month for i, name in enumerate(table.names) if (month := month_number(name))}
    if len(found) < 6:
        return None
    if sorted(found.values()) != list(range(1, 13)) or "13" in table.names:
        raise InputError(
            f"{table.source}, row {table.header_row}: a table with a column a month needs each "
            f"month once, but this has the months {sorted(found.values())}. For other seasons, "
            "use the columns year, period and value."
        )
    return {column: month - 1 for column, month in found.items()}


def _year_column(table: CellTable, across: dict[int, int]) -> int:
    for column in (0, len(table.names) - 1):
        if column not in across and 1000 <= (number(table.columns[column][0], ".") or 0) < 3000:
            return column
    raise InputError(f"{table.source}, row {table.header_row}: no column is named 'year'.")


def _years(table: CellTable, column: int) -> Ints:
    years = table.whole_numbers(column)
    for entry in np.flatnonzero((years < 0) | (years > 99_999))[:1]:
        raise InputError(f"{table.where(entry, column)}: {years[entry]} is not a year.")
    return years


def _date_column(table: CellTable) -> int | None:
    named = [column for name in _DATE if (column := table.find(name)) is not None]
    texts = [column for column in range(len(table.names)) if not table.holds_numbers(column)]
    timed = [column for column in [table.find(*_MONTH, "period")] if column is not None]
    candidates = named + timed + texts
    found = (column for column in candidates if dates.holds_dates(table, column))
    return next(found, table.find("date"))


def _numbers_rows(table: CellTable, column: int) -> bool:
    """A column with no name that counts the rows, as pandas and R write."""
    if table.names[column] not in (f"column {column + 1}", "Unnamed: 0", "index"):
        return False
    return table.holds_numbers(column) and bool((np.diff(table.numbers(column, True)) > 0).all())


def _label_column(table: CellTable, steps: Ints, others: list[int]) -> int | None:
    """In a long table times repeat, and one column says which series a row belongs to."""
    placed = steps[steps >= 0]
    if len(np.unique(placed)) > 0.75 * len(placed):
        return None
    if (named := table.find(*_SERIES)) in others:
        return named
    texts = [column for column in others if not table.holds_numbers(column)]
    return max(
        texts, key=lambda c: len(set(zip(table.columns[c], steps, strict=True))), default=None
    )


def _one_spelling(labels: list[str]) -> list[str]:
    first: dict[str, str] = {}
    return [first.setdefault(key(label), label) for label in labels]


def _value_columns(table: CellTable, others: list[int], wanted: list[str] | None) -> list[int]:
    if wanted is not None:
        return [column for column in map(table.find, wanted) if column in others]  # type: ignore[misc]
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
    if np.isnan(values).all():
        raise InputError(f"{table.describe_gaps(range(len(values)), column)}. It is all gaps.")
    coded = np.isin(values, _NO_VALUE_CODES)
    if coded.any() and not (values[~coded] < 0).any():
        entry = int(coded.argmax())
        raise InputError(
            f"{table.where(entry, column)}: {values[entry]:g} looks like a code for a gap, as no "
            "other value is negative. If it is one, empty those cells or write NA."
        )
    return values
