"""Whether simulated paths look like history: means, deviations and lag-one correlations."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from msplan.arrays import Floats
from msplan.errors import mistake
from msplan.scenarios.history import History
from msplan.scenarios.paths import PathArray
from msplan.scenarios.values import generator

STATISTICS = ("mean", "deviation", "lag-one correlation")
_RESAMPLES = 400


def compare_moments(history: History, paths: Any, *, start: int = 0, seed: Any = 0) -> pd.DataFrame:
    """Compare the means, deviations and lag-one correlations of paths with those of history.

    Parameters
    ----------
    history : History
        The record.
    paths : DataFrame or array_like
        A table of paths, such as a fitted model simulates.
    start : int
        The season in which the paths begin.
    seed : int
        The seed for resampling history's years.

    Returns
    -------
    DataFrame
        A row for each statistic, season and series. `error` is the standard error of history's
        figure, and `z` is the difference in such errors. About 1 in 20 passes 2 by chance.

    Examples
    --------
    >>> paths = ms.scenarios.fit_par(history).simulate(500, 12)
    >>> print(ms.scenarios.compare_moments(history, paths).z.abs().max() < 3)
    True
    """
    given = PathArray.of(paths)
    series = given.series or history.series
    if set(series) != set(history.series) or given.values.shape[2] != len(series):
        raise mistake(
            f"the paths hold the series {given.series}, but the history {history.series}. "
            "Read the history with the same names."
        )
    values = given.values[:, :, [series.index(name) for name in history.series]]
    seasons = (start + np.arange(values.shape[1])) % history.period
    now, before = history.values, _previous(history.steps[None]).reshape(history.values.shape)
    resamples = generator(seed).integers(len(now), size=(_RESAMPLES, len(now)))
    earlier, covered = _previous(values), np.unique(seasons)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # What is undefined is left as NaN.
        recorded = _statistics(now, before)[:, covered]
        error = np.nanstd([_statistics(now[rows], before[rows]) for rows in resamples], axis=0)
        simulated = np.stack(
            [
                _statistics(
                    *(x[:, seasons == m].reshape(-1, len(series)) for x in (values, earlier))
                )
                for m in covered
            ],
            axis=1,
        )
        error = error[:, covered]
        z = np.where(np.isclose(simulated, recorded, atol=0), 0, (simulated - recorded) / error)
    index = pd.MultiIndex.from_product(
        [STATISTICS, covered, history.series], names=["statistic", "season", "series"]
    )
    columns = {"history": recorded, "paths": simulated, "error": error, "z": z}
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()}, index).reset_index()


def _previous(paths: Floats) -> Floats:
    return np.pad(paths[:, :-1], ((0, 0), (1, 0), (0, 0)), constant_values=np.nan)


def _statistics(now: Floats, before: Floats) -> Floats:
    """The three statistics along the first axis."""
    paired = [x + 0 * (now + before) for x in (now, before)]  # A gap in one is a gap in both.
    x, y = (x - np.nanmean(x, axis=0) for x in paired)
    correlation = np.nanmean(x * y, axis=0) / (np.nanstd(x, axis=0) * np.nanstd(y, axis=0))
    return np.array([np.nanmean(now, axis=0), np.nanstd(now, axis=0), correlation])
