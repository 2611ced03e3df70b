"""The filter: pairs of cost and violation that a new point must improve on."""

from dataclasses import dataclass

import numpy as np

from msplan.arrays import Floats
from msplan.methods.twostage.filter_sqp.form import FormPoint

VIOLATION_SHARE = 0.99  # The paper's alpha.
COST_MARGIN = 1e-4  # The paper's beta.
CEILING = 100.0


@dataclass
class Filter:
    """`pairs` has a (cost, violation) a row. The violation is `prices @ excess`."""

    prices: Floats
    pairs: Floats

    @classmethod
    def around(cls, start: FormPoint) -> "Filter":
        """Prices by probability, and such that no row counts for more through its units alone."""
        prices = start.form.row_weights / np.maximum(start.reach, 1.0)
        # A pair that no cost beats keeps the violation bounded.
        return cls(prices, np.array([[-np.inf, CEILING * max(1.0, float(prices @ start.excess))]]))

    def violation(self, at: FormPoint) -> float:
        return float(self.prices @ at.excess)

    def accepts(self, trial: FormPoint, beside: FormPoint | None = None) -> bool:
        """`beside` counts as a member, for this once."""
        pairs = self.pairs if beside is None else np.vstack([self.pairs, self._pair(beside)])
        costs, violations = pairs.T
        less_violated = self.violation(trial) <= VIOLATION_SHARE * violations
        cheaper = trial.cost <= costs - COST_MARGIN * violations + trial.rounding
        return bool((less_violated | cheaper).all())

    def add(self, at: FormPoint) -> None:
        pair = self._pair(at)
        self.pairs = np.vstack([self.pairs[(self.pairs < pair).any(axis=1)], pair])

    def _pair(self, at: FormPoint) -> Floats:
        return np.array([at.cost, self.violation(at)])
