"""What the user may choose in `sampled-sqp`."""

import math
from dataclasses import dataclass
from typing import Literal

from msplan.errors import InputError
from msplan.methods.twostage.common.textbook import settle
from msplan.validation import MAX_OUTCOMES


@dataclass(frozen=True)
class SampledSqpOptions:
    """The options of `sampled-sqp`.

    `sample_size` is the first or the fixed N, `noise_share` the eta of the adaptive rule, and
    `growth` the exponent of the schedule. `curvature` states alpha; it is estimated if None.

    `subproblem="linearised"` takes the steps of Algorithm 2, whose nu is `step_scale` and whose
    first mu is `step_allowance`. `tolerance` is on the predicted reduction, and is relative.
    `textbook` runs the method as it was published.
    """

    sampling: Literal["adaptive", "scheduled", "fixed"] = "adaptive"
    sample_size: int = 10
    max_samples: int | None = None
    noise_share: float = 0.25
    growth: float = 1.25
    curvature: float | None = None
    subproblem: Literal["exact", "linearised"] | None = None
    step_scale: float = 1.0
    step_allowance: float = 1.0
    tolerance: float | None = None
    evaluation_samples: int | None = None
    textbook: bool = False

    def __post_init__(self) -> None:
        settle(self, "subproblem", "exact", "linearised", is_fixed=True)
        for name in ("noise_share", "growth", "curvature", "tolerance"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"The option {name} must be positive, not {value}.")
        for name, least in (("sample_size", 1), ("max_samples", 1), ("evaluation_samples", 0)):
            if (value := getattr(self, name)) is not None and not least <= value <= MAX_OUTCOMES:
                raise InputError(
                    f"The option {name} must be from {least} to {MAX_OUTCOMES:,}, not {value}."
                )
        if not (0 < self.step_scale <= 1 and 0 <= self.step_allowance <= 1):
            raise InputError("step_scale must be in (0, 1], and step_allowance in [0, 1].")
        for names, option, needed in (
            (("noise_share",), "sampling", "adaptive"),
            (("growth",), "sampling", "scheduled"),
            (("step_scale", "step_allowance"), "subproblem", "linearised"),
        ):
            for name in names:
                if (
                    getattr(self, name) != getattr(SampledSqpOptions, name)
                    and getattr(self, option) != needed
                ):
                    raise InputError(f"The option {name} applies only with {option}={needed}.")
