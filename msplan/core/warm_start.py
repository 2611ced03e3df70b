"""What an earlier run hands to a new one."""

from dataclasses import dataclass

from msplan.core.cost_to_go import CostToGo


@dataclass(frozen=True)
class EarlierCuts:
    """An earlier run's approximation of one cost-to-go, in the new model's states and units.

    `lift` is None if nothing is proven. Otherwise the new function is at least this one plus
    `lift`. With `is_same`, both runs approximate the very same function. `is_borrowed`: the earlier
    run has no cuts for this stage, so these are those of its last stage that has some.
    """

    function: CostToGo
    lift: float | None = None
    is_same: bool = False
    is_borrowed: bool = False


@dataclass(frozen=True)
class WarmStart:
    """`cuts` has an entry for each group of nodes, under its name. `residual` is how inexact the
    earlier run still was: the mean sum of the Bellman residuals along its last paths."""

    cuts: dict[int, EarlierCuts]
    residual: float

    @property
    def cuts_a_stage(self) -> float:
        """About the iterations that went into them, by which a warm start's own work is sized."""
        counts = [one.function.cuts.count / one.function.parts for one in self.cuts.values()]
        return sum(counts) / max(len(counts), 1)
