"""What the proximal method asks of a problem: values, and convex models around a point."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import Any, Protocol, TypeVar

import numpy as np

from msplan import deadline
from msplan.arrays import Floats
from msplan.methods.twostage.proximal.region import Region

SATISFIED = 1e-11  # In scaled units. A constraint broken by less is met.

ConvexModel = Callable[[Floats], tuple[Floats, Floats]]
"""At a point, some cuts' values and slopes. The highest is the model's value there."""

Option = TypeVar("Option")


class LocalFunction(Protocol):
    """A function at one point. `value` is not finite outside its domain."""

    @property
    def value(self) -> float: ...

    def models(self, rejected: Sequence[Any], thorough: bool) -> Iterable[ConvexModel]:
        """Convex functions that, but for a quadratic, lie above this one. The first touches it.

        `rejected` is the function at each trial point that was turned down from here. `thorough`
        asks also for the models that are worth their cost only when nothing else makes progress.
        """
        ...


Function = Callable[[Floats], LocalFunction]


@dataclass(frozen=True)
class PointValues:
    point: Floats
    objectives: list[LocalFunction]
    constraints: list[LocalFunction]

    @property
    def functions(self) -> list[LocalFunction]:
        return self.objectives + self.constraints

    @property
    def cost(self) -> float:
        return _largest(self.objectives)

    @property
    def excess(self) -> float:
        """The paper's c: the largest constraint."""
        return _largest(self.constraints)

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite([function.value for function in self.functions]).all())

    @property
    def is_feasible(self) -> bool:
        return self.excess <= SATISFIED


@dataclass(frozen=True)
class ProximalProblem:
    """Minimise the largest of `objectives` over `region`, with no constraint above zero.

    A step of `scale` in a variable should change a function by about 1.
    """

    objectives: Sequence[Function]
    constraints: Sequence[Function]
    region: Region
    scale: Floats

    def at(self, point: Floats) -> PointValues:
        deadline.check()
        return PointValues(
            point,
            [function(point) for function in self.objectives],
            [function(point) for function in self.constraints],
        )


def combinations(choices: Sequence[Sequence[Option]]) -> Iterator[tuple[Option, ...]]:
    """One option from each list: the first of each, then single departures, then all the rest."""
    firsts = tuple(options[0] for options in choices)
    singles = (
        (*firsts[:at], option, *firsts[at + 1 :])
        for at, options in enumerate(choices)
        for option in options[1:]
    )
    others = (
        tuple(options[pick] for options, pick in zip(choices, picks, strict=True))
        for picks in product(*(range(len(options)) for options in choices))
        if np.count_nonzero(picks) > 1
    )
    return chain([firsts], singles, others)


def _largest(functions: list[LocalFunction]) -> float:
    values = [function.value for function in functions]
    return np.inf if np.isnan(values).any() else max(values, default=-np.inf)
