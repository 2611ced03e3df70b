"""scipy's distributions, old style and new, behind a few functions.

scipy.stats is slow to import. A user who holds a distribution has imported it already.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.errors import InputError, mistake
from msplan.scenarios.storage import decode, encode
from msplan.scenarios.values import is_pandas, labels_of

# The only multivariate and new-style distributions that a saved description may name,
# each with its parameters.
_MULTIVARIATE = {
    "multivariate_normal": ["mean", "cov"],
    "multivariate_t": ["loc", "shape", "df"],
    "dirichlet": ["alpha"],
    "multinomial": ["n", "p"],
}
_NEW_STYLE = {"Normal": ["mu", "sigma"], "Uniform": ["a", "b"], "Binomial": ["n", "p"]}


def is_distribution(source: Any) -> bool:
    if is_pandas(source, "DataFrame") or is_pandas(source, "Series"):
        return False
    return hasattr(source, "rvs") or (hasattr(source, "sample") and hasattr(source, "icdf"))


def shape(source: Any, what: str) -> tuple[int, ...]:
    """The shape of one outcome."""
    try:
        rng = np.random.default_rng(0)
        if not hasattr(source, "rvs"):
            return np.shape(source.sample(rng=rng))
        if hasattr(source, "ppf"):
            source.rvs(random_state=rng)  # Refuses invalid parameters, where ppf gives nan.
            return np.shape(source.ppf(0.5))
        return np.shape(source.rvs(size=2, random_state=rng))[1:]
    except (TypeError, ValueError) as error:
        raise mistake(f"the distribution of {what} has unusable parameters: {error}") from None


def labels(source: Any, outcome_shape: tuple[int, ...]) -> tuple[tuple[Any, ...] | None, ...]:
    """The labels of parameters that were given as Series."""
    parameters = [*getattr(source, "args", ()), *getattr(source, "kwds", {}).values()]
    found = {labels_of(p.index) for p in parameters if is_pandas(p, "Series")} - {None}
    if len(found) > 1:
        raise mistake(
            "the parameters of a distribution have different labels, or the same in another "
            "order. scipy pairs them by position, so give them one index."
        )
    if found and len(outcome_shape) == 1:
        return (found.pop(),)
    return (None,) * len(outcome_shape)


def draw(source: Any, rng: np.random.Generator, count: int, shape: tuple[int, ...]) -> Floats:
    if not hasattr(source, "rvs"):
        values = source.sample(count, rng=rng)
    elif hasattr(source, "ppf"):
        values = _unlabelled(source).rvs(size=(count, *shape), random_state=rng)
    else:
        values = source.rvs(size=count, random_state=rng)
    return np.reshape(values, (count, *shape))


def log_density(source: Any, values: Floats) -> Floats | None:
    """Of each outcome, one a row; None if the source has no density."""
    source = _unlabelled(source)
    for name in ("logpdf", "logpmf"):  # scipy's newer discrete kinds give an infinite pdf.
        if hasattr(source, name):
            with np.errstate(all="ignore"):
                found = np.reshape(getattr(source, name)(values), (len(values), -1))
            if not (found == np.inf).any():
                return found.sum(axis=1)
    return None


def quantiles(source: Any, levels: Floats) -> Floats | None:
    """Outcomes for points of the unit cube, one a row; None if there is no such map."""
    if hasattr(source, "ppf"):
        return _unlabelled(source).ppf(levels)
    if hasattr(source, "icdf"):
        return source.icdf(levels)
    if _family(source) == "multivariate_normal":
        from scipy.special import ndtri

        variances, axes = np.linalg.eigh(source.cov)
        # The first coordinates of a Sobol sequence are its most even, so they get the long axes.
        factor = (axes * np.sqrt(variances.clip(0)))[:, ::-1]
        normal = ndtri(levels).reshape(len(levels), -1)
        return (source.mean + normal @ factor.T).reshape(levels.shape)
    return None


def describe(source: Any) -> dict[str, Any] | None:
    if not type(source).__module__.startswith("scipy.stats"):
        return None
    from scipy import stats

    family = _family(source)
    args: list[Any] = []
    if hasattr(source, "dist") and hasattr(source, "kwds"):
        family, args, keywords = source.dist.name, list(source.args), source.kwds
        if type(getattr(stats, family, None)) is not type(source.dist):
            return None
    elif family in _MULTIVARIATE or family in _NEW_STYLE:
        keywords = {key: getattr(source, key) for key in (_MULTIVARIATE | _NEW_STYLE)[family]}
    else:
        return None
    return {
        "family": family,
        "args": [encode(np.asarray(value)) for value in args],
        "keywords": {key: encode(np.asarray(value)) for key, value in keywords.items()},
    }


def rebuild(description: Mapping[str, Any]) -> Any:
    args = [decode(value)[()] for value in description["args"]]
    keywords = {key: decode(value)[()] for key, value in description["keywords"].items()}
    return make(description["family"], args, keywords)


def make(family: str, args: list[Any], keywords: dict[str, Any]) -> Any:
    """A distribution of scipy.stats by name. No other function there can be named."""
    from scipy import stats

    maker = getattr(stats, str(family), None)
    univariate = isinstance(maker, stats.rv_continuous | stats.rv_discrete)
    if maker is None or not (univariate or family in _MULTIVARIATE or family in _NEW_STYLE):
        raise InputError(f"{family!r} is not a distribution of scipy.stats that msplan knows.")
    if family in ("multivariate_normal", "multivariate_t"):
        keywords = {**keywords, "allow_singular": True}
    try:
        return maker(*args, **keywords)
    except (TypeError, ValueError) as error:
        raise InputError(f"The parameters do not fit {family}: {error}.") from None


def _family(source: Any) -> str:
    return type(source).__name__.removesuffix("_frozen").removeprefix("Standard")


def _unlabelled(source: Any) -> Any:
    """scipy cannot broadcast a Series of parameters against a matrix of draws."""
    args, keywords = getattr(source, "args", ()), getattr(source, "kwds", {})
    if not any(is_pandas(value, "Series") for value in (*args, *keywords.values())):
        return source
    return source.dist(*map(np.asarray, args), **{k: np.asarray(v) for k, v in keywords.items()})
