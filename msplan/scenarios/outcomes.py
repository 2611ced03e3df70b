"""What `stage.random` takes: a list of outcomes, or something to draw them from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.errors import Error, mistake
from msplan.scenarios import distributions
from msplan.scenarios.values import checked_probabilities, finite_array, is_pandas, labels_of
from msplan.validation import (
    check_number_count,
    check_outcome_count,
)

Labels = tuple[tuple[Any, ...] | None, ...]
Draw = Callable[[np.random.Generator, int], Any]


@dataclass(frozen=True, eq=False, repr=False)
class Outcomes:
    """Outcomes with their probabilities, from `sample` or `reduce`, for `stage.random`.

    Attributes
    ----------
    values, probabilities : ndarray
        A row, and a probability, for each outcome.
    labels : tuple
        An entry for each axis of an outcome.
    distance : float or None
        After a reduction, the Wasserstein distance to the outcomes that were reduced.
    distribution : callable or None
        What the outcomes are a sample of. A simulation draws from it afresh.
    """

    values: Floats
    probabilities: Floats
    labels: Labels
    distance: float | None = None
    distribution: Draw | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        lost = "" if self.distance is None else f", distance {self.distance:.4g}"
        return f"<Outcomes: {len(self)} of shape {self.shape}{lost}>"


def listed(name: str, outcomes: Any, probabilities: Any = None) -> Outcomes:
    what, distribution = f"random {name!r}", None
    if isinstance(outcomes, Outcomes):
        values, labels, distribution = outcomes.values, outcomes.labels, outcomes.distribution
        probabilities = outcomes.probabilities if probabilities is None else probabilities
    else:
        if isinstance(outcomes, Mapping | set | str) or not np.iterable(outcomes):
            raise mistake(
                f"{what} needs a list of outcomes (for one, [value]), a scipy distribution or "
                f"a function draw(rng, count), not {outcomes!r:.60}."
            )
        if not hasattr(outcomes, "__len__"):
            outcomes = list(outcomes)
        check_outcome_count(len(outcomes), what)
        values, labels = _rows(outcomes, what)
        probabilities = _in_order_of(outcomes, probabilities)
    if not values.size:
        raise mistake(f"{what} has no outcomes. If they come from a table, check the selection.")
    probabilities = checked_probabilities(probabilities, len(values), what)
    return Outcomes(values, probabilities, labels, distribution=distribution)


@dataclass(frozen=True, eq=False)
class Sampler:
    """A source of fresh outcomes."""

    name: str
    shape: tuple[int, ...]
    labels: Labels
    source: Any
    """A scipy distribution, or the user's `draw(rng, count)`."""

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        what = f"random {self.name!r}"
        check_outcome_count(count, what)
        check_number_count(count * int(np.prod(self.shape)), what)
        if distributions.is_distribution(self.source):
            drawn = distributions.draw(self.source, rng, count, self.shape)
            return finite_array(drawn, f"a sample of {what}")
        values, _ = _call(self.source, rng, count, what)
        if count == 1 and values.size == np.prod(self.shape):  # scipy squeezes a single draw.
            return values.reshape(1, *self.shape)
        if values.shape != (count, *self.shape):
            raise mistake(
                f"the function of {what} gave shape {values.shape} for {count} draws, "
                f"where {(count, *self.shape)} was due."
            )
        return values

    def describe(self) -> dict[str, Any] | None:
        """JSON from which `from_description` rebuilds this, or None if that would take code."""
        from msplan.scenarios.storage import encode

        described = distributions.describe(self.source)
        if described is None:
            return None
        return {"name": self.name, "labels": encode(self.labels), **described}

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> "Sampler":
        from msplan.scenarios.storage import decode

        name, source = description["name"], distributions.rebuild(description)
        shape = distributions.shape(source, f"random {name!r}")
        return cls(name, shape, decode(description["labels"]), source)


def as_sampler(name: str, outcomes: Any) -> Sampler | None:
    """A sampler for a distribution or a function, and None for listed outcomes."""
    what = f"random {name!r}"
    if isinstance(outcomes, Sampler):
        return outcomes
    if distributions.is_distribution(outcomes):
        shape = distributions.shape(outcomes, what)
        return Sampler(name, shape, distributions.labels(outcomes, shape), outcomes)
    if not callable(outcomes):
        return None
    count = 7  # An unusual length, so that a function that ignores `count` is found out.
    values, labels = _call(outcomes, np.random.default_rng(0), count, what)
    if values.shape[:1] != (count,):
        raise mistake(
            f"the function of {what} must give `count` outcomes, one a row, "
            f"but gave shape {values.shape} for count={count}."
        )
    return Sampler(name, values.shape[1:], labels, outcomes)


def _call(draw: Draw, rng: np.random.Generator, count: int, what: str) -> tuple[Floats, Labels]:
    try:
        drawn = draw(rng, count)
    except Error:
        raise
    except Exception as error:
        raise mistake(f"calling draw(rng, count) of {what} failed: {error!r}.") from error
    return _rows(drawn, f"a sample of {what}")


def _rows(outcomes: Any, what: str) -> tuple[Floats, Labels]:
    labels: Labels = ()
    if is_pandas(outcomes, "DataFrame"):
        labels = (labels_of(outcomes.columns),)
    elif isinstance(outcomes, list | tuple) and outcomes:
        first = outcomes[0]
        if is_pandas(first, "Series") or is_pandas(first, "DataFrame"):
            labels = tuple(labels_of(axis) for axis in first.axes)
            outcomes = [_aligned(outcome, first, labels, what) for outcome in outcomes]
    values = finite_array(outcomes, what)
    return values, labels or (None,) * (values.ndim - 1)


def _aligned(outcome: Any, first: Any, labels: Labels, what: str) -> Any:
    """`outcome` with its entries in the order of the first outcome's labels."""
    if not isinstance(outcome, type(first)):
        return outcome
    for axis, wanted in enumerate(labels):
        found = labels_of(outcome.axes[axis])
        if wanted is None or found is None or found == wanted:
            continue
        if set(found) != set(wanted) or len(set(found)) != len(found):
            raise mistake(f"the outcomes of {what} have different labels: {wanted} and {found}.")
        outcome = outcome.reindex(list(wanted), axis=axis)
    return outcome


def _in_order_of(outcomes: Any, probabilities: Any) -> Any:
    """A Series of probabilities follows the row labels of the outcomes, if it has the same."""
    index = getattr(outcomes, "index", None)
    if not is_pandas(probabilities, "Series") or not hasattr(index, "is_unique"):
        return probabilities
    given, wanted = set(probabilities.index), set(index)  # type: ignore[arg-type]
    if probabilities.index.is_unique and given == wanted:
        return probabilities.reindex(index)
    if any(isinstance(label, str) for label in given & wanted) and given != wanted:
        odd = ", ".join(sorted(map(repr, given ^ wanted))[:6])
        raise mistake(
            f"the labels of the probabilities and of the outcomes match only in part: one side "
            f"alone has {odd}. Name them alike, or go by position with .to_numpy()."
        )
    return probabilities
