"""Recorded history: several series on one calendar, with their gaps."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msplan.arrays import Floats, Ints
from msplan.errors import InputError, mistake, warn
from msplan.scenarios.paths import PathArray
from msplan.tables.calendars import SeasonCalendar
from msplan.tables.clocks import check_zone
from msplan.tables.layout import find_column
from msplan.tables.records import RecordedSeries, read_records
from msplan.tables.resampling import in_seasons
from msplan.tables.table import CellTable
from msplan.validation import MAX_CELLS, check_number_count, did_you_mean, whole_number


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """Recorded series by year and season, from `read_history` or `History.from_array`.

    Seasons count from 0. Where they are those of a day or a week, that is what "year" means.

    Attributes
    ----------
    values : ndarray
        `values[year, season, series]`, with NaN in the gaps.
    series : tuple of str
        The names of the series.
    seasons, start : str or None
        For a dated table, the kind of seasons and the time of `values[0, 0]`.
    """

    values: Floats
    series: tuple[str, ...]
    first_year: int = 0
    seasons: str | None = None
    start: str | None = None

    @classmethod
    def from_array(
        cls, values: Any, period: int = 12, series: Sequence[str] | None = None
    ) -> "History":
        """Make a history from values that are already in memory.

        Parameters
        ----------
        values : array_like or DataFrame
            A row a step, starting at season 0, and a column a series.
        period : int
            The number of seasons in a year.
        series : sequence of str, optional
            The names of the series. By default, a DataFrame's columns.

        Examples
        --------
        >>> ms.scenarios.History.from_array(np.arange(8), period=4).values.shape
        (2, 4, 1)
        """
        period = whole_number(period, "the period")
        try:
            frame = pd.DataFrame(values)
            steps = frame.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise mistake(f"history must be numbers, with a row a step: {error}.") from None
        names = tuple(map(str, frame.columns if series is None else series))
        if not steps.size or np.isinf(steps).any() or len(set(names)) != steps.shape[1]:
            raise mistake("history needs finite values, and a different name for each series.")
        dates = frame.index
        is_dated = isinstance(dates, pd.DatetimeIndex | pd.PeriodIndex)
        if is_dated and period == 12 and dates[0].month != 1:
            warn(
                f"The first row, {dates[0].strftime('%B %Y')}, becomes season 0. To follow the "
                "calendar, use read_history(table)."
            )
        padded = np.pad(steps, ((0, -len(steps) % period), (0, 0)), constant_values=np.nan)
        return cls(padded.reshape(-1, period, len(names)), names)

    @property
    def period(self) -> int:
        """The number of seasons in a year."""
        return self.values.shape[1]

    @property
    def years(self) -> range:
        """The years of `values`, in order."""
        return range(self.first_year, self.first_year + len(self.values))

    @property
    def steps(self) -> Floats:
        """The values in order of time, with a row a step."""
        return self.values.reshape(-1, len(self.series))

    def outcomes(self, season: int = 0) -> pd.DataFrame:
        """A season's values for `stage.random`: a row for each year that has all series.

        Parameters
        ----------
        season : int
            From 0. Seasons wrap around, so `stage.t` serves if the first stage is season 0.

        Examples
        --------
        >>> history.outcomes(2).shape
        (20, 1)
        """
        values = self.values[:, whole_number(season, "the season", 0) % self.period]
        whole = ~np.isnan(values).any(axis=1)
        if not whole.any():
            raise mistake(f"no year of the history has all series in season {season}.")
        years = pd.Index(np.array(self.years)[whole], name="year")
        return pd.DataFrame(values[whole], index=years, columns=list(self.series))

    def paths(self, stages: int | None = None, start: int = 0) -> pd.DataFrame:
        """A table of paths, one from each year, for `ms.simulate`, `lattice` or `tree`.

        Parameters
        ----------
        stages : int, optional
            The length of a path. By default, one year.
        start : int
            The season of the first stage, from 0.

        Examples
        --------
        >>> list(history.paths(3).columns)
        ['path', 't', 'inflow']
        """
        stages = whole_number(self.period if stages is None else stages, "the number of stages")
        start = whole_number(start, "the first season", 0) % self.period
        complete = ~np.isnan(self.steps.sum(axis=1))
        recorded = np.flatnonzero(complete)
        firsts = np.arange(start, recorded.max(initial=-1) + 2 - stages, self.period)
        firsts = firsts[firsts >= recorded.min(initial=len(complete))]
        check_number_count(len(firsts) * stages * len(self.series), "the recorded paths")
        windows = firsts[:, None] + np.arange(stages if len(firsts) else 0)
        whole = complete[windows].sum(axis=1) == stages
        if not whole.any():
            raise InputError(
                f"The history has no {stages} steps in a row without a gap. "
                "Ask for fewer stages, or fit a model and simulate it."
            )
        years = self.first_year + firsts // self.period
        if not whole.all():
            left_out = ", ".join(map(str, years[~whole]))
            warn(f"The paths that start in {left_out:.100} meet a gap, and are left out.")
        values = self.steps[windows[whole]]
        return PathArray(values, self.series).to_table(years[whole])

    def __repr__(self) -> str:
        span = f"{self.years[0]} to {self.years[-1]}"
        return f"<History of {', '.join(self.series)}: {span}, {self.period} seasons>"


def read_history(
    *paths: str | Path | Iterable[str | Path],
    series: Iterable[str] | None = None,
    names: Iterable[str] | None = None,
    period: int | None = None,
    seasons: str | None = None,
    resample: str | None = None,
    timezone: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> History:
    """Read history from one or more tables, long or wide, and report its gaps.

    Parameters
    ----------
    *paths : str or Path
        CSV, TSV or xlsx files. They may hold different series, or different years.
    series : iterable of str, optional
        The series to keep, by name.
    names : iterable of str, optional
        New names for the series, in order.
    period : int, optional
        The number of seasons of a table with no calendar. 1 takes the seasons out of any table.
    seasons : str, optional
        Such as "hour-of-week" or "month-of-year", in place of those that the dates show.
    resample : {"sum", "mean"}, optional
        How to join values, if the seasons' steps are longer than the table's.
    timezone : str, optional
        The clock that the seasons follow, such as "Europe/Oslo".
    sheet, decimal, encoding : str, optional
        As for `read_table`.

    Examples
    --------
    >>> days = pd.date_range("2021-01-01", "2023-12-31")
    >>> pd.DataFrame({"inflow": 2}, days).to_csv("daily.csv")
    >>> monthly = ms.scenarios.read_history("daily.csv", seasons="month-of-year", resample="sum")
    >>> monthly.outcomes(1)["inflow"].tolist()
    [56.0, 56.0, 56.0]
    """
    chosen = None if seasons is None else SeasonCalendar.named(seasons)
    period = None if period is None else whole_number(period, "the period")
    if resample not in (None, "sum", "mean"):
        raise InputError(f"resample must be 'sum' or 'mean', not {resample!r}.")
    if resample and not chosen:
        raise InputError("Name the seasons to resample to, such as seasons='month-of-year'.")
    if timezone is not None:
        check_zone(timezone)
    files = [file for given in paths for file in _files(given)]
    if not files:
        raise InputError("Name at least one table of history.")
    wanted = (
        None if series is None else [series] if isinstance(series, str) else [*map(str, series)]
    )
    records: list[RecordedSeries] = []
    columns: list[str] = []
    for file in files:
        table = CellTable.read(file, sheet=sheet, decimal=decimal, encoding=encoding)
        found = read_records(table, file, wanted, timezone)
        if wanted is None:
            found = _with_values(found)
        if len(found) == 1 and found[0].name.casefold() == "value" and len(files) > 1:
            found = [replace(found[0], name=file.stem)]
        records += found
        columns += table.names
    if len({record.offset for record in records} - {None}) > 1:
        warn(
            "The tables have different offsets from UTC, and each keeps its own clock. "
            "To put them on one, name it (timezone=)."
        )
    # Files are joined first, as a week may lie in two. Those with other steps join afterwards.
    records = _distinct(_resampled(_distinct(records), chosen, period, resample, timezone))
    if wanted is not None:
        records = [one for name in wanted for one in _pick(records, name, files, columns)]
    titles = [record.name for record in records]
    if names is not None:
        given = [names] if isinstance(names, str) else list(names)
        if len(set(given)) != len(titles) or len(given) != len(titles):
            raise InputError(f"The series are {titles}, so {len(titles)} different names are due.")
        titles = given
    return _on_one_calendar(records, tuple(titles), period)


def _files(given: Any) -> list[Path]:
    is_group = isinstance(given, Iterable) and not isinstance(given, str | pd.DataFrame)
    files = list(given) if is_group else [given]
    if not all(isinstance(file, str | os.PathLike) for file in files):
        raise InputError(
            "read_history takes the paths of files. For numbers in memory, with a row a step from "
            "season 0 on, use ms.scenarios.History.from_array(values, period)."
        )
    return [Path(file) for file in files]


def _with_values(records: list[RecordedSeries]) -> list[RecordedSeries]:
    empty = [record.name for record in records if np.isnan(record.values).all()]
    if len(empty) in (0, len(records)):
        return records
    warn(f"{records[0].source}: the series {empty} are empty, and are left out.")
    return [record for record in records if record.name not in empty]


def _resampled(
    records: list[RecordedSeries],
    chosen: SeasonCalendar | None,
    period: int | None,
    how: str | None,
    zone: str | None,
) -> list[RecordedSeries]:
    """What is done to all the series of a table is reported once."""
    notes: dict[str, list[str]] = {}
    moved = []
    for record in records:
        target = chosen or record.calendar.with_period(period)
        note = notes.setdefault(record.source, []).append
        moved.append(in_seasons(record, target, how, zone, note))
    for source, texts in notes.items():
        for text in dict.fromkeys(texts):
            warn(f"{source}: {text}.")
    return moved


def _distinct(records: list[RecordedSeries]) -> list[RecordedSeries]:
    """Series of one name are joined if they cover different times, else named after files."""
    alike: dict[tuple[str, SeasonCalendar], list[RecordedSeries]] = {}
    for record in records:
        alike.setdefault((record.name, record.calendar), []).append(record)
    distinct = []
    for (name, _), parts in alike.items():
        steps = np.concatenate([part.steps for part in parts])
        if len(np.unique(steps)) == sum(len(np.unique(part.steps)) for part in parts):
            distinct.append(
                replace(
                    parts[0],
                    source=" + ".join(part.source for part in parts),
                    steps=steps,
                    values=np.concatenate([part.values for part in parts]),
                    rows=np.concatenate([part.rows for part in parts]),
                )
            )
            continue
        stems = [Path(part.source).stem for part in parts]
        if len(set(stems)) < len(stems):
            raise InputError(f"{parts[0].source} and {parts[1].source} both hold {name!r}.")
        distinct += [replace(p, name=f"{s} {name}") for p, s in zip(parts, stems, strict=True)]
    return distinct


def _pick(
    records: list[RecordedSeries], name: str, files: list[Path], columns: list[str]
) -> list[RecordedSeries]:
    """The series of this name, or else all that a long table has in the column of this name."""
    known = [record.name for record in records]
    found = find_column(known, name)
    _check_one_calendar([records[place] for place in found])
    endings = tuple(f" {columns[place]}" for place in find_column(columns, name))
    if not found and (in_column := [r for r in records if r.name.endswith(endings)]):
        return in_column
    if len(found) != 1:
        close = did_you_mean(name, [x for x in (*known, *columns) if x != name], 0.5)
        raise InputError(
            f"{', '.join(map(str, files))}: no single series is named {name!r}.{close}"
        )
    return [replace(records[found[0]], name=name)]


def _check_one_calendar(records: list[RecordedSeries]) -> None:
    for one, other in pairwise(records):
        if one.calendar != other.calendar:
            raise InputError(
                f"{one.source} has the seasons {one.calendar}, but {other.source} has "
                f"{other.calendar}. Choose seasons for both (seasons=, resample=)."
            )


def _on_one_calendar(
    records: list[RecordedSeries], series: tuple[str, ...], period: int | None
) -> History:
    if not records:
        raise InputError("Name at least one series.")
    calendar, own = records[0].calendar, records[0].calendar.period
    for record in records:
        if np.isnan(record.values).all():
            raise InputError(f"{record.source}: {record.name!r} has no values.")
    _check_one_calendar(records)
    period = period or own
    if own > 1 and period not in (1, own):
        raise InputError(
            f"{records[0].source} has {own} seasons by its calendar, not {period}. "
            "For steps of another length, name the seasons (seasons=, resample=)."
        )
    filled = np.concatenate([record.steps[~np.isnan(record.values)] for record in records])
    first, last = int(filled.min()), int(filled.max())
    if (last - first + 2 * period) * len(series) > min(MAX_CELLS, 1000 * (len(filled) + period)):
        raise InputError(
            f"{records[0].source}: the times run from {calendar.spell(first)} to "
            f"{calendar.spell(last)}, with only {len(filled)} values between. "
            "Is one of them mistyped?"
        )
    origin = first - first % own if period == own else first
    values = np.full((-((origin - last - 1) // period) * period, len(series)), np.nan)
    gaps: dict[str, None] = {}
    for column, record in enumerate(records):
        inside = (record.steps >= first) & (record.steps <= last)
        values[record.steps[inside] - origin, column] = record.values[inside]
        absent = first + np.flatnonzero(
            np.isnan(values[first - origin : last - origin + 1, column])
        )
        gaps |= dict.fromkeys(_gaps(record, np.union1d(absent, record.steps[~inside])))
    if gaps:
        more = f"; and {len(gaps) - 8} more" if len(gaps) > 8 else ""
        listed = "; ".join([*gaps][:8]) + more
        warn(f"The history has gaps, which outcomes, paths and fits leave out. In {listed}.")
    cycles = values.reshape(-1, period, len(series))
    first_year = origin // period if period == own and calendar.cycle == "year" else 0
    if period != own or not calendar.dated:
        return History(cycles, series, first_year)
    return History(cycles, series, first_year, str(calendar), calendar.spell(origin))


def _gaps(record: RecordedSeries, absent: Ints) -> Iterable[str]:
    row_of = dict(zip(record.steps.tolist(), record.rows.tolist(), strict=True))
    for run in np.split(absent, np.flatnonzero(np.diff(absent) > 1) + 1) if len(absent) else ():
        span = " to ".join(dict.fromkeys(record.calendar.spell(int(step)) for step in run[[0, -1]]))
        if run[0] in row_of:
            yield f"{record.source}, row {row_of[run[0]]}: {record.name} has no value for {span}"
        else:
            yield f"{record.source}: no row for {span}"
