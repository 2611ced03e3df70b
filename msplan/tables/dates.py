"""Months, dates and times of day, in the spellings that spreadsheets and markets use."""

import datetime
import re
import unicodedata

import numpy as np
import pandas as pd

from msplan.arrays import Ints
from msplan.errors import InputError
from msplan.tables.calendars import DAY, HOUR
from msplan.tables.spelling import MONTH_OF, key, month_number
from msplan.tables.table import CellTable

# What follows the time is a zone's abbreviation, or the end of an interval.
_DATE_AND_TIME = re.compile(
    r"(?P<date>.*?)(?:(?:^|[T ])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>[\d.]+))?"
    r" ?(?:(?P<half>[ap])\.?m\b\.? ?)?(?P<utc>Z|UTC|GMT)?"
    r"(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?![\d./-]))?.*)?$",
    re.IGNORECASE | re.ASCII,
)
_SHORTHANDS = {
    r"^((?:19|20)\d{6})T?(\d\d)(\d\d)(?:\d\d)?(Z?)$": r"\1 \2:\3\4",  # 202401312345
    r"^((?:19|20)\d{6}|[\d-]{10}(?=T))T?(\d\d)(Z?)$": r"\1 \2:00\3",  # 2024-01-31T23
    r"^(\d\d?) ?- ?\d\d?$": r"\1:00",  # 23 - 00
}
DAY_NUMBER = re.compile(r"([1-9]\d{4})(?:[.,](\d+))?")  # A spreadsheet's, with the time of day.
_MOST_OFFSETS = 4  # More are the ends of intervals, as in 00:00-01:00.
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


def split_times(cells: list[str]) -> pd.DataFrame:
    """Each cell's `date` as text, and in minutes its `clock` and `offset` from UTC, or NaN."""
    codes, texts = pd.factorize(pd.Series(cells, dtype=object).str[:80])
    texts = texts.str.replace(f"^{DAY_NUMBER.pattern}$", _with_clock, regex=True)
    for pattern, longhand in _SHORTHANDS.items():
        texts = texts.str.replace(pattern, longhand, regex=True)
    parts = texts.str.extract(_DATE_AND_TIME)
    hour, minute, second, hours, minutes = (
        pd.to_numeric(parts[name], errors="coerce")
        for name in ("hour", "minute", "second", "hours", "minutes")
    )
    hour = hour.where(parts.half.isna(), hour % 12 + 12 * parts.half.isin(["p", "P"]))
    # A spreadsheet's arithmetic turns some whole hours into 10:59:59.999.
    clock = HOUR * hour + minute + ((second > 59.5) & (second == 0).any())
    offset = (HOUR * hours + minutes.fillna(0)) * np.where(parts.sign == "-", -1, 1)
    offset = offset.mask(offset.isna() & parts.utc.notna(), 0)
    if offset.nunique() > _MOST_OFFSETS:
        offset[:] = np.nan
    dates = parts.date.where(clock.isna() | ((clock <= DAY) & (minute < HOUR)), texts)
    found = pd.DataFrame({"date": dates.str.strip(), "clock": clock, "offset": offset})
    return found.iloc[codes].reset_index(drop=True)


def _with_clock(found: re.Match[str]) -> str:
    hour, minute = divmod(round(DAY * float(f"0.{found[2] or 0}")), HOUR)
    return f"{found[1]} {hour}:{minute:02}"


def share_of_dates(table: CellTable, column: int) -> float:
    """A day number such as 45000 is a date only in a column that is called so."""
    texts = _with_centuries(table.texts(column, allow_gaps=True))[:50]
    cells = [cell for cell in split_times(texts).date if len(cell) != 5]
    return sum(bool(_date(c, True) or _date(c, False)) for c in cells) / max(1, len(cells))


def read_days(table: CellTable, column: int, spelt: list[str], hourly: bool) -> pd.DatetimeIndex:
    """The dates that `split_times` found in this column. If `hourly`, rows share their days."""
    codes, cells = pd.factorize(pd.Series(_with_centuries(spelt), dtype=object))
    day_first, month_first = (
        pd.DatetimeIndex(np.array([_date(cell, order) for cell in cells], "datetime64[s]"))
        for order in (True, False)
    )
    best = min(day_first, month_first, key=lambda days: days.isna()[codes].sum())
    if best.hasnans:
        entry = int(best.isna()[codes].argmax())
        raise InputError(
            f"{table.where(entry, column)}: {table.texts(column)[entry]!r:.60} is not a date like "
            "the others, with a four-digit year. Write it as 2024-01-31 or 2024-01."
        )
    if day_first.hasnans or month_first.hasnans or day_first.equals(month_first):
        return best[codes]
    # The first of each month for years on end, or hours in an unbroken run of days.
    likely = [
        days
        for days in (day_first, month_first)
        if (days.day.nunique() == 1 and days.year.nunique() > 1)
        or (hourly and days.nunique() == (days.max() - days.min()).days + 1)
    ]
    if len(likely) == 1:
        return likely[0][codes]
    entry = int((day_first != month_first)[codes].argmax())
    raise InputError(
        f"{table.where(entry, column)}: {spelt[entry]!r} may mean {day_first[codes[entry]].date()} "
        f"or {month_first[codes[entry]].date()}. Write dates as 2024-01-31."
    )


def join_days(table: CellTable, year: int, month: int, day: int) -> pd.DatetimeIndex:
    parts = table.whole_numbers(year), read_months(table, month), table.whole_numbers(day)
    joined = []
    for entry, numbers in enumerate(zip(*parts, strict=True)):
        try:
            joined.append(datetime.date(*numbers))
        except ValueError as error:
            raise InputError(f"{table.where(entry)}: this is no date ({error}).") from None
    return pd.DatetimeIndex(np.array(joined, "datetime64[s]"))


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
    spelt = unicodedata.normalize("NFKC", cell[:60])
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
