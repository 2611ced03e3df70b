"""Small pieces of sentences."""

import math


def counted(count: int, thing: str) -> str:
    return f"1 {thing}" if count == 1 else f"{count:,} {thing}s"


def probability(value: float) -> str:
    """With more digits the nearer it is to one."""
    digits = 3 + max(0, math.floor(-math.log10(max(1 - value, 1e-9))) - 1)
    return f"{100 * value:.{digits}g}%"
