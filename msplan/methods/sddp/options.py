"""The options of `sddp` and `dasc`."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from msplan.errors import InputError


@dataclass(frozen=True)
class CutOptions:
    """`multi_cut` keeps a cut for each outcome; by default `sddp` does so for two stages only.

    `stall` stops training once the bound has risen by at most `stall_tolerance`, relative, over
    that many iterations. `assume_convex` vouches for stages that the rules cannot show convex."""

    multi_cut: bool | None = None
    stall: int | None = None
    stall_tolerance: float = 1e-6
    assume_convex: bool = False

    def __post_init__(self) -> None:
        for name in ("stall", "modulus", "penalty"):
            if (value := getattr(self, name, None)) is not None and not 0 < value < np.inf:
                raise InputError(f"The option {name} must be positive, not {value}.")
        if not self.stall_tolerance >= 0:
            raise InputError(f"stall_tolerance must be at least 0, not {self.stall_tolerance}.")


@dataclass(frozen=True)
class SddpOptions(CutOptions):
    """`integer_cuts`: "auto" takes at each step the cheapest kind that makes progress."""

    integer_cuts: Literal["auto", "benders", "strengthened", "lagrangian"] = "auto"


@dataclass(frozen=True)
class DascOptions(CutOptions):
    """`curvature="scalar"` is the paper's method, and `modulus` states its alpha. `penalty` moves
    the equalities that hold an incoming state into the cost, which changes the problem."""

    curvature: Literal["matrix", "scalar"] = "matrix"
    modulus: float | None = None
    penalty: float | None = None
