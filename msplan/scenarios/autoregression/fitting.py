"""Fitting a PAR model: least squares for each series and season, then the noises' covariance.

The non-negative form multiplies a forecast by its noise, as in Shapiro, Tekaya, da Costa and
Soares (2013), "Risk neutral and risk averse stochastic dual dynamic programming method". They
linearise a model of the logarithms. Here the forecast is fitted directly, under sign constraints.
"""

from typing import Any

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.errors import InputError, mistake, warn
from msplan.scenarios.autoregression.par import PAR
from msplan.scenarios.history import History
from msplan.validation import whole_number

_SPARE_YEARS = 3


def fit_par(
    history: Any, order: int | None = None, *, max_order: int = 3, nonnegative: bool = False
) -> PAR:
    """Fit a periodic autoregression, leaving out whatever touches a gap.

    Parameters
    ----------
    history : History
        The record to fit.
    order : int, optional
        The number of lags. By default each series and season gets the order from 1 to `max_order`
        that has the least Bayesian information criterion.
    max_order : int
        The most lags to try.
    nonnegative : bool
        Use multiplicative lognormal noise, so that no value is negative.

    Examples
    --------
    >>> par = ms.scenarios.fit_par(history, order=1, nonnegative=True)
    >>> print(par.simulate(100, 12).inflow.min() >= 0)
    True
    """
    if not isinstance(history, History):
        raise mistake(
            "fit_par needs a History: ms.scenarios.read_history(file), or "
            "ms.scenarios.History.from_array(values, period)."
        )
    longest = whole_number(max_order if order is None else order, "the order")
    _check_fits(history, longest, nonnegative)
    orders = range(1 if order is None else longest, longest + 1)
    means = np.nanmean(history.values, axis=0)
    lags = _lags(history, longest)
    lag_seasons = (np.arange(history.period)[:, None] - 1 - np.arange(longest)) % history.period

    floors = np.zeros_like(means)
    coefficients = _regress(history, lags, lag_seasons, orders, nonnegative)
    if nonnegative:
        floors = _floors(history, coefficients, lag_seasons)
        coefficients = _regress(history, lags, lag_seasons, orders, nonnegative, means - floors)

    # With these intercepts the model has history's mean in every season.
    intercepts = means - floors - (coefficients * means[lag_seasons]).sum(axis=1)
    forecasts = intercepts + np.where(coefficients != 0, coefficients * lags, 0).sum(axis=2)
    covariances = np.array(
        [
            _noise_covariance(history.values[:, m] - floors[m], forecasts[:, m], nonnegative)
            for m in range(history.period)
        ]
    )
    model = PAR(history.series, means, intercepts, coefficients, covariances, floors, nonnegative)
    _warn_if_explosive(model)
    return model


def _lags(history: History, longest: int) -> Floats:
    """`lags[year, season, k, series]`: the value `k + 1` steps earlier."""
    padded = np.pad(history.steps, ((longest, 0), (0, 0)), constant_values=np.nan)
    steps = np.arange(len(history.steps)).reshape(-1, history.period, 1)
    return padded[longest + steps - 1 - np.arange(longest)]


def _regress(
    history: History,
    lags: Floats,
    lag_seasons: Ints,
    orders: range,
    nonnegative: bool,
    room: Floats | None = None,
) -> Floats:
    """The coefficients. With `room`, the means above the floors, no forecast can be negative."""
    means = np.nanmean(history.values, axis=0)
    targets, inputs = history.values - means, lags - means[lag_seasons]
    coefficients = np.zeros(lags.shape[1:])
    for season, i in np.ndindex(means.shape):
        rows = ~np.isnan(targets[:, season, i] + inputs[:, season, :, i].sum(axis=1))
        if rows.sum() < orders[-1] + _SPARE_YEARS:
            raise _too_short(history.series[i], season, int(rows.sum()), orders[-1])
        target, least = targets[rows, season, i], np.inf
        for order in orders:
            past = inputs[rows, season, :order, i]
            if room is not None:
                lag_room = room[lag_seasons[season, :order], i]
                fitted = _nonnegative_fit(past, target, lag_room, float(room[season, i]))
            elif nonnegative:
                fitted = _nonnegative_fit(past, target, np.zeros(order), 0)
            else:
                fitted = np.linalg.lstsq(past, target)[0]
            error = np.sum((target - past @ fitted) ** 2) + 1e-14 * (target @ target)
            criterion = error * len(target) ** (order / len(target))  # In the order of the BIC.
            if criterion < least:
                coefficients[season, :order, i], least = fitted, criterion
    return coefficients


