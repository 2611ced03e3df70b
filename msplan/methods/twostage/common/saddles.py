"""Leaving a stationary point that may be a saddle or a maximum, where no slope shows the way."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from msplan.arrays import Floats

MOST_HALVINGS = 20  # Down to a millionth of the radius.

Point = TypeVar("Point")


def escape_saddle(
    move: Callable[[Floats], Point | None],
    radius: Floats,
    rng: np.random.Generator,
    drift: Floats | float = 0.0,
) -> Point | None:
    """`move(step)` for a random step of about `radius`, halved for as long as that gives None."""
    step = drift + radius * rng.normal(size=len(radius))
    moves = (move(step / 2**halvings) for halvings in range(MOST_HALVINGS))
    return next((point for point in moves if point is not None), None)
