"""Small pieces of sentences."""

import math
from collections.abc import Sequence

from msplan.policy import text


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def some(names: Sequence[str], most: int = 8) -> str:
    shown = [*names[:most], *[f"{len(names) - most:,} more"] * (len(names) > most)]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def amount(value: float, interval: tuple[float, float] | None = None) -> str:
    """With no more digits than the interval supports."""
    width = interval[1] - interval[0] if interval else 0.0
    if not (0 < width < math.inf and math.isfinite(value)):
        return text.number(float(value), 6)
    return text.number(round(float(value), 1 - math.floor(math.log10(width / 2))), 10)


def span(interval: tuple[float, float]) -> str:
    return " to ".join(amount(end, interval) for end in interval)


def probability(value: float) -> str:
    """With more digits the nearer it is to one."""
    digits = 3 + max(0, math.floor(-math.log10(max(1 - value, 1e-9))) - 1)
    return f"{100 * value:.{digits}g}%"
