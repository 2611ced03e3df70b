"""A series moved onto the seasons that the user wants, with one value a step."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from msplan.arrays import Ints
from msplan.errors import InputError
from msplan.tables.calendars import DAY, HOUR, NO_STEP, SeasonCalendar, duration
from msplan.tables.clocks import at_clock_change
from msplan.tables.records import RecordedSeries

_ENOUGH_FOR_A_MEAN = 0.8  # A week may lack a day, even a week of five.


def in_seasons(
    record: RecordedSeries,
    target: SeasonCalendar,
    how: str | None,
    zone: str | None,
    note: Callable[[str], None],
) -> RecordedSeries:
    """The series on the `target` calendar, by the "sum" or "mean" of its steps."""
    own, source = record.calendar, record.source
    if target.dated and not own.dated:
        raise InputError(f"{source} has no dates to make {target} from. Give its period instead.")
    if own == target and not (own.dated and own.minutes < DAY):
        return record
    if target.minutes % own.minutes and not (target.by_months and own.minutes <= DAY):
        raise InputError(f"{source} has the seasons {own}, whose steps do not add up to {target}.")
    if how is None and target.minutes != own.minutes:
        raise InputError(
            f"{source} has the seasons {own}. Say how its steps make {target}: by their sum, as "
            "for volumes, or their mean, as for prices and rates (resample=)."
        )
    table = pd.DataFrame({"value": record.values, "row": record.rows}, index=record.steps)
    table = table.sort_index(kind="stable")
    # In steps of the table: how long each value lasts, and how much time each row accounts for.
    table["lasts"] = table["covers"] = table.value.notna().astype(int)
    if own.minutes < DAY:
        table = _through_clock_changes(table, own, target, zone, note)
    steps = target.steps(own.starts(table.index.to_numpy()))
    if NO_STEP in steps:
        note(f"{'week 53' if target.period == 52 else '29 February'} is left out of every year")
    table["weighted"] = table.value * table.lasts
    groups = table[steps != NO_STEP].groupby(steps[steps != NO_STEP])
    totals = groups.sum(min_count=1)
    values = totals.value if how == "sum" else totals.weighted / totals.lasts
    steps = values.index.to_numpy()

    if target.minutes != own.minutes:
        starts = target.starts(steps)
        ends = target.starts(steps + 1) if target.by_months else starts + duration(target.minutes)
        share = totals.covers / np.maximum(1, own.steps(ends) - own.steps(starts))
        partial = values.notna() & (share != 1)
        lost = partial & ((how == "sum") | (share < _ENOUGH_FOR_A_MEAN))
        if lost.any():
            note(f"too little is recorded for a {how} in {_listed(target, steps[lost])}")
        if (partial & ~lost).any():
            note(f"the mean is of what is recorded in {_listed(target, steps[partial & ~lost])}")
        values = values.mask(lost)
    rows = groups.row.first().ffill().bfill().to_numpy(np.int64)
    return replace(record, calendar=target, steps=steps, values=values.to_numpy(), rows=rows)


def _through_clock_changes(
    table: pd.DataFrame,
    own: SeasonCalendar,
    target: SeasonCalendar,
    zone: str | None,
    note: Callable[[str], None],
) -> pd.DataFrame:
    """A day or more counts the hours that passed. Shorter seasons get one value each."""
    is_short = target.minutes < DAY
    once = table.groupby(level=0).agg({"value": "mean", "row": "first", "covers": "max"})
    if len(repeated := table.index[table.index.duplicated()].to_numpy()):
        done = "each pair of values is averaged" if is_short else "both values count"
        note(f"the clocks go back and repeat the hour at {_listed(own, repeated)}, so {done}")
    filled = once.index[once.covers > 0].to_numpy()
    spacings = pd.Series(np.diff(filled, append=np.iinfo(np.int64).max))
    # Markets have gone from hours to shorter steps, so each day shows the length of its own.
    lengths = spacings.groupby(filled // own.period).transform("min").to_numpy()
    lengths = np.where(lengths <= HOUR // own.minutes, lengths, 1)
    once.loc[filled, "covers"] = lengths
    if (longest := own.minutes * lengths.max(initial=1)) > target.minutes:
        note(f"some days have steps of {longest} minutes. To close the gaps, resample to those")

    hour = max(1, HOUR // own.minutes)
    holes = (filled + lengths)[(spacings - lengths == hour) & (own.minutes <= HOUR)]
    holes = holes[at_clock_change(own.starts(holes), zone, repeated=False)]
    skipped = (holes[:, None] + np.arange(hour)).ravel()
    once = once.reindex(once.index.union(skipped))
    if len(skipped):
        done = "that day is an hour short"
        if is_short and zone:
            done = "it is interpolated"
            once.loc[skipped, "value"] = np.interp(skipped, filled, once.value[filled])
        elif is_short:
            done = "it is a gap. To interpolate it, name the zone (timezone=)"
        note(f"the clocks go forward and skip the hour at {_listed(own, holes)}, so {done}")
        once.loc[skipped, "covers"] = 1 if zone or not is_short else 0
    if is_short:
        once = once[once.row.notna() | once.value.notna()]
        return once.assign(lasts=once.covers, row=once.row.ffill())
    lasts = table.lasts * once.covers[table.index].to_numpy()
    return pd.concat([table.assign(lasts=lasts, covers=0), once.assign(value=np.nan, lasts=0)])


def _listed(calendar: SeasonCalendar, steps: Ints) -> str:
    if calendar.minutes < HOUR:  # The first of each run will do.
        steps = steps[np.diff(steps, prepend=NO_STEP - 1) > 1]
    more = f" and {len(steps) - 4} more" if len(steps) > 4 else ""
    return ", ".join(calendar.spell(int(step)) for step in steps[:4]) + more
