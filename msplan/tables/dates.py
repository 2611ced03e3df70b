"""Columns of months and dates, in the spellings that spreadsheets use."""

import datetime
import re
import unicodedata

import numpy as np

from msplan.arrays import Ints
from msplan.errors import InputError
from msplan.tables.spelling import MONTH_OF, key, month_number
from msplan.tables.table import CellTable

_TIME_OF_DAY = re.compile(r"[T ]\s*(\d{1,2}):\d\d(.*)$")
_MONTH_AND_SHORT_YEAR = re.compile(r"([^\W\d_]+)\.?[-/ ']+(\d\d)")
_LAST_SHORT_YEAR = 68  # As in POSIX: 68 is 2068, and 69 is 1969.
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)


def read_months(table: CellTable, column: int) -> Ints:
    cells = table.texts(column)
    months = [month_number(cell) for cell in cells]
    if None in months:
        entry = months.index(None)
        raise InputError(
            f"{table.where(entry, column)}: {cells[entry]!r:.60} is not a month. "
            "Write 1 to 12, or the month's name."
        )
    return np.array(months)


def holds_dates(table: CellTable, column: int) -> bool:
    """A day number such as 45000 is a date only in a column that is called so."""
    texts = table.texts(column, allow_gaps=True)
    cells = [cell for cell in _with_centuries(texts)[:50] if len(cell) != 5]
    dated = sum(_date(cell, True) is not None or _date(cell, False) is not None for cell in cells)
    return 2 * dated > len(cells)


def read_dates(table: CellTable, column: int) -> list[datetime.date]:
    cells = _with_centuries(table.texts(column))
    day_first, month_first = ([_date(cell, order) for cell in cells] for order in (True, False))
    best = min(day_first, month_first, key=lambda dates: dates.count(None))
    if None in best:
        entry = best.index(None)
        raise InputError(
            f"{table.where(entry, column)}: {cells[entry]!r:.60} is not a date like the others, "
            "with a four-digit year. Write it as 2024-01-31 or 2024-01."
        )
    readings = [
        [date for date in dates if date] for dates in (day_first, month_first) if None not in dates
    ]
    if readings[0] == readings[-1]:
        return readings[0]
    # The first of each month for years on end, or else the first days of each January.
    monthly = [dates for dates in readings if len({date.day for date in dates}) == 1]
    if len(monthly) == 1 and len({date.year for date in monthly[0]}) > 1:
        return monthly[0]
    entry = next(i for i, date in enumerate(day_first) if date != month_first[i])
    raise InputError(
        f"{table.where(entry, column)}: {cells[entry]!r} may mean {day_first[entry]} or "
        f"{month_first[entry]}. Write dates as 2024-01-31."
    )


def read_hours(table: CellTable, column: int) -> Ints:
    """The hour that follows each date, or 0."""
    hours = []
    for cell in table.texts(column):
        time = _TIME_OF_DAY.search(cell)
        hour, rest = (int(time[1]), time[2].lower()) if time else (0, "")
        hours.append(hour % 12 + 12 * ("pm" in rest) if "am" in rest or "pm" in rest else hour)
    return np.array(hours)


def join_dates(table: CellTable, year: int, month: int, day: int) -> list[datetime.date]:
    parts = table.whole_numbers(year), read_months(table, month), table.whole_numbers(day)
    joined = []
    for entry, numbers in enumerate(zip(*parts, strict=True)):
        try:
            joined.append(datetime.date(*numbers))
        except ValueError as error:
            raise InputError(f"{table.where(entry)}: this is no date ({error}).") from None
    return joined


def _with_centuries(cells: list[str]) -> list[str]:
    """`Jan-24`, as spreadsheets save a month, becomes `2024-01` where the rows mostly step by one
    month. Otherwise the number may be a day, and the cells stay as they are."""
    months, short = [], []
    for cell in cells:
        found = _MONTH_AND_SHORT_YEAR.fullmatch(cell)
        if found is None or key(found[1]) not in MONTH_OF:
            return cells
        months.append(MONTH_OF[key(found[1])])
        short.append(int(found[2]))
    # The record ends where the longest run of unused years begins.
    used = np.unique(short)
    last = used[np.diff(used, append=used[0] + 100).argmax()]
    years = last + (2000 if last <= _LAST_SHORT_YEAR else 1900) - (last - np.array(short)) % 100
    steps = np.abs(np.diff(12 * years + months))
    if 2 * (steps == 1).sum() <= (steps > 0).sum():
        return cells
    return [f"{year}-{month:02}" for year, month in zip(years, months, strict=True)]


def _date(cell: str, day_first: bool) -> datetime.date | None:
    spelt = _TIME_OF_DAY.sub("", unicodedata.normalize("NFKC", cell[:60]))
    if re.fullmatch(r"[1-9]\d{4}", spelt):
        return _SPREADSHEET_EPOCH + datetime.timedelta(days=int(spelt))
    if packed := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", spelt):
        spelt = "-".join(filter(None, packed.groups()))
    parts = re.findall(r"\d+", spelt)
    words = [key(word) for word in re.findall(r"[^\W\d_]+", spelt)]
    years = [part for part in parts if len(part) == 4]
    if len(years) != 1:
        return None
    year, rest = int(years[0]), [int(part) for part in parts if len(part) != 4]
    named = [MONTH_OF[word] for word in words if word in MONTH_OF]
    try:
        if words == ["w"]:
            return datetime.date.fromisocalendar(year, rest[0], 1)
        if words == ["q"]:
            rest = [3 * rest[0] - 2]
        elif named:
            rest = [named[-1], *rest]
        elif words not in ([], ["m"], ["年", "月"], ["年", "月", "日"]):
            return None
        elif parts[0] != years[0] and (day_first or "." in spelt):
            rest.reverse()
        month, day = rest if len(rest) == 2 else (*rest, 1)
        return datetime.date(year, month, day)
    except (ValueError, IndexError, OverflowError):
        return None
