"""Risk measures: how a stage weighs the costs that may follow it.

Costs are always minimised here: in a model that maximises, a measure sees negated profits.
"""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.errors import InputError, mistake
from msplan.model.transport import distances, worst_weights

__all__ = ["Ambiguity", "CVaR", "Entropic", "Expectation", "Measure", "Wasserstein", "WorstCase"]


class Measure(ABC):
    """A convex risk measure. To write your own, subclass this and implement `weigh`.

    It must be convex and monotone, and the risk of a constant must be that constant.
    """

    @abstractmethod
    def weigh(self, probabilities: Floats, costs: Floats) -> tuple[Floats, float]:
        """Weights and an offset such that the risk of `costs` is `weights @ costs + offset`.

        The weights are at least 0 and sum to 1. For any other costs, the same formula must give
        at most their risk.

        Parameters
        ----------
        probabilities : ndarray
            Of the outcomes. All are positive.
        costs : ndarray
            One for each outcome.

        Examples
        --------
        >>> weights, offset = ms.risk.CVaR(tail=0.5).weigh(np.full(4, 0.25), np.arange(4.0))
        >>> print(weights, offset)
        [0.  0.  0.5 0.5] 0.0
        """

    def least_weights(self, probabilities: Floats) -> Floats:
        """Weights that `weigh` never goes below. Larger ones give DASC more curvature.

        Parameters
        ----------
        probabilities : ndarray
            Of the outcomes.

        Examples
        --------
        >>> print(ms.risk.CVaR(tail=0.1, weight=0.5).least_weights(np.array([0.5, 0.5])))
        [0.25 0.25]
        """
        return np.zeros_like(probabilities)


@dataclass(frozen=True)
class Expectation(Measure):
    """The plain mean, which is the default.

    Examples
    --------
    >>> model = ms.Model(3, risk=ms.risk.WorstCase())
    >>> model.stages[0].risk = ms.risk.Expectation()
    """

    def weigh(self, probabilities: Floats, costs: Floats) -> tuple[Floats, float]:
        return probabilities, 0.0

    def least_weights(self, probabilities: Floats) -> Floats:
        return probabilities


@dataclass(frozen=True, kw_only=True)
class CVaR(Measure):
    """A mix of the mean and the conditional value at risk.

    It is `(1 - weight)` x the mean + `weight` x the mean of the worst `tail` of the probability.

    Parameters
    ----------
    tail : float
        The share of the probability that counts as the worst. Above 0 and at most 1.
    weight : float
        From 0, for the mean alone, to 1, for the tail alone.

    Examples
    --------
    >>> model = ms.Model(2, risk=ms.risk.CVaR(tail=0.25, weight=0.5))
    >>> model.stages[1].minimize(model.stages[1].random("cost", [0, 0, 0, 8]))
    >>> round(ms.train(model).bound)
    5
    """

    tail: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        _require(self, "tail", lambda x: 0 < x <= 1, "above 0 and at most 1 (0.05: the worst 5%)")
        _require(self, "weight", lambda x: 0 <= x <= 1, "from 0 to 1")

    def weigh(self, probabilities: Floats, costs: Floats) -> tuple[Floats, float]:
        worst_first = np.argsort(-costs, kind="stable")
        filled = np.minimum(np.cumsum(probabilities[worst_first]) / self.tail, 1.0)
        weights = (1 - self.weight) * probabilities
        weights[worst_first] += self.weight * np.diff(filled, prepend=0.0)
        return weights, 0.0

    def least_weights(self, probabilities: Floats) -> Floats:
        left_by_the_others = np.maximum(1 - (1 - probabilities) / self.tail, 0.0)
        return (1 - self.weight) * probabilities + self.weight * left_by_the_others


@dataclass(frozen=True)
class WorstCase(Measure):
    """The largest cost that has a positive probability.

    Examples
    --------
    >>> model = ms.Model(2, risk=ms.risk.WorstCase())
    >>> model.stages[1].minimize(model.stages[1].random("cost", [0, 8]))
    >>> round(ms.train(model).bound)
    8
    """

    def weigh(self, probabilities: Floats, costs: Floats) -> tuple[Floats, float]:
        return (np.arange(len(costs)) == costs.argmax()).astype(float), 0.0


