"""Outcomes drawn from a distribution, a sampler or history."""

import math
import warnings
from typing import Any, Literal, get_args

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.errors import mistake
from msplan.scenarios import distributions
from msplan.scenarios.outcomes import Outcomes, Sampler, as_sampler, listed
from msplan.scenarios.values import generator, spread
from msplan.validation import (
    MAX_OUTCOMES,
    check_number_count,
    check_outcome_count,
    whole_number,
)

Method = Literal["monte-carlo", "latin-hypercube", "sobol"]
_POOL_FACTOR = 20
_SOBOL_DIMENSIONS = 21_201


def sample(source: Any, count: int, *, method: Method = "monte-carlo", seed: Any = 0) -> Outcomes:
    """Draw equally likely outcomes.

    Parameters
    ----------
    source : distribution, array_like or callable
        Anything that `stage.random` takes.
    count : int
        The number of outcomes.
    method : {"monte-carlo", "latin-hypercube", "sobol"}
        Latin hypercube and Sobol points go through the distribution's quantiles. Listed outcomes
        have none, so they are stratified along their main axis; so is a pool of 20 draws an
        outcome from a function, or from a multivariate distribution other than the normal.
    seed : int
        The seed of the draws.

    Examples
    --------
    >>> from scipy import stats
    >>> demand = ms.scenarios.sample(stats.norm(100, 10), 256, method="sobol")
    >>> round(demand.values.mean())
    100
    """
    if method not in get_args(Method):
        raise mistake(f"the sampling method {method!r} is not one of {get_args(Method)}.")
    count = whole_number(count, "the number of outcomes")
    check_outcome_count(count, "the sample")
    rng = generator(seed)
    origin = as_sampler("source", source) or listed("source", source)
    check_number_count(count * math.prod(origin.shape), "the sample")
    if isinstance(origin, Sampler):
        values = _from_sampler(origin, count, method, rng)
    else:
        values = _from_list(origin, count, method, rng)
    return Outcomes(values, np.full(count, 1 / count), origin.labels)


def unit_points(count: int, dimensions: int, method: Method, rng: np.random.Generator) -> Floats:
    """Points strictly inside the unit cube."""
    if method == "monte-carlo":
        points = rng.random((count, dimensions))
    elif method == "latin-hypercube":
        strata = rng.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
        points = (strata + rng.random((count, dimensions))) / count
    else:
        if dimensions > _SOBOL_DIMENSIONS:
            raise mistake(
                f"Sobol points have at most {_SOBOL_DIMENSIONS:,} dimensions. Use latin-hypercube."
            )
        from scipy.stats import qmc

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A power of two is best, but any count is unbiased.
            points = qmc.Sobol(dimensions, seed=rng).random(count)
    return points.clip(1e-12, 1 - 1e-12)


def _from_sampler(sampler: Sampler, count: int, method: Method, rng: np.random.Generator) -> Floats:
    if method == "monte-carlo":
        return sampler.draw(rng, count)
    levels = unit_points(count, math.prod(sampler.shape), method, rng)
    values = distributions.quantiles(sampler.source, levels.reshape(count, *sampler.shape))
    if values is not None:
        return np.asarray(values, dtype=float)
    pool = sampler.draw(rng, min(_POOL_FACTOR * count, MAX_OUTCOMES))
    return _from_list(listed(sampler.name, pool), count, method, rng)


def _from_list(outcomes: Outcomes, count: int, method: Method, rng: np.random.Generator) -> Floats:
    order = _along_main_axis(outcomes.values.reshape(len(outcomes), -1))
    cumulative = np.cumsum(outcomes.probabilities[order])
    levels = unit_points(count, 1, method, rng)[:, 0] * cumulative[-1]
    return outcomes.values[order[np.searchsorted(cumulative, levels)]]


def _along_main_axis(points: Floats) -> Ints:
    standard = (points - points.mean(axis=0)) / spread(points)
    axis = np.linalg.svd(standard, full_matrices=False)[2][0]
    # The sign of a singular vector differs between machines.
    return np.argsort(standard @ (axis * np.sign(axis[np.abs(axis) > 1e-6][0])), kind="stable")
