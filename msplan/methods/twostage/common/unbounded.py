"""The report of a descent that runs off to infinity."""

from collections.abc import Callable, Iterable

import numpy as np

from msplan.arrays import Floats
from msplan.errors import UnboundedError

DIVERGED = 1e18
MOST_NAMED = 8


def check_bounded(
    point: Floats, names: Callable[[], Iterable[str]], limit: float = DIVERGED
) -> None:
    """For a feasible point that a descent has led to."""
    if np.abs(point).max(initial=0.0) > limit:
        raise unbounded_error(point, names())


def unbounded_error(moves: Floats, names: Iterable[str]) -> UnboundedError:
    """Blames the variables that moved furthest."""
    far = np.abs(moves).max() / 1e4
    running = dict.fromkeys(name for name, x in zip(names, moves, strict=True) if abs(x) > far)
    return UnboundedError(
        "The model seems unbounded: its objective improves without limit as "
        f"{', '.join(list(running)[:MOST_NAMED])} runs away. Check the objective's signs, and add "
        "the missing bound: variables are free unless given lower= and upper=."
    )
