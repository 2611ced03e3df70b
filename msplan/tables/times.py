"""The time of each row of a dated table: a day, and a time or a numbered period within it."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msplan.arrays import Ints
from msplan.errors import InputError, warn
from msplan.tables import clocks, dates
from msplan.tables.calendars import DAY, HOUR, duration
from msplan.tables.table import CellTable

_HOUR = (
    *("hour", "hours", "hr", "he", "hour ending", "hour beginning", "delivery hour", "opr hr"),
    *("hora", "heure", "stunde", "ora", "uur", "time"),
)
_PERIOD = (
    *("period", "interval", "period id", "periodo", "settlement period", "trading period"),
    *("trading interval", "delivery interval"),
)
_MARKET_PERIODS = (24, 48, 96, 288)
_ENDING = re.compile(r"(?i)(?<![a-z])end(?![a-z])|ending|end_?(time|date)|^settlementdate$|^he$")
_IN_UTC = re.compile(r"(?i)(utc|gmt)(?! ?[+/-])")


class RowTimes(NamedTuple):
    """When each row begins on the wall clock, and the columns that say so."""

    times: pd.DatetimeIndex
    used: list[int]
    offset: float | None
    """The least offset from UTC in minutes, if the table gives one."""


def read_times(table: CellTable, columns: list[int], zone: str | None) -> RowTimes:
    """`columns` holds the dates, or the years, months and days."""
    date = timed = columns[-1]
    stamps = dates.split_times(table.texts(date))
    if len(columns) > 1:
        days = dates.join_days(table, *columns)
        stamps["date"] = days
    numbered = [] if _varies(stamps.date, stamps.clock) else _numbered(table, stamps.date, columns)
    if not numbered and (column := _clock_column(table, stamps, columns)) is not None:
        timed, found = column, dates.split_times(table.texts(column))
        if found.date.all():  # The column has its own dates.
            return read_times(table, [timed], zone)._replace(used=[*columns, timed])
        stamps = found.assign(date=stamps.date)
    within_day = bool(numbered) or _varies(stamps.date, stamps.clock)
    if len(columns) == 1:
        days = dates.read_days(table, date, stamps.date.tolist(), within_day)

    if numbered:
        timed, minutes = numbered[0], _numbered_minutes(table, days, numbered, zone)
    else:
        minutes = stamps.clock.fillna(0).to_numpy(np.int64)
        ends = within_day and (_ENDING.search(table.names[timed]) or minutes.max() == DAY)
        if ends:
            warn(f"{table.where(0, timed)}: each time is taken for the end of its step.")
        minutes = minutes - (1 if ends else minutes == DAY)
    times, offsets = days + duration(minutes), stamps.offset
    used = [*columns, timed, *numbered]
    if numbered and (minute := table.find("minute")) is not None:
        used.append(minute)
    if within_day and any(_IN_UTC.search(table.names[column]) for column in used):
        offsets = offsets.fillna(0)
    if zone is not None:
        converted = clocks.from_utc(times - duration(offsets.fillna(0)), zone)
        return RowTimes(converted.where(offsets.notna(), times), used, None)
    if within_day and offsets.max() - offsets.min() > HOUR:
        raise InputError(
            f"{table.where(offsets.idxmax(), timed)}: this offset from UTC is more than an hour "
            f"from that in row {table.rows[offsets.idxmin()]}. Name one clock for all (timezone=)."
        )
    return RowTimes(times, used, offsets.min() if offsets.notna().any() else None)


def _distinct(*columns: Any) -> int:
    return len(pd.DataFrame(dict(enumerate(columns))).drop_duplicates())


def _varies(days: pd.Series, values: Any) -> bool:
    return _distinct(days, values) > days.nunique()


def _is_daily(table: CellTable, days: pd.Series) -> bool:
    """Whether a day has one row, or one for each name in some column."""
    return days.is_unique or any(
        _distinct(days, cells) == len(days)
        for column, cells in enumerate(table.columns)
        if str(cells[0])[:1].isalpha() and not table.holds_numbers(column)
    )


def _clock_column(table: CellTable, stamps: pd.DataFrame, taken: list[int]) -> int | None:
    """For dates with no time of their own, the first other column with times of day."""
    if _varies(stamps.date, stamps.clock) or _is_daily(table, stamps.date):
        return None
    for column in range(len(table.names)):
        if column in taken or table.holds_numbers(column):
            continue
        if _varies(stamps.date, dates.split_times(table.texts(column, allow_gaps=True)).clock):
            return column
    return None


def _numbered(table: CellTable, days: pd.Series, taken: list[int]) -> list[int]:
    """The column that numbers the parts of a day, and then any that divides its hours."""
    cells, minute = table.columns, table.find("minute")
    found = [
        column
        for column in (table.find(*_HOUR), table.find(*_PERIOD))
        if column is not None and column not in taken and table.holds_numbers(column)
        if _varies(days, cells[column])
    ]
    if not found or (table.find("hour") not in found and _is_daily(table, days)):
        return []
    first = max(found, key=lambda column: len(set(cells[column])))
    parts, others = _distinct(days, cells[first]), found if minute is None else [minute]
    return [first, *(c for c in others if _distinct(days, cells[first], cells[c]) > parts)]


def _numbered_minutes(
    table: CellTable, days: pd.DatetimeIndex, columns: list[int], zone: str | None
) -> Ints:
    """When each numbered hour or period begins, in minutes from midnight."""
    column, numbers = columns[0], table.whole_numbers(columns[0])
    # Markets count from 1, and clocks from 0.
    if numbers.min() > 0 and (column != table.find("hour") or numbers.max() >= 24):
        numbers -= 1
    ends = pd.Series(numbers + 1).groupby(days).transform("max").to_numpy()
    usual = max(1, int(pd.Series(ends).groupby(days).first().mode().max()))
    count = next((n for n in _MARKET_PERIODS if abs(usual - n) <= n // 24), usual)
    if column == table.find(*_HOUR) and count < 24:
        count = 24
    minutes = clocks.on_the_clock(days, numbers * DAY // count, ends * DAY // count, zone)
    if (wrong := (minutes < 0) | (minutes >= DAY)).any() or DAY % count:
        entry = int(wrong.argmax() if wrong.any() else numbers.argmax())
        raise InputError(
            f"{table.where(entry, column)}: {table.texts(column)[entry]} does not fit a day of "
            f"{count} equal periods. If the clocks change that day, name the zone (timezone=)."
        )
    for finer in columns[1:]:
        parts = table.whole_numbers(finer)
        if finer != table.find("minute"):
            parts = (parts - parts.min()) * HOUR // (np.ptp(parts) + 1)
        minutes += parts
    return minutes
