"""The answer in words: what to do first, what the plan costs, and how sure that is."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from msplan.policy.policy import Policy, trained
from msplan.policy.text import Caution
from msplan.report.certainty import Value, gap_of, simulated_value, training_estimate, value_of
from msplan.report.study import Study, is_sampled
from msplan.report.wording import amount, probability
from msplan.simulation.result import Simulation

_MOST_CONSTRAINTS = 2
_CUT_SHORT = {
    "iterations": "Training stopped at its iteration limit",
    "time_limit": "Training stopped at its time limit",
    "interrupted": "Training was interrupted",
    "running": "This is a checkpoint of a run that did not finish",
}


class Card(NamedTuple):
    label: str
    value: str
    remark: str


@dataclass(frozen=True)
class Answer:
    """`cautions` are what a reader must not miss."""

    headline: str
    sentences: list[str]
    cards: list[Card]
    cautions: list[str]


def answer(study: Study) -> Answer:
    policy, result = study.policy, study.simulation
    value = value_of(policy, result)
    sentences = list(_on_value(study, value))
    if value and study.minimises and value.mean < 0 and policy.status != "infeasible":
        sentences.append("A negative cost is a net gain.")
    sentences += [*_on_quality(study, value), *_on_reliability(result)]
    warnings = list(cautions(study, policy, result))
    return Answer(_headline(study, value), sentences, list(_cards(study, value)), warnings)


def _name(study: Study, value: Value) -> str:
    if value.basis == "table":
        return f"mean {study.word}"
    if value.is_risk_adjusted:
        return f"risk-adjusted {study.word}"
    return f"expected {study.word}" if study.definition.scenario_count > 1 else study.word


def _headline(study: Study, value: Value | None) -> str:
    if study.policy.status == "infeasible":
        return "No plan was found that meets every constraint."
    if value is None:
        return f"This plan could not be followed to the end, so its {study.word} is not known."
    if value.basis == "table":
        return f"On {value.source}, the plan's mean {study.word} is {value.shown}."
    return f"The plan's {_name(study, value)} is {'about ' * (value.width > 0)}{value.shown}."


def _on_value(study: Study, value: Value | None) -> Iterator[str]:
    if value is None or study.policy.status == "infeasible":
        return
    if value.basis == "table":
        yield "That describes those scenarios, and is no estimate of the model's own expectation."
    elif study.definition.scenario_count == 1:
        return
    elif value.basis == "exact":
        yield f"That is exact: it weighs {value.source} of the model."
    elif value.basis == "training sample":
        yield f"That weighs {value.source} of the training sample; new outcomes may do worse."
    elif value.ends:
        low, high = (amount(end, value.ends) for end in value.ends)
        yield (
            f"That is an estimate from {value.source}: with 95% confidence, it is between {low} "
            f"and {high}."
        )
    elif value.width:
        yield f"That comes from {value.source}, too few to say how far off it may be."
    else:
        yield f"That is the same on each of {value.source}."


def _on_quality(study: Study, value: Value | None) -> Iterator[str]:
    policy, definition = study.policy, study.definition
    has_bound = policy.bound is not None and math.isfinite(policy.bound)
    yield from _with_bound(study, value) if has_bound else _without_bound(policy)
    if value is not None and not definition.is_risk_neutral and not value.is_risk_adjusted:
        apart = ", so the distance from the bound to this mean is not a gap" * has_bound
        yield f"The plan is risk-averse: it gives bad futures more weight than a mean does{apart}."


def _with_bound(study: Study, value: Value | None) -> Iterator[str]:
    policy, definition = study.policy, study.definition
    kind = "an expected" if definition.is_risk_neutral else "a risk-adjusted"
    kind = kind if definition.scenario_count > 1 else "a"
    where = "On the training sample, no" if is_sampled(definition) else "No"
    limit = f"{'below' if study.minimises else 'above'} {amount(policy.bound or 0.0)}"
    proven, gap = f"{where} plan can have {kind} {study.word} {limit}", gap_of(policy, value)
    is_estimate = value is not None and value.basis == "estimate"
    if gap is None:
        yield f"{proven}."
    elif gap.is_closed:
        yield f"{proven}, so this one is optimal."
    else:
        confidence = "with the same confidence " * is_estimate
        yield f"{proven}, so {confidence}none beats this one by more than {gap.shown}."
        if gap.is_mostly_noise:
            yield "Most of that margin is sampling error, which more paths would narrow."
            yield from _from_training(policy, value)
    if is_estimate and is_sampled(definition):
        yield "That bound need not hold for new outcomes, so no gap is claimed."
    if trained(policy).run.settings.get("options", {}).get("assume_convex"):
        yield "The bound holds only if the model is convex, which was assumed and not checked."


def _from_training(policy: Policy, value: Value | None) -> Iterator[str]:
    """Training printed a figure of its own, so the reader needs to know how the two relate."""
    own = training_estimate(policy)
    if own and value and own.width < value.width:
        gap = gap_of(policy, own)
        margin = f", with a gap of at most {gap.shown}" if gap else ""
        yield f"Training's own estimate, in which luck largely cancels, is {own.shown}{margin}."


def _without_bound(policy: Policy) -> Iterator[str]:
    if policy.status == "local":
        yield (
            "This is a local solution: the search found no better plan nearby, but the model is "
            "not known to be convex, so there may be one elsewhere."
        )
    elif policy.status == "optimal":
        where = " on the training sample" * is_sampled(trained(policy).definition)
        yield f"The method found it optimal{where}, to its tolerance, but gives no separate bound."
    elif policy.status != "infeasible":
        yield "There is no bound, so nothing shows how near the best plan this one is."
        if (
            any(s.reliabilities for s in trained(policy).definition.stages)
            or trained(policy).model.doubt
        ):
            yield "The model is not known to be convex, so at best this is a local solution."


def _on_reliability(result: Simulation | None) -> Iterator[str]:
    for one in list(result.reliability.values())[:_MOST_CONSTRAINTS] if result else ():
        verb = "holds with a" if one.kind == "chance" else "has a buffered failure"
        low, high = map(probability, one.interval)
        ends = f" (95% interval {low} to {high})" * (one.interval[0] < one.interval[1])
        yield (
            f"The constraint “{one.name}” {verb} probability of {probability(one.probability)}"
            f"{ends}, against a target of {probability(one.target)}."
        )


def cautions(study: Study, policy: Policy, result: Simulation | None) -> Iterator[str]:
    if message := policy.details.get("message"):
        yield str(message)
    gap = gap_of(policy, value_of(policy, result))
    if policy.status in _CUT_SHORT and not (gap and gap.is_closed):
        yield f"{_CUT_SHORT[policy.status]}, so more training may improve the plan."
    if (violation := policy.details.get("violation") or 0) > 1e-5:
        yield f"The decision breaks a constraint by {violation:.3g}."
    if study.failure:
        yield f"The simulation failed, so its figures are missing. {study.failure}"
    if result is not None:
        yield from (note for note in result.notes if isinstance(note, Caution))
        yield from (one.shortfall for one in result.reliability.values() if one.shortfall)


def _cards(study: Study, value: Value | None) -> Iterator[Card]:
    policy, result = study.policy, study.simulation
    if value is not None and policy.status != "infeasible":
        yield Card(_name(study, value).capitalize(), value.shown, value.remark)
    if value is not None and value.is_risk_adjusted and result is not None:
        mean = simulated_value(result)
        yield Card(f"Expected {study.word}", mean.shown, mean.remark)
    if policy.bound is not None and math.isfinite(policy.bound):
        basis = "for the training sample" if is_sampled(study.definition) else "proven"
        basis += ", risk-adjusted" * (not study.is_risk_neutral)
        yield Card(f"{'Lower' if study.minimises else 'Upper'} bound", amount(policy.bound), basis)
    if value is not None and (gap := gap_of(policy, value)):
        basis = "optimal" if gap.is_closed else "at most"
        basis += {"estimate": ", with 95% confidence", "exact": ""}.get(
            value.basis, ", in training"
        )
        yield Card("Gap to the best plan", gap.shown, basis)
    if policy.status == "local":
        yield Card("Solution", "Local", "not proven to be the best")
    if result is None:
        return
    for one in list(result.reliability.values())[:_MOST_CONSTRAINTS]:
        label = f"{one.name}: {'holds' if one.kind == 'chance' else 'buffered failure'}"
        yield Card(label, probability(one.probability), f"target {probability(one.target)}")
    if result.costs.max() - result.costs.min() > 1e-9 * abs(result.mean):
        worst = amount(result.cvar(), result.interval)
        yield Card("In a bad future", worst, "mean of the worst 5% of paths")
