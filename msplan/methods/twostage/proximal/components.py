"""`ms.Component`: functions built from users' own oracles, with the paper's convex models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from msplan.arrays import Floats, Ints
from msplan.errors import InputError
from msplan.methods.twostage.proximal.problem import ConvexModel, combinations

Oracle = Callable[[Floats], tuple[ArrayLike, ArrayLike]]
Entries = tuple[Floats, Floats]  # Values, and a subgradient for each as a row.


class Richness(NamedTuple):
    """A minimum has a model for each piece within `epsilon` of it, and at most `most` in all."""

    epsilon: float
    most: int


@dataclass(frozen=True)
class Around:
    """A component at one point, and how to get its convex models there."""

    values: Floats
    models: Callable[[Richness], list[ConvexModel]]


class Component:
    """A function of the point, with one entry or several.

    Make one with `convex` or `smooth`. Combine them with `+`, `*` by numbers that are 0 or more,
    `maximum`, `minimum`, `through`, and the reductions `sum`, `max` and `min`.
    """

    __array_ufunc__ = None

    def __init__(self, around: Callable[[Floats], Around]) -> None:
        self._around = around

    @staticmethod
    def convex(oracle: Oracle) -> "Component":
        """A convex function, which is modelled by cutting planes.

        Parameters
        ----------
        oracle : callable
            `oracle(x)` returns a value and a subgradient, or k values and a k x n matrix.

        Examples
        --------
        >>> square = ms.Component.convex(lambda x: (x @ x, 2 * x))
        """
        ask = _checked(oracle)

        def around(centre: Floats) -> Around:
            here = ask(centre)
            return Around(here[0], lambda _: [lambda y: here if y is centre else ask(y)])

        return Component(around)

    @staticmethod
    def smooth(oracle: Oracle) -> "Component":
        """A function that is linearised: a smooth one, a concave one, or their sum.

        The paper calls these weakly concave.

        Parameters
        ----------
        oracle : callable
            As for `convex`.

        Examples
        --------
        >>> waves = ms.Component.smooth(lambda x: (np.sin(x), np.diag(np.cos(x))))
        """
        ask = _checked(oracle)

        def around(centre: Floats) -> Around:
            values, slopes = ask(centre)
            return Around(values, lambda _: [lambda y: (values + slopes @ (y - centre), slopes)])

        return Component(around)

    @staticmethod
    def maximum(*parts: "Component | ArrayLike") -> "Component":
        """The largest of the parts, entry by entry.

        Parameters
        ----------
        *parts : Component or array_like
            Functions or constants.

        Examples
        --------
        >>> line = ms.Component.smooth(lambda x: (x[0], [1.0]))
        >>> positive_part = ms.Component.maximum(0, line)
        """
        return _combined(_largest, parts)

    @staticmethod
    def minimum(*parts: "Component | ArrayLike") -> "Component":
        """The smallest of the parts, entry by entry. Each near tie gives another convex model.

        Parameters
        ----------
        *parts : Component or array_like
            Functions or constants.

        Examples
        --------
        >>> square = ms.Component.convex(lambda x: (x @ x, 2 * x))
        >>> capped = ms.Component.minimum(square, 1)
        """
        return _smallest(parts, _stacked)

    def sum(self) -> "Component":
        """The sum of the entries.

        Examples
        --------
        >>> total = ms.Component.convex(lambda x: (x**2, np.diag(2 * x))).sum()
        """
        return _combined(lambda one: (one[0].sum(keepdims=True), one[1].sum(axis=0)[None]), [self])

    def max(self) -> "Component":
        """The largest entry.

        Examples
        --------
        >>> largest = ms.Component.convex(lambda x: (x**2, np.diag(2 * x))).max()
        """
        return _combined(lambda one: (one[0].max(keepdims=True), one[1][[one[0].argmax()]]), [self])

    def min(self) -> "Component":
        """The smallest entry. Each near tie gives another convex model.

        Examples
        --------
        >>> smallest = ms.Component.convex(lambda x: (x**2, np.diag(2 * x))).min()
        """
        return _smallest([self], lambda one: (one[0][:, None], one[1][:, None]))

    def through(self, outer: Oracle) -> "Component":
        """A convex, nondecreasing function of each entry.

        Parameters
        ----------
        outer : callable
            It takes the entries, and returns their values and slopes.

        Examples
        --------
        >>> square = ms.Component.convex(lambda x: (x @ x, 2 * x))
        >>> steep = square.through(lambda y: (np.exp(y), np.exp(y)))
        """
        return _combined(partial(_composed, outer), [self])

    def __add__(self, other: "Component | ArrayLike") -> "Component":
        return _combined(lambda *both: tuple(a.sum(axis=0) for a in _stacked(*both)), [self, other])

    __radd__ = __add__

    def __sub__(self, other: ArrayLike) -> "Component":
        return -self if isinstance(other, Component) else self + -_numbers(other)

    def __rsub__(self, other: ArrayLike) -> "Component":
        return -self

    def __neg__(self) -> "Component":
        raise InputError(
            "A component cannot be negated or subtracted, as its model would not be convex. Negate "
            "inside the oracle: Component.smooth takes any concave function."
        )

    def __mul__(self, factor: ArrayLike) -> "Component":
        if (_numbers(factor) < 0).any():
            return -self

        def scaled(one: Entries, by: Entries) -> Entries:
            values, slopes = _stacked(one, by)
            return values[0] * values[1], slopes[0] * values[1][:, None]

        return _combined(scaled, [self, factor])

    __rmul__ = __mul__


def _checked(oracle: Any) -> Callable[[Floats], Entries]:
    if not callable(oracle):
        raise InputError("An oracle must be a function that returns (value, subgradient).")

    def ask(point: Floats) -> Entries:
        returned = oracle(point.copy())
        try:
            values, slopes = (np.array(part, float) for part in returned)
            if values.ndim > 1 or (slopes.ndim == 2 and slopes.shape[1] != len(point)):
                raise ValueError
            return values.reshape(-1), slopes.reshape(values.size, len(point))
        except (TypeError, ValueError):
            raise InputError(
                f"An oracle must return a value and a subgradient of length {len(point)}, or k "
                f"values and a k x {len(point)} matrix."
            ) from None

    return ask


def _numbers(given: Any) -> Floats:
    values = np.atleast_1d(given)
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not np.isfinite(values).all():
        raise InputError(f"Expected a finite number, or a vector of them, not {given!r:.60}.")
    return values.astype(float)


def _components(parts: Sequence[Any]) -> list[Component]:
    def constant(values: Floats) -> Component:
        return Component.smooth(lambda point: (values, np.zeros((len(values), len(point)))))

    if not parts:
        raise InputError("Give at least one component.")
    return [part if isinstance(part, Component) else constant(_numbers(part)) for part in parts]


def _bare(values: Floats) -> Entries:
    return values, np.empty((len(values), 0))


def _combined(rule: Callable[..., Any], parts: Sequence[Any]) -> Component:
    """A convex, nondecreasing `rule` of the parts keeps their models convex."""
    components = _components(parts)

    def around(centre: Floats) -> Around:
        each = [part._around(centre) for part in components]

        def models(richness: Richness) -> list[ConvexModel]:
            choices = islice(combinations([one.models(richness) for one in each]), richness.most)
            return [partial(_applied, rule, chosen) for chosen in choices]

        return Around(rule(*(_bare(one.values) for one in each))[0], models)

    return Component(around)


def _applied(rule: Callable[..., Entries], models: Sequence[ConvexModel], point: Floats) -> Entries:
    return rule(*(model(point) for model in models))


def _smallest(parts: Sequence[Any], arrange: Callable[..., Entries]) -> Component:
    """`arrange` turns the parts into values as [piece, entry], and their slopes."""
    components = _components(parts)

    def around(centre: Floats) -> Around:
        each = [part._around(centre) for part in components]
        values = arrange(*(_bare(one.values) for one in each))[0]
        least = values.min(axis=0)

        def model(picks: Ints, inner: Sequence[ConvexModel], point: Floats) -> Entries:
            return _picked(_applied(arrange, inner, point), picks)

        def models(richness: Richness) -> list[ConvexModel]:
            near = values - least <= richness.epsilon * np.maximum(1.0, np.abs(least))
            order, counts = np.argsort(values, axis=0, kind="stable"), near.sum(axis=0)
            options: list[Any] = [order[:count, at] for at, count in enumerate(counts)]
            options += [one.models(richness) for one in each]
            return [
                partial(model, np.array(chosen[: len(least)]), chosen[len(least) :])
                for chosen in islice(combinations(options), richness.most)
            ]

        return Around(least, models)

    return Component(around)


def _stacked(*parts: Entries) -> Entries:
    try:
        values = np.stack(np.broadcast_arrays(*(part[0] for part in parts)))
    except ValueError:
        sizes = " and ".join(str(len(part[0])) for part in parts)
        raise InputError(f"Components with {sizes} entries cannot be combined.") from None
    return values, np.stack(np.broadcast_arrays(*(part[1] for part in parts)))


def _picked(pieces: Entries, picks: Ints) -> Entries:
    entries = np.arange(len(picks))
    return pieces[0][picks, entries], pieces[1][picks, entries]


def _largest(*parts: Entries) -> Entries:
    pieces = _stacked(*parts)
    return _picked(pieces, pieces[0].argmax(axis=0))


def _composed(outer: Any, inner: Entries) -> Entries:
    returned = outer(inner[0].copy()) if callable(outer) else ()
    try:
        values, slopes = (np.broadcast_to(np.array(x, float), inner[0].shape) for x in returned)
    except (TypeError, ValueError):
        raise InputError("through takes a function that returns (values, slopes).") from None
    if (slopes < 0).any():
        raise InputError("through needs a nondecreasing function, but a slope was negative.")
    return values, inner[1] * slopes[:, None]