def _floors(history: History, coefficients: Floats, lag_seasons: Ints) -> Floats:
    """The lowest floors under which these coefficients forecast nothing negative.

    A season that magnifies the one before it needs that one to stay clear of zero. A floor is
    at most half the lowest value on record; where that is too low, the coefficients give way.
    """
    means, highest = np.nanmean(history.values, axis=0), np.nanmin(history.values, axis=0) / 2
    floors = np.zeros_like(means)
    for season in [*reversed(range(history.period))] * 3:
        earlier, room = lag_seasons[season], means - floors
        shortfall = ((coefficients[season] * room[earlier]).sum(axis=0) - room[season]).clip(0)
        rise = shortfall / coefficients[season].sum(axis=0).clip(1e-12)
        raised = floors[earlier] + rise * (coefficients[season] > 0)
        floors[earlier] = np.minimum(raised, highest[earlier])
    return floors


def _check_fits(history: History, longest: int, nonnegative: bool) -> None:
    counts = (~np.isnan(history.values)).sum(axis=0)
    season, i = np.unravel_index(counts.argmin(), counts.shape)
    if counts.min() < longest + _SPARE_YEARS:
        raise _too_short(history.series[i], int(season), int(counts.min()), longest)
    if nonnegative and (negative := np.argwhere(history.values < 0)).size:
        year, season, i = negative[0]
        raise InputError(
            f"{history.series[i]} is {history.values[year, season, i]:g} in season {season} of "
            f"{history.years[year]}, so it has no non-negative model. Fit the additive form."
        )


def _too_short(name: str, season: int, count: int, order: int) -> InputError:
    return InputError(
        f"Season {season} of {name} has {count} usable values, and order {order} needs "
        f"{order + _SPARE_YEARS}. Lower the order, or read the history with period=1."
    )


def _nonnegative_fit(past: Floats, target: Floats, lag_room: Floats, room: float) -> Floats:
    """Least squares with no negative coefficient, and `lag_room @ coefficients <= room`."""
    from scipy.optimize import nnls

    fitted = nnls(past, target)[0]
    if lag_room @ fitted > room:
        # The limit then binds at the optimum, and a heavy row holds the fit to it.
        weight = 1e4 * np.linalg.norm(past) / np.linalg.norm(lag_room)
        fitted = nnls(np.vstack([past, weight * lag_room]), np.append(target, weight * room))[0]
        fitted *= room / max(lag_room @ fitted, np.finfo(float).tiny)
    return fitted


def _noise_covariance(values: Floats, forecasts: Floats, nonnegative: bool) -> Floats:
    """The covariance that the noises must add to the forecasts' to give the values' own.

    The residuals' covariance would understate how alike the series are, since a forecast knows
    nothing of the other series' past.
    """
    known = ~np.isnan(values + forecasts)
    pairs = np.maximum(known.T.astype(float) @ known, 1)

    def covariance(array: Floats) -> Floats:
        centred = np.where(known, array - np.nanmean(np.where(known, array, np.nan), axis=0), 0)
        return centred.T @ centred / pairs

    total, explained = covariance(values), covariance(forecasts)
    if not nonnegative:
        return _semidefinite(total - explained)
    mean = np.nanmean(values, axis=0)
    moment, forecast_moment = (np.outer(mean, mean) + part for part in (total, explained))
    positive = (moment > 0) & (forecast_moment > 0)
    ratio = np.divide(moment, forecast_moment, out=np.ones_like(moment), where=positive)
    return _semidefinite(np.log(ratio))


def _semidefinite(matrix: Floats) -> Floats:
    """A covariance with the same variances, and correlations as near as may be."""
    deviations = np.sqrt(matrix.diagonal().clip(0))
    outer = np.outer(deviations, deviations)
    correlation = np.divide(matrix, outer, out=np.eye(len(matrix)), where=outer > 0).clip(-1, 1)
    variances, axes = np.linalg.eigh(correlation)
    repaired = (axes * variances.clip(0)) @ axes.T
    return outer * repaired / np.sqrt(np.outer(repaired.diagonal(), repaired.diagonal()))


def _warn_if_explosive(model: PAR) -> None:
    order = model.coefficients.shape[1]
    for i, name in enumerate(model.series):
        cycle = np.eye(order)
        for coefficients in model.coefficients[:, :, i]:
            cycle = np.vstack([coefficients @ cycle, cycle[:-1]])
        if (growth := np.abs(np.linalg.eigvals(cycle)).max()) >= 1:
            warn(
                f"The model of {name} does not settle: a shock grows {growth:.3g} times a cycle. "
                "Take any trend out of the history first."
            )
