"""Fewer searches for garbage, while work makes many small objects and hardly any cycles."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

RARELY = 50_000  # New objects between searches. Python's own default is 700 or 2,000.


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """On a model of many nodes, the usual searches take up to a fifth of the time."""
    usual = gc.get_threshold()
    gc.set_threshold(usual[0] and max(usual[0], RARELY), *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)
