"""What is known of a policy's value: the best figure, its basis, and the gap that it supports."""

import math
from dataclasses import dataclass
from typing import Literal

from msplan.policy import text
from msplan.policy.policy import Policy, trained
from msplan.report import wording
from msplan.report.study import is_sampled
from msplan.simulation.result import Simulation, records_of
from msplan.tolerances import SIGNIFICANT

Basis = Literal["exact", "estimate", "training sample", "table"]
_MOST_COUNTED = 1e15  # A float counts paths exactly up to here.


@dataclass(frozen=True)
class PolicyValue:
    """A policy's cost or profit. `source` names the paths behind it. Only an estimate has an
    `interval`."""

    mean: float
    basis: Basis
    source: str
    interval: tuple[float, float] | None = None
    is_risk_adjusted: bool = False
    is_from_training: bool = False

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
        return text.amount(self.mean, self.ends)

    @property
    def remark(self) -> str:
        if self.ends:
            return f"95%: {text.span(self.ends)}"
        if self.basis == "training sample":
            return "on the training sample"
        return "exact" if self.basis == "exact" else f"on {self.source}"


def simulated_value(result: Simulation) -> PolicyValue:
    """The plain mean."""
    records = records_of(result)
    if records.names is not None:
        kind = "given" if result.probabilities is None else "weighted"
        return PolicyValue(result.mean, "table", wording.counted(result.paths, f"{kind} scenario"))
    if not result.exact:
        source = wording.counted(result.paths, "simulated path")
        return PolicyValue(result.mean, "estimate", source, result.interval)
    source = f"all {result.paths:,} paths"
    return PolicyValue(
        result.mean, "training sample" if is_sampled(records.definition) else "exact", source
    )


def value_of(policy: Policy, result: Simulation | None) -> PolicyValue | None:
    """Training's own figure where it has one, unless the paths are the user's own."""
    definition, simulated = trained(policy).definition, simulated_value(result) if result else None
    is_averse = not definition.is_risk_neutral
    if simulated is None and is_sampled(definition):
        return None  # It got stuck on new outcomes, which its value on the sample would hide.
    if simulated is not None and simulated.basis == "table":
        return simulated
    if policy.objective is not None:
        if policy.interval is not None:
            source = "a sample drawn at the end of training"
            return PolicyValue(
                policy.objective, "estimate", source, policy.interval, is_averse, True
            )
        count = definition.scenario_count
        source = f"all {count:,.0f} paths" if count < _MOST_COUNTED else "every path"
        basis: Basis = "training sample" if is_sampled(definition) else "exact"
        return PolicyValue(policy.objective, basis, source, None, is_averse, True)
    if simulated and result and is_averse and result.risk_adjusted is not None:
        return PolicyValue(result.risk_adjusted, simulated.basis, simulated.source, None, True)
    return simulated


@dataclass(frozen=True)
class Gap:
    """The gap from the bound to a policy's value, as `Policy.gap` defines it, in words."""

    shown: str
    remark: str
    is_closed: bool


def gap_of(policy: Policy, value: PolicyValue | None) -> Gap | None:
    """None unless the value and the bound measure the same thing."""
    own = trained(policy)
    definition, bound = own.definition, own.result.bound
    if value is None or value.basis == "table" or bound is None or not math.isfinite(bound):
        return None
    gap = own.gap_to(definition.sign * value.mean) or 0.0
    if value.basis != "estimate":
        is_closed = gap <= SIGNIFICANT
        return Gap(text.percent(gap), "optimal" if is_closed else value.remark, is_closed)
    # A simulated mean beyond the bound is a lucky sample, and proves nothing.
    is_comparable = definition.is_risk_neutral and not is_sampled(definition) and value.ends and gap
    if not (value.is_from_training or is_comparable):
        return None
    low, high = sorted(own.gap_to(definition.sign * end) or 0.0 for end in value.interval or ())
    return Gap(text.percent(gap), f"95%: {text.percent(low)} to {text.percent(high)}", False)
