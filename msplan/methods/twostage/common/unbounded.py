"""Telling a descent that runs off to infinity from one that only goes far."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from msplan.arrays import Floats
from msplan.errors import UnboundedError
from msplan.solvers.unbounded_ray import STEADY, is_unbounded_ray, running

MOST_NAMED = 8
# Distances in the variables' own sizes. From FAR, a ray has decades left before LP solvers take
# its numbers for infinite, as they do from FARTHEST.
# An exponential overflows, and stalls a search, soon after ODD.
ODD, FAR, FARTHEST = 1e2, 1e9, 1e20
OVERFLOWING = 1e50  # Where a search must end, with or without evidence.
GROWTH = 1e3  # Of the distance, from one test to the next.


@dataclass
class DivergenceTest:
    """A watch on a search's distance from `origin`. `cost` is as `is_unbounded_ray` takes it."""

    cost: Callable[[Floats], float]
    origin: Floats
    scale: Floats
    bounds: tuple[Floats, Floats]
    names: Callable[[], Iterable[str]]
    _path: list[tuple[float, float]] = field(default_factory=list)  # Log distance, and cost.
    distance, _next, _point = 0.0, FAR, None

    def watch(self, point: Floats) -> None:
        """Raises if there is evidence. Where rows are curved, only the path itself can give it."""
        distance = float(np.abs((point - self.origin) / self.scale).max(initial=0.0))
        self._point, self.distance = point, distance
        if distance < self._next:
            return
        self._next = GROWTH * distance
        self._path.append((np.log(distance), self.cost(point)))
        self._try_ray(point)
        steps, changes = np.diff(self._path[-3:], axis=0).T
        if distance > FARTHEST and len(steps) == 2 and np.isfinite(changes).all():
            before, last = -changes / steps
            is_curved = self.cost(2 * point - self.origin) == np.inf
            if is_curved and last >= STEADY * before > 0:
                raise self._error(point)

    def notes_on_stalling(self) -> list[str]:
        if (point := self._point) is None or self.distance < ODD:
            return []
        self._try_ray(point)
        note = f"{self._runaways(point)} grew very large. That may be for want of a bound."
        return [note] if self.distance > FAR else []

    def _try_ray(self, point: Floats) -> None:
        if is_unbounded_ray(self.cost, point, point - self.origin, *self.bounds):
            raise self._error(point)

    def _runaways(self, point: Floats) -> str:
        pairs = zip(self.names(), running((point - self.origin) / self.scale), strict=True)
        return ", ".join(list(dict.fromkeys(name for name, runs in pairs if runs))[:MOST_NAMED])

    def _error(self, point: Floats) -> UnboundedError:
        return UnboundedError(
            "The model seems unbounded: its objective improves without limit as "
            f"{self._runaways(point)} runs away. Check the objective's signs, and add the missing "
            "bound: variables are free unless given lower= and upper=."
        )
