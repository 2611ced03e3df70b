"""Which rows of a lazy pool a solver works with."""

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.solvers.interface import CutPool

VIOLATION = 1e-9  # A row broken by more than this share of its terms is brought in.
ROWS_A_ROUND = 8
SPARE_ROWS = 20


class WorkingSet:
    """The newest rows and those that bound last. `rows` is replaced, never changed in place."""

    def __init__(self, lazy: CutPool) -> None:
        self.lazy = lazy
        self.rows: Ints = np.empty(0, np.int64)
        self._last_used = np.empty(0, np.int64)
        self._seen = 0
        self._clock = 0

    def take_newest(self) -> None:
        self._take(np.arange(max(self._seen, self.lazy.count - SPARE_ROWS), self.lazy.count))
        self._seen = self.lazy.count

    def take_all(self) -> bool:
        """Says whether any was missing."""
        self._seen = self.lazy.count
        return self._take(np.setdiff1d(np.arange(self.lazy.count), self.rows))

    def take_broken(self, point: Floats) -> bool:
        """Takes the missing rows that `point` breaks most, and says whether there were any."""
        lazy = self.lazy
        if len(self.rows) == lazy.count:
            return False
        values = point[lazy.columns]
        excess = lazy.intercepts - lazy.coefficients @ values
        excess[self.rows] = 0.0
        broken = np.flatnonzero(excess > VIOLATION)
        size = np.abs(lazy.coefficients[broken]) @ np.abs(values)
        broken = broken[excess[broken] > VIOLATION * size]
        return self._take(broken[np.argsort(-excess[broken], kind="stable")[:ROWS_A_ROUND]])

    def drop_idle(self, duals: Floats) -> None:
        self._clock += 1
        # An interior point has no multiplier that is exactly zero.
        binding = duals > 1e-7 * duals.max(initial=0.0)
        self._last_used[binding] = self._clock
        keep = np.count_nonzero(binding) + SPARE_ROWS
        if len(self.rows) > keep + SPARE_ROWS:
            kept = np.sort(np.argsort(self._last_used, kind="stable")[-keep:])
            self.rows, self._last_used = self.rows[kept], self._last_used[kept]

    def _take(self, rows: Ints) -> bool:
        if len(rows):
            self.rows = np.append(self.rows, rows)
            self._last_used = np.append(self._last_used, np.full(len(rows), self._clock))
        return len(rows) > 0
