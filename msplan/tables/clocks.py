"""Time zones and clock changes. Seasons follow the wall clock, so times here carry no zone."""

import zoneinfo

import numpy as np
import pandas as pd

from msplan.arrays import Bools, Ints
from msplan.errors import InputError
from msplan.tables.calendars import DAY, HOUR, duration

# Without a named zone, clocks may change on the nights that they do in one of these.
_USUAL_ZONES = (
    *("Europe/Berlin", "America/New_York", "America/Mexico_City", "America/Sao_Paulo"),
    *("America/Santiago", "Australia/Sydney", "Pacific/Auckland"),
)
_RULED_YEARS = np.array(["1900", "2200"], "datetime64[s]")  # pandas fails far outside them.


def check_zone(zone: str) -> None:
    try:
        zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(
            f"{zone!r} is not a time zone. Name one such as Europe/Oslo, America/Chicago or UTC."
        ) from None


def from_utc(times: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    ruled = _ruled(times)
    return times + (ruled.tz_localize("UTC").tz_convert(zone).tz_localize(None) - ruled)


def at_clock_change(times: pd.DatetimeIndex, zone: str | None, *, repeated: bool) -> Bools:
    """Which times a clock change repeats, or else skips."""
    ambiguous = "NaT" if repeated else np.ones(len(times), bool)
    nonexistent = "shift_forward" if repeated else "NaT"
    found = np.zeros(len(times), bool)
    if times.empty:
        return found
    for name in [zone] if zone else _USUAL_ZONES:
        # London and Helsinki change when Berlin does, but an hour apart on the clock.
        for shift in [0] if zone else [-HOUR, 0, HOUR]:
            shifted = _ruled(times) + duration(shift)
            found |= shifted.tz_localize(name, ambiguous=ambiguous, nonexistent=nonexistent).isna()
    return found


def on_the_clock(days: pd.DatetimeIndex, elapsed: Ints, lengths: Ints, zone: str | None) -> Ints:
    """What the clock shows `elapsed` minutes into days that a table gives these `lengths`."""
    shown, odd = elapsed.copy(), np.flatnonzero(abs(lengths - DAY) == HOUR)
    days, dst = _ruled(days[odd]), np.zeros(len(odd), bool)
    for name in [zone] if zone else reversed(_USUAL_ZONES):
        start, end = (
            midnight.tz_localize(name, ambiguous=dst, nonexistent="shift_forward")
            for midnight in (days, days + duration(DAY))
        )
        changes = end - start == duration(lengths[odd])
        clock = (start + duration(elapsed[odd])).tz_localize(None) - days
        shown[odd[changes]] = (clock // duration(1))[changes]
    return shown


def _ruled(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(times.to_numpy("datetime64[s]").clip(*_RULED_YEARS))
