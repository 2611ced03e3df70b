"""What the user may choose in `qcc` and `qb`."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal

from msplan.errors import InputError
from msplan.methods.twostage.common.textbook import settle


@dataclass(frozen=True)
class QccOptions:
    """The options of `qcc`: the paper's model C, B or A, and A's share `tau` of the old cut.
    `textbook` runs the method as published, by default with scalar curvature."""

    cuts: Literal["all", "two", "one"] = "all"
    tau: float | None = None
    curvature: Literal["matrix", "scalar"] | None = None
    textbook: bool = False

    def __post_init__(self) -> None:
        settle(self, "curvature", "matrix", "scalar")
        if self.cuts not in ("all", "two", "one"):
            raise InputError(f"cuts is {self.cuts!r}. Choose 'all', 'two' or 'one'.")
        tau = self.tau
        if tau is not None and (
            self.cuts != "one" or not isinstance(tau, float) or not 0 < tau < 1
        ):
            raise InputError(f"tau is {tau!r}. It lies between 0 and 1, and needs cuts='one'.")
        if self.textbook and self.cuts == "one" and tau is None:
            raise InputError(
                "The published model with one cut needs tau. Give it, between 0 and 1."
            )


@dataclass(frozen=True)
class QbOptions(QccOptions):
    """The options of `qb`. `step_size` fixes the paper's lambda."""

    step_size: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.step_size
        if given is not None and not (isinstance(given, Real) and 0 < given < math.inf):
            raise InputError(f"step_size is {given!r}. Give a positive number, or leave it out.")