@dataclass(frozen=True, kw_only=True)
class Entropic(Measure):
    """The entropic risk, `log(mean(exp(aversion x cost))) / aversion`.

    Parameters
    ----------
    aversion : float
        Positive, per unit of cost. Near 0 the risk is the mean, and it grows toward the worst case.

    Examples
    --------
    >>> model = ms.Model(2, risk=ms.risk.Entropic(aversion=0.5))
    >>> model.stages[1].minimize(model.stages[1].random("cost", [0, 8]))
    >>> round(ms.train(model).bound, 2)
    6.65
    """

    aversion: float

    def __post_init__(self) -> None:
        _require(self, "aversion", lambda x: 0 < x < np.inf, "positive")

    def weigh(self, probabilities: Floats, costs: Floats) -> tuple[Floats, float]:
        excess = costs - costs.max()
        tilted = probabilities * np.exp(self.aversion * excess)
        weights = tilted / tilted.sum()
        # log1p keeps the digits that a slight aversion would otherwise lose.
        shortfall = probabilities @ np.expm1(self.aversion * excess)
        logarithm = np.log1p(shortfall) if shortfall > -0.5 else np.log(tilted.sum())
        return weights, float(logarithm / self.aversion - weights @ excess)


@dataclass(frozen=True, kw_only=True)
class Ambiguity(Measure):
    """The worst mean over all probabilities near the given ones.

    Parameters
    ----------
    radius : float
        The largest Euclidean distance between the two vectors of probabilities.

    Examples
    --------
    >>> model = ms.Model(2, risk=ms.risk.Ambiguity(radius=0.2))
    >>> model.stages[1].minimize(model.stages[1].random("cost", [0, 8]))
    >>> round(ms.train(model).bound, 2)
    5.13
    """

    radius: float

    def __post_init__(self) -> None:
        _require(self, "radius", lambda x: 0 <= x < np.inf, "at least 0")

    def weigh(self, probabilities: Floats, costs: Floats) -> tuple[Floats, float]:
        # Walk uphill along the simplex, dropping each weight that reaches 0, to the ball's edge.
        weights, free = probabilities.copy(), np.ones(len(costs), bool)
        while np.ptp(costs[free]) > 0:
            scaled = (costs - costs[free].max()) / np.ptp(costs[free])
            uphill = np.where(free, scaled - scaled[free].mean(), 0.0)
            moved, speed = weights - probabilities, uphill @ uphill
            ahead, room = moved @ uphill, max(self.radius**2 - moved @ moved, 0.0)
            to_edge = (np.sqrt(ahead**2 + speed * room) - ahead) / speed
            to_zero = np.divide(weights, -uphill, np.full(len(costs), np.inf), where=uphill < 0)
            weights = np.maximum(weights + min(to_edge, to_zero.min()) * uphill, 0.0)
            if to_edge <= to_zero.min():
                break
            free[to_zero.argmin()] = False
        return weights, 0.0

    def least_weights(self, probabilities: Floats) -> Floats:
        return np.maximum(probabilities - self.radius, 0.0)


@dataclass(frozen=True, kw_only=True)
class Wasserstein(Measure):
    """The worst mean over all distributions within a transport distance of the given one.

    Probability moves only among the listed outcomes. Moving it costs the Euclidean distance
    between their randoms' values, or between the nodes' data where the stage has no randoms.

    Parameters
    ----------
    radius : float
        The mean distance that probability may move, in the randoms' own units. 0 is the mean.

    Examples
    --------
    >>> model = ms.Model(2, risk=ms.risk.Wasserstein(radius=1))
    >>> model.stages[1].minimize(3 * model.stages[1].random("demand", [0, 10]))
    >>> round(ms.train(model).bound, 6)
    18.0
    """

    radius: float

    def __post_init__(self) -> None:
        _require(self, "radius", lambda x: 0 <= x < np.inf, "at least 0")

    def weigh(
        self, probabilities: Floats, costs: Floats, values: Floats | None = None
    ) -> tuple[Floats, float]:
        """As `Measure.weigh`, with the outcomes' `values`, one a row."""
        if values is None:
            raise InputError("Wasserstein.weigh also needs the outcomes' values, one a row.")
        between = distances([np.reshape(values, (len(costs), -1))])
        return worst_weights(probabilities, costs, between, self.radius), 0.0


@dataclass(frozen=True, eq=False)
class PlacedWasserstein(Measure):
    """`Wasserstein` at one node, which knows the distances between its branches."""

    radius: float
    distance: Floats

    def weigh(self, probabilities: Floats, costs: Floats) -> tuple[Floats, float]:
        return worst_weights(probabilities, costs, self.distance, self.radius), 0.0


