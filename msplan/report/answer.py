"""The answer in words: what to do first, what the plan costs, and how sure that is."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from msplan.policy.policy import Policy, trained
from msplan.policy.text import Caution, amount, percent, span
from msplan.report.certainty import PolicyValue, gap_of, simulated_value, value_of
from msplan.report.study import Study, is_sampled
from msplan.report.wording import probability
from msplan.simulation.compare import percentage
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
    savings = list(_savings(study))
    sentences += [sentence for sentence, _ in savings]
    warnings = list(cautions(study, policy, result))
    cards = [*_value_cards(study, value), *(card for _, card in savings), *_risk_cards(study)]
    return Answer(_headline(study, value), sentences, cards, warnings)


def _name(study: Study, value: PolicyValue) -> str:
    if value.basis == "table":
        return f"mean {study.word}"
    if value.is_risk_adjusted:
        return f"risk-adjusted {study.word}"
    return f"expected {study.word}" if study.definition.scenario_count > 1 else study.word


def _headline(study: Study, value: PolicyValue | None) -> str:
    if study.policy.status == "infeasible":
        return "No plan was found that meets every constraint."
    if value is None:
        return f"This plan could not be followed to the end, so its {study.word} is not known."
    if value.basis == "table":
        return f"On {value.source}, the plan's mean {study.word} is {study.money(value.shown)}."
    about = "about " if value.width else ""
    return f"The plan's {_name(study, value)} is {about}{study.money(value.shown)}."


def _on_value(study: Study, value: PolicyValue | None) -> Iterator[str]:
    if value is None or study.policy.status == "infeasible":
        return
    if value.basis == "table":
        yield f"This {study.word} describes those scenarios, and not the model's own expectation."
    elif study.definition.scenario_count == 1:
        return
    elif value.basis == "exact":
        yield f"This {study.word} is exact: it weighs {value.source} of the model."
    elif value.basis == "training sample":
        yield f"This {study.word} is for the training sample; new outcomes may do worse."
    elif value.ends:
        low, high = (amount(end, value.ends) for end in value.ends)
        yield (
            f"This {study.word} is an estimate from {value.source}: with 95% confidence, it is "
            f"between {low} and {high}."
        )
    elif value.width:
        yield f"This {study.word} comes from {value.source}, too few to say how sure it is."
    else:
        yield f"This {study.word} is the same on each of {value.source}."


def _on_quality(study: Study, value: PolicyValue | None) -> Iterator[str]:
    policy, definition = study.policy, study.definition
    has_bound = policy.bound is not None and math.isfinite(policy.bound)
    yield from _with_bound(study, value) if has_bound else _without_bound(policy)
    if value is not None and not definition.is_risk_neutral and not value.is_risk_adjusted:
        apart = ", so the distance from the bound to this mean is not a gap" * has_bound
        yield f"The plan is risk-averse: it gives bad futures more weight than a mean does{apart}."


def _with_bound(study: Study, value: PolicyValue | None) -> Iterator[str]:
    policy, definition = study.policy, study.definition
    kind = "an expected" if definition.is_risk_neutral else "a risk-adjusted"
    kind = kind if definition.scenario_count > 1 else "a"
    where = "On the training sample, no" if is_sampled(definition) else "No"
    limit = f"{'below' if study.minimises else 'above'} {amount(policy.bound or 0.0)}"
    limit = study.money(limit)
    proven, gap = f"{where} plan can have {kind} {study.word} {limit}", gap_of(policy, value)
    is_estimate = value is not None and value.basis == "estimate"
    if gap is None and (inner := policy.details.get("inner_bound")) is not None:
        yield (
            f"{proven}, and some plan is proven to reach {study.money(amount(inner))}. The gap "
            f"between the two is {percent(policy.gap or 0.0)}."
        )
    elif gap is None:
        yield f"{proven}."
        if is_estimate and is_sampled(definition):
            yield "That bound need not hold for new outcomes, so no gap is claimed."
    elif gap.is_closed:
        yield f"{proven}, so this one is optimal."
    else:
        yield f"{proven}, so the gap is {'about ' if is_estimate else ''}{gap.shown}."
    if trained(policy).run.settings.get("options", {}).get("assume_convex"):
        yield "The bound holds only if the model is convex, which was assumed and not checked."


def _savings(study: Study) -> Iterator[tuple[str, Card]]:
    """Over each rule, on the same paths."""
    if study.comparison is None or study.simulation is None:
        return
    pairs, source = study.comparison.differences, simulated_value(study.simulation).source
    for pair in pairs[pairs.policy.isin(study.policies)].itertuples():
        low, high = sorted(-study.definition.sign * end for end in (pair.low, pair.high))
        saving, size = (amount(x, (low, high)) for x in (pair.saving, abs(pair.saving)))
        verb = "costs" if study.minimises else "earns"
        side = "less" if (pair.saving >= 0) == study.minimises else "more"
        remark, share = f"on {source}", ""
        if 0 < high - low < math.inf:
            remark = f"95%: {span((low, high))}"
        if not math.isnan(pair.saving_share):
            remark = f"{percentage(pair.saving_share)} of its {study.word}; {remark}"
            share = f" ({percentage(abs(pair.saving_share))})"
        doubt = "" if pair.distinct else ", though these paths cannot tell the two apart"
        sentence = (
            f"On {source}, the plan {verb} {study.money(size)}{share} {side} than the rule "
            f"“{pair.baseline}”{doubt}."
        )
        label = f"{'Saving' if study.minimises else 'Gain'} over {pair.baseline}"
        yield sentence, Card(label, study.money(saving), remark)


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
    value = value_of(policy, result)
    gap = gap_of(policy, value)
    if policy.status in _CUT_SHORT and not (gap and gap.is_closed):
        yield f"{_CUT_SHORT[policy.status]}, so more training may improve the plan."
    if (violation := policy.details.get("violation") or 0) > 1e-5:
        yield f"The decision breaks a constraint by {violation:.3g}."
    if study.failure:
        yield f"The simulation failed, so its figures are missing. {study.failure}"
    if result is not None:
        yield from _on_fresh_draws(study, policy, value, result)
        yield from (note for note in result.notes if isinstance(note, Caution))
        yield from (one.shortfall for one in result.reliability.values() if one.shortfall)


def _on_fresh_draws(
    study: Study, policy: Policy, value: PolicyValue | None, result: Simulation
) -> Iterator[str]:
    """Training's figure is for its own sample, and may flatter the plan."""
    definition = trained(policy).definition
    if value and value.is_from_training and is_sampled(definition) and definition.is_risk_neutral:
        worst = max(definition.sign * end for end in value.interval or [value.mean])
        if not result.exact and all(definition.sign * end > worst for end in result.interval):
            mean = study.money(simulated_value(result).shown)
            yield f"In simulation the plan does worse than in training: its mean is about {mean}."


def _value_cards(study: Study, value: PolicyValue | None) -> Iterator[Card]:
    if value is not None and study.policy.status != "infeasible":
        yield Card(_name(study, value).capitalize(), study.money(value.shown), value.remark)
    if gap := gap_of(study.policy, value):
        yield Card("Gap to the best plan", gap.shown, gap.remark)
    if study.policy.status == "local":
        yield Card("Solution", "Local", "not proven to be the best")
    if value is not None and value.is_risk_adjusted and study.simulation is not None:
        mean = simulated_value(study.simulation)
        yield Card(f"Expected {study.word}", study.money(mean.shown), mean.remark)


def _risk_cards(study: Study) -> Iterator[Card]:
    if (result := study.simulation) is None:
        return
    for one in list(result.reliability.values())[:_MOST_CONSTRAINTS]:
        label = f"{one.name}: {'holds' if one.kind == 'chance' else 'buffered failure'}"
        yield Card(label, probability(one.probability), f"target {probability(one.target)}")
    if result.costs.max() - result.costs.min() > 1e-9 * abs(result.mean):
        worst = study.money(amount(result.cvar(), result.interval))
        yield Card("In a bad future", worst, "mean of the worst 5% of paths")
