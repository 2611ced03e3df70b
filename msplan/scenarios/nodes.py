"""The parts of a policy graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from msplan.scenarios.values import checked_probabilities

Arcs = tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class Node:
    """`survival` is the chance that anything follows. Given that, `children` sum to 1."""

    t: int
    regime: int
    data: Any
    children: Arcs
    name: str | None = None
    survival: float = 1.0


def arcs_to(children: Sequence[int], probabilities: Any, what: str) -> Arcs:
    """Checked arcs, without those of probability zero."""
    checked = checked_probabilities(probabilities, len(children), what).tolist()
    return tuple((child, p) for child, p in zip(children, checked, strict=True) if p > 0)
