"""Numbering time in steps, so that `step % period` is the season."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from msplan.arrays import Ints
from msplan.errors import warn
from msplan.tables.table import CellTable

_A_MONDAY = np.datetime64("0001-01-01")


@dataclass(frozen=True)
class Calendar:
    """Without a `unit`, a cycle is a year. Days repeat by the week, and hours by the day."""

    period: int
    unit: Literal["day", "working day", "hour"] | None = None

    def spell(self, step: int) -> str:
        cycle, season = divmod(step, self.period)
        if self.unit == "hour":
            return f"{_A_MONDAY + np.timedelta64(cycle, 'D')} {season:02}:00"
        if self.unit is not None:
            return str(_A_MONDAY + np.timedelta64(7 * cycle + season, "D"))
        return str(step) if self.period == 1 else f"{cycle}-{season + 1:02}"


def steps_of_dates(table: CellTable, dates: list, hours: Ints) -> tuple[Calendar, Ints]:
    """The calendar that the dates' spacing shows, and each date's step in it."""
    days = np.array([date.toordinal() - 1 for date in dates])
    spacings = np.diff(np.unique(24 * days + hours)) / 24
    usual = float(np.median(spacings.astype(float))) if len(spacings) else 30
    if usual >= 28:
        months = np.array([12 * date.year + date.month - 1 for date in dates])
        length = 12 if usual > 360 else 3 if usual > 88 else 1
        return Calendar(12 // length), months // length
    if round(usual) == 7:
        years, weeks, _ = np.array([date.isocalendar() for date in dates]).T
        return Calendar(52), steps_in_years(table, years, weeks - 1, 52)
    if usual < 0.5:
        return Calendar(24, "hour"), 24 * days + hours
    if (days % 7 < 5).all() and np.ptp(days) > 7:
        return Calendar(5, "working day"), 5 * (days // 7) + days % 7
    return Calendar(7, "day"), days


def steps_in_years(table: CellTable, years: Ints, seasons: Ints, period: int) -> Ints:
    """Week 53 has no place, which -1 marks."""
    if len(extra := np.flatnonzero(seasons >= period)):
        warn(f"{table.where(extra[0])}: week 53 is left out of every year that has one.")
    return np.where(seasons < period, period * years + seasons, -1)
