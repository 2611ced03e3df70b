"""What the user may choose in `filter-sqp`."""

from dataclasses import dataclass

from msplan.errors import InputError
from msplan.methods.twostage.common.kkt import check_tolerance


@dataclass(frozen=True)
class FilterSqpOptions:
    """The options of `filter-sqp`. `tolerance` is on the relative KKT residual. A row is in the
    QP if it is within `epsilon` of binding, in units of the variables' sizes."""

    tolerance: float = 1e-8
    epsilon: float = 0.5

    def __post_init__(self) -> None:
        check_tolerance(self.tolerance)
        if not self.epsilon >= 0:
            raise InputError(f"The option epsilon must be at least 0, not {self.epsilon}.")