@dataclass(frozen=True)
class _Absent(Measure):
    """Stands for a user's own measure in a saved run, which holds no code."""

    name: str

    def weigh(self, probabilities: Floats, costs: Floats) -> tuple[Floats, float]:
        raise InputError(
            f"The run was trained with your own risk measure, {self.name}, whose code it does "
            "not hold. Give the model again to go on training."
        )


@dataclass(frozen=True)
class _InUnit(Measure):
    """A user's own measure, for costs that are counted in another unit."""

    measure: Measure
    unit: float

    def weigh(self, probabilities: Floats, costs: Floats) -> tuple[Floats, float]:
        weights, offset = weigh_checked(self.measure, probabilities, self.unit * costs)
        return weights, offset / self.unit

    def least_weights(self, probabilities: Floats) -> Floats:
        return self.measure.least_weights(probabilities)


def in_unit(measure: Measure, unit: float) -> Measure:
    """The same attitude to risk, where a cost of 1 stands for `unit` of the user's."""
    if type(measure) is Entropic:
        return Entropic(aversion=measure.aversion * unit)
    return measure if type(measure) in _BUILT_IN.values() else _InUnit(measure, unit)


_BUILT_IN = {
    "expectation": Expectation,
    "cvar": CVaR,
    "worst-case": WorstCase,
    "entropic": Entropic,
    "ambiguity": Ambiguity,
    "wasserstein": Wasserstein,
}


def _require(measure: Measure, name: str, holds: Any, wanted: str) -> None:
    value = getattr(measure, name)
    if not isinstance(value, Real) or not holds(value):
        raise mistake(f"{type(measure).__name__}'s {name} must be {wanted}, not {value!r}.")
    object.__setattr__(measure, name, float(value))


def checked(measure: Any) -> Measure:
    if measure is None:
        return Expectation()
    if isinstance(measure, type) or not isinstance(measure, Measure):
        raise mistake(
            f"{measure!r} is not a risk measure. Use one such as ms.risk.CVaR(tail=0.1) or "
            "ms.risk.WorstCase(), or an instance of your own subclass of ms.risk.Measure."
        )
    return measure


def weigh_checked(measure: Measure, probabilities: Floats, costs: Floats) -> tuple[Floats, float]:
    """`measure.weigh`, holding a user's own measure to the contract."""
    if type(measure) in _BUILT_IN.values():
        return measure.weigh(probabilities, costs)
    weights, offset = measure.weigh(probabilities.copy(), costs.copy())
    weights = np.asarray(weights, float)
    fits = weights.shape == costs.shape and np.isfinite(offset)
    if not (fits and weights.min() >= -1e-12 and abs(weights.sum() - 1) <= 1e-9):
        raise InputError(
            f"{type(measure).__name__}.weigh must return a weight for each cost, all at least 0 "
            f"and summing to 1, and a finite offset. It returned {weights} and {offset}."
        )
    return weights, float(offset)


def is_absent(measure: Measure) -> bool:
    return isinstance(measure, _Absent)


def to_text(measure: Measure) -> str:
    """As `--risk` takes it: `cvar:tail=0.1,weight=0.5`."""
    for name, kind in _BUILT_IN.items():
        if type(measure) is kind:
            settings = ",".join(f"{key}={x!r}" for key, x in asdict(measure).items())  # type: ignore[call-overload]
            return f"{name}:{settings}" if settings else name
    return f"own:{measure.name if isinstance(measure, _Absent) else type(measure).__name__}"


def from_text(text: str, *, saved: bool = False) -> Measure:
    """Read `cvar:tail=0.1,weight=0.5`, `cvar:0.1,0.5` or `CVaR(tail=0.1)`."""
    name, _, settings = text.strip().removesuffix(")").replace("(", ":").partition(":")
    if saved and name == "own":
        return _Absent(settings)
    kinds = {key.replace("-", ""): kind for key, kind in _BUILT_IN.items()} | {"mean": Expectation}
    try:
        kind: Any = kinds[name.lower().replace("-", "").replace("_", "")]
        order = list(kind.__dataclass_fields__)
        pairs = [part.rpartition("=") for part in settings.split(",") if part.strip()]
        return kind(**{key.strip() or order[at]: float(x) for at, (key, _, x) in enumerate(pairs)})
    except InputError as error:
        raise InputError(str(error).partition(": ")[2]) from None
    except (KeyError, IndexError, TypeError, ValueError):
        raise InputError(
            f"{text!r} is not a risk measure. Write one of: expectation, worst-case, "
            "cvar:tail=0.1,weight=0.5, entropic:aversion=0.01, ambiguity:radius=0.2, "
            "wasserstein:radius=5."
        ) from None
