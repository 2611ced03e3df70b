"""What the three SQP methods share as they were published: a plain QP in the user's units."""

from typing import Any, NamedTuple

import numpy as np

from msplan.arrays import Floats
from msplan.errors import InputError
from msplan.lowering.program import Program
from msplan.solvers.interface import Status
from msplan.solvers.stage_solver import solve_once

TOLERANCE = 1e-6  # On a step's length. A line search cannot see what a shorter one gains.
NO_STEP = "The published method found no step from this point. Leave out textbook to go on."


class Direction(NamedTuple):
    step: Floats
    duals: Floats


def direction(
    gradient: Floats, factor: Any, jacobian: Any, rows: tuple[Floats, Floats],
    box: tuple[Floats, Floats], solver: str,
) -> Direction | None:  # fmt: skip
    """Minimises `gradient @ d + |factor @ d|^2 / 2`, with limits on `jacobian @ d` and on `d`."""
    limits = dict(zip(("row_lower", "row_upper", "lower", "upper"), (*rows, *box), strict=True))
    if not np.isfinite(np.append(gradient, jacobian.data)).all():
        return None
    found = solve_once(Program.of(gradient, jacobian, factor=factor, **limits), solver)
    return Direction(found.primal[0], found.duals[0]) if found.status[0] == Status.OPTIMAL else None


def settle(options: Any, name: str, usual: Any, published: Any, *, is_fixed: bool = False) -> None:
    """Fills in an option whose default depends on `textbook`, which fixes it if `is_fixed`."""
    if (given := getattr(options, name)) is None:
        object.__setattr__(options, name, published if options.textbook else usual)
    elif is_fixed and options.textbook and given != published:
        raise InputError(f"The published method has no {name}={given}. Leave out that or textbook.")
