"""The answer of a comparison in words: which policy did better, and which trained faster."""

from collections.abc import Iterator

from msplan.policy.text import amount, some, span
from msplan.report.answer import Answer, Card, cautions
from msplan.report.certainty import simulated_value
from msplan.report.study import Study
from msplan.report.wording import counted
from msplan.simulation.compare import Comparison, percentage

_MOST_PAIRS = 3


def verdict(study: Study, comparison: Comparison) -> Answer:
    cards, concerned = [], dict[str, list[str]]()
    for name, result in study.simulations.items():
        value = simulated_value(result)
        cards.append(Card(name, study.money(value.shown), f"mean {study.word}; {value.remark}"))
    for name, policy in study.policies.items():
        for caution in cautions(study, policy, study.simulations[name]):
            concerned.setdefault(caution, []).append(name)
    sentences = [*_on_differences(study, comparison), *_on_speed(study, comparison)]
    if local := [name for name, policy in study.policies.items() if policy.status == "local"]:
        sentences.append(f"Only a local solution is known for {some(local)}.")
    if not study.is_risk_neutral:
        sentences.append(
            "These are plain means: a risk-averse policy gives up some of its mean on purpose, "
            "so compare the tails too."
        )
    warnings = [f"{some(names)}: {caution}" for caution, names in concerned.items()]
    return Answer(comparison.verdict, sentences, cards, [*comparison.notes, *warnings])


def _on_differences(study: Study, comparison: Comparison) -> Iterator[str]:
    yield "Every policy met the same paths, so luck largely cancels between them."
    pairs = comparison.differences
    for pair in pairs[pairs.distinct][:_MOST_PAIRS].itertuples():
        is_better = study.definition.sign * pair.difference < 0
        winner, loser = (pair.policy, pair.baseline) if is_better else (pair.baseline, pair.policy)
        low, high = sorted([abs(pair.low), abs(pair.high)])
        size = study.money(amount(abs(pair.difference), (low, high)))
        if whole := abs(study.simulations[loser].mean):
            size += f" ({percentage(abs(pair.difference) / whole)})"
        does = f"costs {size} less" if study.minimises else f"earns {size} more"
        interval = f" (95% interval {span((low, high))})" * (high - low > 1e-9 * high)
        yield f"On average {winner} {does} than {loser}{interval}."


def _on_speed(study: Study, comparison: Comparison) -> Iterator[str]:
    """At the tightest level that all reached, or else at the loosest."""
    levels = [level for _, level in comparison.levels.groupby("within")]
    if not levels:
        return
    level = next((level for level in levels if level.iterations.notna().all()), levels[-1])
    reached = level.dropna().sort_values("seconds")
    times = [
        f"{row.policy} {counted(int(row.iterations), 'iteration')} ({row.seconds:,.2f} s)"
        for row in reached.itertuples()
    ]
    missed = list(level.policy[level.iterations.isna()])
    never = f"; {some(missed)} did not get there" if missed else ""
    if times:
        within = f"{100 * level.within.iloc[0]:g}%"
        yield f"A bound within {within} of the best {study.word} took {some(times)}{never}."
