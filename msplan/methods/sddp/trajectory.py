"""What a forward pass hands to the backward pass."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from msplan.arrays import Floats


class Trial(NamedTuple):
    """A node, and an outgoing state at which to cut its cost-to-go."""

    node: int
    state: Floats


@dataclass
class Trajectory:
    """The trials of a path, as lists or as arrays: `nodes`, `states`, and discount `weights`.

    A state may be padded at its end. `is_complete` is False if a stage had no optimum, and
    `is_fair` if the path was not drawn by the model's probabilities. `residual` is that of any
    trials that were cut on the way.
    """

    nodes: Any = field(default_factory=list)
    states: Any = field(default_factory=list)
    weights: Any = field(default_factory=list)
    cost: float = 0.0
    residual: float = 0.0
    is_complete: bool = True
    is_fair: bool = True

    @classmethod
    def of(cls, trials: list[Trial]) -> "Trajectory":
        """Whose backward pass takes these trials in their order."""
        nodes, states = zip(*trials[::-1], strict=True)
        return cls(nodes, states, [0.0] * len(trials))

    @property
    def sampled_cost(self) -> float:
        return self.cost if self.is_complete and self.is_fair else np.nan
