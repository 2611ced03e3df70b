"""A fitted PAR model: simulating it, saving it, and adding it to a stage."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from msplan.arrays import Floats, Ints
from msplan.errors import mistake
from msplan.scenarios import storage
from msplan.scenarios.autoregression.noise import GaussianNoise, square_root
from msplan.scenarios.outcomes import Outcomes
from msplan.scenarios.paths import PathArray
from msplan.scenarios.sampling import unit_points
from msplan.scenarios.values import finite_array, generator, labels_of
from msplan.validation import check_number_count, check_outcome_count, whole_number

_ARRAYS = ("means", "intercepts", "coefficients", "covariances", "floors")
_WARM_UP_STEPS = 120


class _StageLike(Protocol):
    """What `PAR.add_to` needs of `ms.Stage`."""

    @property
    def t(self) -> int: ...
    def state(self, name: str, shape: Any, *, initial: Any, lower: Any, unit: Any) -> Any: ...
    def random(self, name: str, outcomes: Any) -> Any: ...
    def constrain(self, comparison: Any, name: str) -> Any: ...
    def observe(self, name: str, expression: Any, *, through: Any) -> Any: ...


@dataclass(frozen=True, eq=False, repr=False)
class PAR:
    """A periodic autoregression, from `fit_par` or `PAR.load`.

    In season `m`, each series has a forecast from its own past values `x`:

        forecast = intercepts[m] + sum over k of coefficients[m, k] * x[k + 1 steps ago]

    Its value is the forecast plus normal noise, or, if `nonnegative`, `floors[m]` plus the
    forecast times lognormal noise of mean 1. Values above their floors forecast nothing negative.
    `covariances[m]` is that of the noises, or of their logarithms.
    """

    series: tuple[str, ...]
    means: Floats
    intercepts: Floats
    coefficients: Floats
    covariances: Floats
    floors: Floats
    nonnegative: bool

    @property
    def period(self) -> int:
        """The number of seasons."""
        return len(self.means)

    @property
    def orders(self) -> Ints:
        """`orders[season, series]`: the longest lag that counts."""
        lags = np.arange(1, self.coefficients.shape[1] + 1)[:, None]
        return (lags * (self.coefficients != 0)).max(axis=1)

    def simulate(
        self,
        paths: int,
        stages: int,
        *,
        start: int = 0,
        past: Any = None,
        first: Any = None,
        seed: Any = 0,
    ) -> pd.DataFrame:
        """Sample a table of paths, with the columns `path`, `t` and one for each series.

        Parameters
        ----------
        paths, stages : int
            The number of paths, and the length of each.
        start : int
            The season of the first stage, from 0.
        past : array_like, optional
            The values before the first stage, a row a step and the latest last.
        first : array_like, optional
            The first stage's value, if it is known. With `past` or `first`, earlier values are
            their seasons' means. With neither, each path has a random past of its own.
        seed : int
            The seed of the noise.

        Examples
        --------
        >>> ms.scenarios.fit_par(history).simulate(100, 6).shape
        (600, 3)
        """
        paths = whole_number(paths, "the number of paths")
        stages = whole_number(stages, "the number of stages")
        start = whole_number(start, "the first season", 0)
        check_number_count(paths * stages * len(self.series), "the paths")
        rng = generator(seed)
        warm_up = _WARM_UP_STEPS if past is None and first is None else 0
        lags = np.tile(self._initial_lags(start - warm_up, past)[:, None], (1, paths, 1))
        values = np.empty((paths, stages, len(self.series)))
        for t in range(-warm_up, stages):
            season = (start + t) % self.period
            forecast = self.intercepts[season] + (self.coefficients[season][:, None] * lags).sum(0)
            noise = self._noise(season)(rng, paths)
            value = self._combine(season, forecast, noise)
            if t == 0 and first is not None:
                value[:] = self._known(first, "first", season)[0]
            if t >= 0:
                values[:, t] = value
            lags = np.concatenate([value[None], lags[:-1]])
        return PathArray(values, self.series).to_table()

    def add_to(
        self,
        stage: _StageLike,
        name: str = "inflow",
        *,
        samples: int = 50,
        start: int = 0,
        past: Any = None,
        first: Any = None,
        seed: int = 0,
        unit: str | None = None,
    ) -> Any:
        """Give a stage this process, and return its value there, labelled by series.

        The stage gets the state `name`, the state `name_lags` for older values, and the random
        `name_noise`. A table of scenarios records `name` itself.

        Parameters
        ----------
        stage : Stage
            Call this for each stage of the model.
        name : str
            The name of the process.
        samples : int
            The number of outcomes of the noise. A simulation draws it afresh.
        start, past, first
            As for `simulate`, and the same for every stage.
        seed : int
            The seed of the noise's outcomes.
        unit : str, optional
            Shown in tables and the report.

        Examples
        --------
        >>> par, model = ms.scenarios.fit_par(history), ms.Model(6)
        >>> for stage in model.stages:
        ...     inflow = par.add_to(stage, "inflow")
        ...     stage.minimize(ms.maximum(60 - inflow.sum(), 0))
        """
        season = (whole_number(start, "the first season", 0) + stage.t) % self.period
        initial, labels = self._initial_lags(start, past), list(self.series)
        lower = 0.0 if self.nonnegative else -np.inf
        value = stage.state(name, labels, initial=initial[0], lower=lower, unit=unit)
        forecast = self.intercepts[season] + self.coefficients[season, 0] * value.incoming

        # Each series keeps only the lags that some season uses, since states are costly.
        older = [(k, i) for i, order in enumerate(self.orders.max(0)) for k in range(1, order)]
        if older:
            lag, owner = np.array(older).T
            titles = [f"{labels[i]} t-{k}" for k, i in older]
            lags = stage.state(
                f"{name}_lags", titles, initial=initial[lag, owner], lower=lower, unit=unit
            )
            owned = np.eye(len(labels))[owner]
            forecast = forecast + (owned.T * self.coefficients[season, lag, owner]) @ lags.incoming
            newest = (lag == 1)[:, None]
            shifted = np.eye(len(older), k=-1) * ~newest
            aged = (owned * newest) @ value.incoming + shifted @ lags.incoming
            stage.constrain(lags.outgoing == aged, name=f"{name}_ageing")

        is_known = first is not None and stage.t == 0
        if is_known:
            outcomes = self._noise_that_gives(
                self._known(first, "first", season)[0], season, initial
            )
        else:
            outcomes = self._noise_outcomes(
                season, samples, [whole_number(seed, "seed", 0), stage.t]
            )
        even = np.full(len(outcomes), 1 / len(outcomes))
        distribution = None if is_known else self._noise(season)
        noise = stage.random(
            f"{name}_noise", Outcomes(outcomes, even, (self.series,), distribution=distribution)
        )
        realised = self._combine(season, forecast, noise)
        stage.constrain(value.outgoing == realised, name=f"{name}_process")
        stage.observe(name, realised, through=noise)
        return value.outgoing

    def _combine(self, season: int, forecast: Any, noise: Any) -> Any:
        return self.floors[season] + forecast * noise if self.nonnegative else forecast + noise

    def _noise(self, season: int) -> GaussianNoise:
        return GaussianNoise(self.covariances[season], self.nonnegative)

    def _noise_outcomes(self, season: int, samples: int, seed: Any) -> Floats:
        """A Latin hypercube, corrected so that a small sample is neither too wet nor too calm."""
        from scipy.special import ndtri

        check_outcome_count(whole_number(samples, "samples"), "the noise")
        normal = ndtri(unit_points(samples, len(self.series), "latin-hypercube", generator(seed)))
        normal -= normal.mean(axis=0)
        if samples > len(self.series):
            normal = normal @ np.linalg.inv(square_root(normal.T @ normal / samples))
        noise = self._noise(season).of_normal(normal)
        return noise / noise.mean(axis=0) if self.nonnegative else noise

    def _noise_that_gives(self, value: Floats, season: int, lags: Floats) -> Floats:
        forecast = self.intercepts[season] + (self.coefficients[season] * lags).sum(axis=0)
        if not self.nonnegative:
            return (value - forecast)[None]
        excess = value - self.floors[season]
        if (excess[forecast <= 0] > 0).any():
            raise mistake("after this past the model forecasts nothing, so `first` cannot happen.")
        return np.divide(excess, forecast, out=np.ones_like(value), where=forecast > 0)[None]

    def _initial_lags(self, start: int, past: Any) -> Floats:
        """The values before season `start`, the latest first."""
        lags = self.means[(start - 1 - np.arange(self.coefficients.shape[1])) % self.period]
        if past is not None:
            known = self._known(past, "past", start - 1)[: len(lags)]
            lags[: len(known)] = known
        return lags

    def _known(self, values: Any, what: str, last_season: int) -> Floats:
        """The user's rows of known values, checked, with the latest first."""
        is_single = len(self.series) == 1
        if isinstance(values, pd.Series | Mapping):
            is_row = not is_single or np.ndim(values.get(self.series[0], ())) == 0
            values = pd.DataFrame([values] if is_row else values)
        is_named = isinstance(values, pd.DataFrame) and labels_of(values.columns)
        if is_named and not (is_single and values.shape[1] == 1):
            values = values.rename(columns=str)
            if absent := [name for name in self.series if name not in values.columns]:
                raise mistake(f"`{what}` lacks the series {absent}.")
            values = values[list(self.series)]
        array = finite_array(values, f"`{what}`")
        array = array.reshape(-1, 1) if is_single and array.ndim < 2 else np.atleast_2d(array)
        if array.ndim != 2 or not len(array) or array.shape[1] != len(self.series):
            raise mistake(f"`{what}` needs a value for each of {self.series}.")
        array = array[::-1]
        floors = self.floors[(last_season - np.arange(len(array))) % self.period]
        if self.nonnegative and (low := array < floors).any():
            raise mistake(
                f"`{what}` holds {array[low][0]:g}, below the model's floor of {floors[low][0]:g} "
                "for that season. Check the value, or add it to the history and fit again."
            )
        return array

    def to_dict(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in _ARRAYS}
        return {"series": list(self.series), "nonnegative": self.nonnegative, **arrays}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "PAR":
        means, intercepts, coefficients, covariances, floors = (
            finite_array(content[name], name) for name in _ARRAYS
        )
        series, period = tuple(map(str, content["series"])), len(means)
        if not (
            means.shape == intercepts.shape == coefficients.shape[::2] == (period, len(series))
            and floors.shape == means.shape
            and coefficients.ndim == 3
            and covariances.shape == (period, len(series), len(series))
        ):
            raise mistake("the arrays' shapes do not fit the series and seasons.")
        nonnegative = bool(content["nonnegative"])
        if nonnegative and min(floors.min(), coefficients.min()) < 0:
            raise mistake("a non-negative model may have no negative coefficient.")
        return cls(series, means, intercepts, coefficients, covariances, floors, nonnegative)

    def save(self, path: str | Path) -> None:
        """Write the process as JSON.

        Parameters
        ----------
        path : str or Path
            The file to write.

        Examples
        --------
        >>> ms.scenarios.fit_par(history).save("par.json")
        """
        storage.save(path, "PAR model", self.to_dict())

    @classmethod
    def load(cls, path: str | Path) -> "PAR":
        """Read what `save` or `msplan scenarios fit` wrote.

        Parameters
        ----------
        path : str or Path
            The JSON file.

        Examples
        --------
        >>> ms.scenarios.fit_par(history).save("par.json")
        >>> ms.scenarios.PAR.load("par.json").period
        12
        """
        return storage.load(path, {"PAR model": cls.from_dict})

    def __repr__(self) -> str:
        form = ", non-negative" * self.nonnegative
        return (
            f"<PAR({self.orders.max()}) of {', '.join(self.series)}: {self.period} seasons{form}>"
        )
