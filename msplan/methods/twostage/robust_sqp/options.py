"""What the user may choose in `robust-sqp`."""

from dataclasses import dataclass
from typing import Literal

from msplan.errors import InputError
from msplan.methods.twostage.common.kkt import check_tolerance
from msplan.validation import MAX_OUTCOMES


@dataclass(frozen=True)
class RobustSqpOptions:
    """The options of `robust-sqp`.

    `sampling`: "exact" takes all the model's outcomes each time (Algorithm 1). "fixed" draws
    `sample_size` of them, and "adaptive" as many as the step needs, up to that (Algorithm 2).
    `sample_size` is by default the number that the model lists.

    `tolerance` is on the relative KKT residual: by default 1e-8, or 1e-6 if Ipopt solves the
    second stage. `textbook` runs the method as published, which stops on a step of 1e-6.
    """

    sampling: Literal["adaptive", "fixed", "exact"] = "adaptive"
    sample_size: int | None = None
    tolerance: float | None = None
    textbook: bool = False

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            check_tolerance(self.tolerance)
        if (size := self.sample_size) is None:
            return
        if not 2 <= size <= MAX_OUTCOMES:
            raise InputError(f"sample_size must be from 2 to {MAX_OUTCOMES:,}, not {size}.")
        if self.sampling == "exact":
            raise InputError("sampling=exact uses all the model's outcomes. Leave out sample_size.")
