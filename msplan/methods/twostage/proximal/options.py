"""What the user may choose in `proximal`."""

from dataclasses import dataclass

import numpy as np

from msplan.errors import InputError


@dataclass(frozen=True)
class ProximalOptions:
    """The options of `proximal`. `tolerance` is the step length at which to stop, in scaled
    variables. `models` is the most convex models that one iteration tries. `textbook` runs the
    method as published, once, with a sigmoid for each chance constraint."""

    tolerance: float = 1e-7
    models: int = 40
    textbook: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.tolerance, int | float) or not 0 < self.tolerance < 1:
            raise InputError(f"tolerance is {self.tolerance!r}. Give a number between 0 and 1.")
        if not isinstance(self.models, int | np.integer) or self.models < 1:
            raise InputError(f"models is {self.models!r}. Give a whole number that is 1 or more.")
