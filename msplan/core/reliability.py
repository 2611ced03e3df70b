"""How reliable a decision is, measured on a sample or on listed outcomes."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from msplan.arrays import Bools, Floats
from msplan.model.definition import Reliability

NUDGE = 1e-6
_TOLERANCE = 1e-10  # A relative change of the design, or a difference of probabilities.


@dataclass(frozen=True)
class ReliabilityEstimate:
    """How reliably a constraint holds.

    `probability` is that of holding for a chance constraint, and the buffered probability of
    failure for a buffered one. `interval` covers it at 95%, and is a point if it is exact.

    `shortfall` is a sentence for the user, when the whole interval misses `target`.
    """

    name: str
    kind: Literal["chance", "buffered"]
    target: float
    probability: float
    interval: tuple[float, float]
    shortfall: str | None


def assess(
    block: Reliability, excess: Floats, weights: Floats | None = None, node: str = ""
) -> ReliabilityEstimate:
    """`excess[i]` is the largest of the block's rows on path `i`.

    `weights` are the paths' probabilities if those are all that can happen, and None for a sample.
    `node` is for the shortfall's sentence.
    """
    count = len(excess)
    shares = np.full(count, 1 / count) if weights is None else weights / weights.sum()
    terms = excess <= 0 if block.kind == "chance" else _buffered_terms(excess, shares)
    # Rounded, or nine outcomes in ten could add up to just under 0.9.
    probability = min(float(f"{(shares * terms).sum():.13g}"), 1.0)
    if weights is not None:
        interval = (probability, probability)
    elif block.kind == "chance":
        interval = _binomial_interval(probability, count)
    else:
        interval = _binomial_interval(probability, _as_many_coin_tosses(terms, probability))
    name = block.name or block.line
    shortfall = _shortfall(block, node, probability, interval)
    return ReliabilityEstimate(
        name, block.kind, block.probability, probability, interval, shortfall
    )


def is_rounding(values: Floats, nudged: Floats, share: float = _TOLERANCE) -> Bools:
    """By [row, outcome]: whether changing the design by `share` could explain any miss.

    `nudged` has the rows at the design times `1 - NUDGE`. Each row and outcome is judged by its
    own size, so that a huge one excuses no other.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        sizes = np.abs(nudged - values) / NUDGE
        return values <= share * np.where(np.isfinite(sizes), sizes, 0.0)


def worst(found: Iterable[ReliabilityEstimate]) -> ReliabilityEstimate:
    """Of one constraint's results in several nodes: a sure miss, or else the least to spare."""

    def spare(one: ReliabilityEstimate) -> tuple[bool, float]:
        above = one.probability - one.target
        return one.shortfall is None, above if one.kind == "chance" else -above

    return min(found, key=spare)


def _buffered_terms(excess: Floats, shares: Floats) -> Floats:
    """Terms whose mean is the buffered probability: the least mean of `(1 + a excess)+`, a >= 0.

    That is the size of the upper tail whose mean is zero.
    """
    if (excess[shares > 0] <= 0).all():
        return np.zeros(len(excess))
    if not np.isfinite(excess).all():
        return np.ones(len(excess))
    worst_first = np.argsort(-excess)
    past_zero = np.cumsum((shares * excess)[worst_first]) < 0
    if not past_zero.any():
        return np.ones(len(excess))
    return np.maximum(1 - excess / excess[worst_first[past_zero.argmax()]], 0.0)


def _as_many_coin_tosses(terms: Floats | Bools, mean: float) -> float:
    """The number of trials whose share of successes would be as uncertain as this mean."""
    variance = float(np.var(terms))
    if variance == 0:
        return len(terms) / 2  # An exponential tail has twice the binomial variance.
    return len(terms) * min(mean * (1 - mean) / variance, 1.0)


def _binomial_interval(share: float, trials: float) -> tuple[float, float]:
    """Clopper and Pearson's, which keeps its coverage when failures are few."""
    from scipy.special import betaincinv

    hits, misses = share * trials, (1 - share) * trials
    return (
        float(betaincinv(hits, misses + 1, 0.025)) if hits > 0 else 0.0,
        float(betaincinv(hits + 1, misses, 0.975)) if misses > 0 else 1.0,
    )


def _shortfall(
    block: Reliability, node: str, probability: float, interval: tuple[float, float]
) -> str | None:
    low, high = interval
    if block.kind == "chance":
        short, verb = high < block.probability - _TOLERANCE, "holds with probability"
    else:
        short, verb = (
            low > block.probability + _TOLERANCE,
            "has a buffered failure probability of",
        )
    if not short:
        return None
    subject = repr(block.name) if block.name else f"at {block.line}"
    if node:
        subject += f" in {node}"
    sentence = f"The {block.kind} constraint {subject} {verb} {probability:.5g}"
    if low == high:
        return f"{sentence}, which misses its target of {block.probability:g}."
    return (
        f"{sentence} (95% interval {low:.5g} to {high:.5g}), which misses its target of "
        f"{block.probability:g}. Train on more samples, or ask for a little more than you need."
    )
