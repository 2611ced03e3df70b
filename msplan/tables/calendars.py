"""Numbering time in steps, so that `step % period` is the season."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from msplan.arrays import Ints
from msplan.errors import InputError

HOUR, DAY = 60, 24 * 60
"""Lengths of time are in minutes."""
NO_STEP = -1
"""Week 53 and 29 February have no season, as most years lack them."""

_YEAR = 365 * DAY
_STEPS = {"year": _YEAR, "quarter": _YEAR // 4, "month": _YEAR // 12, "week": 7 * DAY}
_STEPS |= {"day": DAY, "hour": HOUR, "min": 1}
_CYCLES = {"day": DAY, "week": 7 * DAY, "working-week": 5 * DAY, "year": _YEAR}
_SEASONS = re.compile(rf"([1-9]\d*)?-?({'|'.join(_STEPS)})(?:ute)?s?(?:-of-(day|week|year))?")
_A_MONDAY = np.datetime64("0001-01-01", "m")


@dataclass(frozen=True)
class SeasonCalendar:
    """A cycle of `period` equal seasons. Weeks are those of ISO 8601, from Monday."""

    period: int
    cycle: str = "year"
    dated: bool = field(default=True, compare=False)
    """False if the table only counts its steps, so that their length is unknown."""

    @classmethod
    def named(cls, seasons: str) -> "SeasonCalendar":
        """From a name such as `hour-of-week`, `15min-of-day` or `month`."""
        if found := _SEASONS.fullmatch(re.sub(r"[ _-]+(the[ _-])?", "-", str(seasons).lower())):
            step = int(found[1] or 1) * _STEPS[found[2]]
            cycle = found[3] or ("day" if step < DAY else "week" if step == DAY else "year")
            calendar = cls(max(1, _CYCLES[cycle] // step), cycle)
            fits = DAY % step == 0 or calendar.by_months or (cycle, step) == ("year", 7 * DAY)
            if fits and calendar.minutes == step:
                return calendar
        raise InputError(
            f"{seasons!r} names no seasons. Write a step and the cycle that it divides, such as "
            "15min-of-day, hour-of-week, day-of-year, week-of-year or month-of-year."
        )

    @classmethod
    def of_times(cls, times: pd.DatetimeIndex) -> "SeasonCalendar":
        """The calendar that the spacing of these times shows."""
        minutes = np.unique(_minutes(times))
        spacings = np.diff(minutes)
        usual = float(np.median(spacings)) / DAY if len(spacings) else 30
        if usual >= 28:
            return cls(1 if usual > 360 else 4 if usual > 88 else 12)
        if round(usual) == 7:
            return cls(52)
        if usual > 0.5:
            on_weekdays = (times.day_of_week < 5).all() and np.ptp(minutes // DAY) > 7
            return cls(5, "working-week") if on_weekdays else cls(7, "week")
        # The step may get finer partway through, but one stray time does not make it so.
        counts = pd.Series(spacings).value_counts()
        for step in (np.gcd.reduce(spacings), counts.index[0]):
            if DAY % step == 0 and counts.get(step, 0) >= min(3, counts.iloc[0]):
                return cls(int(DAY // step), "day")
        return cls(24, "day")

    @property
    def by_months(self) -> bool:
        return self.cycle == "year" and 12 % self.period == 0

    @property
    def minutes(self) -> int:
        """The length of a step. For months it is their mean."""
        is_weekly = (self.period, self.cycle) == (52, "year")
        return 7 * DAY if is_weekly else _CYCLES[self.cycle] // self.period

    def __str__(self) -> str:
        if not self.dated:
            return f"{self.period} a cycle, with no dates"
        unit = next(unit for unit, length in _STEPS.items() if self.minutes % length == 0)
        count = self.minutes // _STEPS[unit]
        return f"{count if count > 1 else ''}{unit}-of-{self.cycle}"

    def with_period(self, period: int | None) -> "SeasonCalendar":
        """The same steps in a day, week or year, if `period` of them make one."""
        if self.dated and self.minutes <= DAY and period not in (None, 1, self.period):
            for cycle in ("day", "week", "year"):
                if _CYCLES[cycle] / self.minutes == period:
                    return SeasonCalendar(period, cycle)
        return self

    def steps(self, times: pd.DatetimeIndex) -> Ints:
        """The step in which each time falls."""
        minutes = _minutes(times)
        if self.cycle == "working-week":
            return 5 * (minutes // DAY // 7) + np.minimum(minutes // DAY % 7, 5)
        if self.cycle != "year":
            return minutes // self.minutes
        years = times.year.to_numpy(np.int64)
        if self.by_months:
            return (12 * years + times.month.to_numpy() - 1) // (12 // self.period)
        if self.period == 52:
            years, weeks, _ = times.isocalendar().to_numpy(np.int64).T
            return np.where(weeks <= 52, 52 * years + weeks - 1, NO_STEP)
        days = 365 * years + times.day_of_year - 1 - (times.is_leap_year & (times.month > 2))
        is_leap_day = (times.month == 2) & (times.day == 29)
        return np.where(is_leap_day, NO_STEP, (DAY * days + minutes % DAY) // self.minutes)

    def starts(self, steps: Ints) -> pd.DatetimeIndex:
        """The time at which each step begins."""
        cycles, seasons = np.divmod(steps, self.period)
        within = seasons * self.minutes
        if self.cycle != "year":
            return _times(_A_MONDAY + cycles * (DAY if self.cycle == "day" else 7 * DAY) + within)
        januaries = (cycles - 1970).astype("datetime64[Y]")
        if self.by_months:
            return _times(januaries.astype("datetime64[M]") + seasons * (12 // self.period))
        years = _times(januaries)
        if self.period == 52:  # Week 1 holds 4 January.
            return years + duration(within + DAY * (3 - (years.day_of_week + 3) % 7))
        return years + duration(within + DAY * (years.is_leap_year & (within >= 59 * DAY)))

    def spell(self, step: int) -> str:
        if self.dated and self.minutes <= DAY:
            start = str(self.starts(np.array([step])).to_numpy("datetime64[m]")[0])
            return start.replace("T", " ") if self.minutes < DAY else start.partition("T")[0]
        cycle, season = divmod(step, self.period)
        if self.dated and self.period in (4, 52):
            return f"{cycle}-Q{season + 1}" if self.period == 4 else f"{cycle}-W{season + 1:02}"
        return str(step) if self.period == 1 else f"{cycle}-{season + 1:02}"


def duration(minutes: Any) -> Any:
    """In seconds, as pandas' finer units do not reach all years."""
    return (60 * np.asarray(minutes, np.int64)).astype("timedelta64[s]")


def _times(times: Any) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(times.astype("datetime64[s]"))


def _minutes(times: pd.DatetimeIndex) -> Ints:
    return (times.to_numpy().astype("datetime64[m]") - _A_MONDAY).astype(np.int64)
