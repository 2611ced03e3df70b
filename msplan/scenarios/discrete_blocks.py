"""Independent blocks of listed outcomes, whose combinations may be too many to list."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msplan.arrays import Floats
from msplan.scenarios.outcomes import Outcomes
from msplan.scenarios.sampling import unit_points
from msplan.validation import check_number_count


@dataclass(frozen=True, eq=False)
class DiscreteBlocks:
    """An outcome is one row of each block's `values`, side by side.

    As a `draw(rng, count)` this is plain data, so a run folder can keep it.
    """

    values: tuple[Floats, ...]
    probabilities: tuple[Floats, ...]
    labels: tuple[Any, ...]

    @property
    def combinations(self) -> int:
        return math.prod(map(len, self.values))

    def listed(self) -> Outcomes:
        count = self.combinations
        check_number_count(count * len(self.labels), "the list of outcomes")
        picks: list[Any] = []
        rest = np.arange(count)
        for values in reversed(self.values):
            rest, pick = np.divmod(rest, len(values))
            picks.insert(0, pick)
        chances = math.prod(p[pick] for p, pick in zip(self.probabilities, picks, strict=True))
        return Outcomes(self._rows(picks), np.asarray(chances), (self.labels,))

    def __call__(self, rng: np.random.Generator, count: int) -> pd.DataFrame:
        """A Latin hypercube sample: each block's outcomes come in their due proportions."""
        levels = unit_points(count, len(self.values), "latin-hypercube", rng)
        picks = [
            np.searchsorted(np.cumsum(probabilities)[:-1], level, side="right")
            for probabilities, level in zip(self.probabilities, levels.T, strict=True)
        ]
        return pd.DataFrame(self._rows(picks), columns=list(self.labels))

    def _rows(self, picks: list[Any]) -> Floats:
        return np.hstack([values[pick] for values, pick in zip(self.values, picks, strict=True)])
