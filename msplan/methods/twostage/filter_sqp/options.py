"""What the user may choose in `filter-sqp`."""

from dataclasses import dataclass

from msplan.errors import InputError
from msplan.methods.twostage.common.kkt import check_tolerance


@dataclass(frozen=True)
class FilterSqpOptions:
    """The options of `filter-sqp`. `tolerance` is on the relative KKT residual. A row is in the
    QP if it is within `epsilon` of binding, in units of the variables' sizes.

    `textbook` runs the method as published: `tolerance` is then on the step's length, and
    `epsilon` in the rows' own units.
    """

    tolerance: float | None = None
    epsilon: float = 0.5
    textbook: bool = False

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            check_tolerance(self.tolerance)
        if not self.epsilon >= 0:
            raise InputError(f"The option epsilon must be at least 0, not {self.epsilon}.")
