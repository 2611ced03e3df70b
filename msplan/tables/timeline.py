"""Which columns of a table of history tell the time, and the step at which they put each row."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from msplan.arrays import Ints
from msplan.errors import InputError, warn
from msplan.tables import dates
from msplan.tables.calendars import NO_STEP, SeasonCalendar
from msplan.tables.spelling import month_number, number
from msplan.tables.table import CellTable
from msplan.tables.times import read_times

_YEAR = ("year", "yr", "years", "ano", "annee", "jahr", "anno", "jaar", "aar", "iso year")
_MONTH = ("month", "mon", "months", "mes", "mois", "monat", "mese", "maand")
_WEEK = ("week", "semana", "semaine", "woche", "uke", "iso week")
_DAY = ("day", "dia", "jour", "dag")
_DATE = ("date", "time", "timestamp", "datetime", "fecha", "datum", "yearmonth", "ds")
_SEASONS = {_WEEK: 52, ("quarter",): 4, ("season",): None, ("period",): None}
_PARTS = ("week", "quarter", "season", "period", "day", "hour")
_COUNTER = ("t", "stage", "step", "day", "hour", "time", *_PARTS[:4], *_MONTH)
_RECORDED_YEARS = range(1800, 2200)  # Numbers that pass for years in a column not called so.
_MONTHLY = SeasonCalendar(12)


@dataclass(frozen=True)
class Timeline:
    """The step of each row in a calendar, and the columns that were `used` to find it."""

    calendar: SeasonCalendar
    steps: Ints
    used: list[int]
    across: dict[int, int] | None = None
    """In a wide table, what each column of values adds to its row's step."""
    offset: float | None = None


def read_timeline(table: CellTable, zone: str | None) -> Timeline:
    year, month = table.find(*_YEAR), table.find(*_MONTH)
    date = _date_column(table, has_year=year is not None)
    if month is None and (year is not None or date is None) and (across := _months_across(table)):
        year = _year_column(table, across) if year is None else year
        return Timeline(_MONTHLY, 12 * _years(table, year), [year], across)
    headed = {i: number(name, ".") or 0 for i, name in enumerate(table.names)}
    years = {i: 12 * int(value) for i, value in headed.items() if value in range(1000, 3000)}
    if year is None and date is None and len(years) > 1:
        month = 0 if month is None else month
        return Timeline(_MONTHLY, dates.read_months(table, month) - 1, [month], years)
    if date is not None or (date := _day_number_column(table, year is not None)) is not None:
        return _by_dates(table, [date], zone)
    if year is None and table.is_unnamed(0) and _starts_with_years(table, 4):
        year = 0
    if year is not None and month is not None and (day := _day_column(table, month)) is not None:
        return _by_dates(table, [year, month, day], zone)
    if year is not None:
        return _years_down(table, year, month)
    if month is not None and not table.holds_numbers(month):
        if month_number(table.texts(month)[0]) is None:
            return _by_dates(table, [month], zone)
        raise InputError(f"{table.source}, row {table.header_row}: the months need a year column.")
    undated, counter = SeasonCalendar(1, dated=False), table.find(*_COUNTER)
    if counter is not None:
        steps = table.whole_numbers(counter)
        return Timeline(undated, steps - min(steps.min(), 0), [counter])
    if table.counts_rows(0) and table.numbers(0, allow_gaps=True)[0] > 1:
        warn(f"{table.where(0, 0)}: taken for row numbers. If it holds dates, name it date.")
    return Timeline(undated, np.arange(len(table.rows)), [])


def _day_column(table: CellTable, month: int) -> int | None:
    """In a table with a row a month, a series may be called what another language calls a day."""
    months = table.columns[month]
    is_monthly = all(a != b for a, b in pairwise(months))
    return table.find("day") if is_monthly and len(months) > 1 else table.find(*_DAY)


def _by_dates(table: CellTable, columns: list[int], zone: str | None) -> Timeline:
    times, used, offset = read_times(table, columns, zone)
    calendar = SeasonCalendar.of_times(times)
    parts = [table.find(*_YEAR), table.find(*_MONTH), *map(table.find, _PARTS)]
    used += [part for part in parts if part is not None]
    return Timeline(calendar, _placed(table, calendar.steps(times)), used, offset=offset)


def _placed(table: CellTable, steps: Ints) -> Ints:
    if NO_STEP in steps:
        warn(f"{table.where(int(steps.argmin()))}: week 53 is left out of every year that has one.")
    return steps


def _years_down(table: CellTable, year: int, month: int | None) -> Timeline:
    years = _years(table, year)
    if month is not None:
        return Timeline(_MONTHLY, 12 * years + dates.read_months(table, month) - 1, [year, month])
    for names, known in _SEASONS.items():
        if (column := table.find(*names)) is not None:
            seasons = table.whole_numbers(column)
            seasons -= min(1, seasons.min())
            period = known or int(seasons.max()) + 1
            if (wrong := seasons >= period + (names == _WEEK)).any():
                place = table.where(int(wrong.argmax()), column)
                raise InputError(f"{place}: a year has no such {names[0]}.")
            steps = _placed(table, np.where(seasons < period, period * years + seasons, NO_STEP))
            return Timeline(SeasonCalendar(period, dated=bool(known)), steps, [year, column])
    return Timeline(SeasonCalendar(1), years, [year])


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
    if (wrong := (years < 0) | (years > 99_999)).any():
        entry = int(wrong.argmax())
        raise InputError(f"{table.where(entry, column)}: {years[entry]} is not a year.")
    return years


def _date_column(table: CellTable, has_year: bool) -> int | None:
    named = [column for name in _DATE if (column := table.find(name)) is not None]
    texts = [column for column in range(len(table.names)) if not table.holds_numbers(column)]
    timed = [column for column in [table.find(*_MONTH, "period")] if column is not None]
    for column in named + timed + texts:
        if dates.share_of_dates(table, column) > 0.5:
            return column
    # Whatever it is called, a first column of numbers such as 202401 holds dates.
    if not has_year and _starts_with_years(table, 6, 8, 10, 12, 14):
        enough = 0.5 if table.is_unnamed(0) else 0.99
        return 0 if dates.share_of_dates(table, 0) > enough else None
    return None


def _day_number_column(table: CellTable, has_year: bool) -> int | None:
    """Only its name shows that a column holds a spreadsheet's day numbers."""
    column = table.find(*_DATE)
    if column is None or column == table.find("date"):
        return column
    found = [dates.DAY_NUMBER.fullmatch(cell) for cell in table.texts(column, allow_gaps=True)]
    is_counter = column == table.find("time") and not any(day and day[2] for day in found)
    return column if all(found) and not (has_year or is_counter) else None


def _starts_with_years(table: CellTable, *lengths: int) -> bool:
    """Whether the first column is all whole numbers of these lengths that begin with a year."""
    return all(
        cell.isdecimal() and len(cell) in lengths and int(cell[:4]) in _RECORDED_YEARS
        for cell in table.texts(0, allow_gaps=True)
    )
