"""What is known of a policy's value: the best figure, its basis, and the gap that it supports."""

import math
from dataclasses import dataclass
from typing import Literal

from msplan.policy.policy import Policy, trained
from msplan.report import wording
from msplan.report.study import is_sampled
from msplan.simulation.result import Simulation
from msplan.tolerances import SIGNIFICANT


@dataclass(frozen=True)
class Value:
    """`source` names the paths behind it. Only an estimate has an `interval`."""

    mean: float
    basis: Literal["exact", "estimate", "training sample", "table"]
    source: str
    interval: tuple[float, float] | None = None
    is_risk_adjusted: bool = False

    @property
    def width(self) -> float:
        """Of the interval: zero if all paths agree, and infinite if there is only one."""
        width = self.interval[1] - self.interval[0] if self.interval else 0.0
        return 0.0 if width <= 1e-9 * abs(self.mean) else width if width < math.inf else math.inf

    @property
    def ends(self) -> tuple[float, float] | None:
        return self.interval if 0 < self.width < math.inf else None

    @property
    def shown(self) -> str:
        return wording.amount(self.mean, self.ends)

    @property
    def remark(self) -> str:
        if self.ends:
            return f"95%: {wording.span(self.ends)}"
        if self.basis == "training sample":
            return "on the training sample"
        return "exact" if self.basis == "exact" else f"on {self.source}"


def simulated_value(result: Simulation) -> Value:
    """The plain mean."""
    if result._names is not None:
        return Value(result.mean, "table", wording.counted(result.paths, "given scenario"))
    if not result.exact:
        source = wording.counted(result.paths, "simulated path")
        return Value(result.mean, "estimate", source, result.interval)
    source = f"all {result.paths:,} paths"
    return Value(
        result.mean, "training sample" if is_sampled(result._definition) else "exact", source
    )


def training_estimate(policy: Policy) -> Value | None:
    mean, ends = policy.objective, policy.interval
    if mean is None or ends is None or not trained(policy).definition.is_risk_neutral:
        return None
    return Value(mean, "estimate", "a sample drawn at the end of training", ends)


def value_of(policy: Policy, result: Simulation | None) -> Value | None:
    definition, objective, ends = trained(policy).definition, policy.objective, policy.interval
    averse, simulated = not definition.is_risk_neutral, simulated_value(result) if result else None
    if result and simulated and simulated.basis != "estimate":
        if averse and result.risk_adjusted is not None:
            return Value(result.risk_adjusted, simulated.basis, simulated.source, None, True)
        return simulated
    if objective is None:
        return simulated
    if ends is None and policy.bound is not None and not is_sampled(definition):
        return Value(objective, "exact", "every path", None, averse)
    if (estimate := training_estimate(policy)) is not None:
        # A two-stage method often ends on a far larger sample than the report draws.
        is_stored = trained(policy).result.decision is not None
        if simulated is None or (is_stored and estimate.width < simulated.width):
            return estimate
    return simulated


@dataclass(frozen=True)
class Gap:
    """The most by which another plan can beat this one: as in `Policy.gap`.

    `is_mostly_noise` if sampling error is the larger part."""

    shown: str
    is_closed: bool
    is_mostly_noise: bool


def gap_of(policy: Policy, value: Value | None) -> Gap | None:
    """None unless the value and the bound measure the same thing."""
    definition, bound = trained(policy).definition, trained(policy).result.bound
    if value is None or value.basis == "table" or bound is None or not math.isfinite(bound):
        return None
    is_estimate = value.basis == "estimate"
    if is_estimate and (is_sampled(definition) or not definition.is_risk_neutral or not value.ends):
        return None
    worst = max(definition.sign * end for end in value.ends or [value.mean])
    gap = trained(policy).gap_to(worst) or 0.0
    if gap <= SIGNIFICANT:
        # An interval wholly beyond the bound is an unlucky sample, and proves nothing.
        return None if is_estimate else Gap("None", True, False)
    return Gap(wording.share(gap), False, value.width >= worst - bound)
