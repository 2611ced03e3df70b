"""The first-stage decision, as a sentence and as small tables."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msplan.policy import text
from msplan.policy.policy import Policy, trained
from msplan.policy.text import some
from msplan.report.dates import stage_name
from msplan.report.roles import Roles, roles_of
from msplan.report.study import FAILED_SOLVE, Study

_SHOWN, _MOST_ROWS, _MOST_ARRAYS, _SPOKEN = 6, 300, 12, 5


@dataclass(frozen=True)
class DecisionTable:
    """`rows` are always shown, and `rest` on request. `more` says what `rest` holds."""

    header: list[str]
    rows: list[list[str]]
    rest: list[list[str]]
    more: str


@dataclass(frozen=True)
class Decision:
    sentence: str
    tables: list[DecisionTable]
    remark: str


def decision(study: Study) -> Decision | None:
    columns = {}
    for name, policy in study.policies.items():
        with suppress(*FAILED_SOLVE):
            if len(
                means := _means(
                    policy, study.roles if study.is_plan else roles_of(trained(policy).definition)
                )
            ):
                columns[name] = means
    if not columns:
        return None
    values = pd.concat(columns, axis=1, sort=False)
    every = {str(name): part.droplevel(0) for name, part in values.groupby(level=0, sort=False)}
    arrays = {name: part for name, part in every.items() if not name or part.any(axis=None)}
    heads = list(columns) if not study.is_plan else [""]
    tables = [
        _table(study, name, part, heads) for name, part in list(arrays.items())[:_MOST_ARRAYS]
    ]
    outcomes, remarks = len(trained(study.policy).first_stage_weights), []
    if outcomes > 1:
        remarks.append(
            f"The first stage sees one of {outcomes:,} outcomes before it decides, so these are "
            "means; `policy.decide` answers for each."
        )
    if any(study.definition.stages[node].outgoing for node, _ in study.definition.graph.root):
        remarks.append("A state is given as it stands at the end of the stage.")
    if idle := [name for name in every if name not in arrays]:
        remarks.append(f"All zero: {some(idle)}.")
    if omitted := list(arrays)[_MOST_ARRAYS:]:
        remarks.append(f"Left out for space: {some(omitted)}.")
    is_spoken = study.is_plan and study.policy.status != "infeasible"
    sentence = _sentence(study, values.iloc[:, 0], outcomes) if is_spoken else ""
    return Decision(sentence, tables, " ".join(remarks))


def _means(policy: Policy, roles: Roles) -> pd.Series:
    """Of the decisions, by array and label. The scalars are the array with no name."""
    found = {
        (block.name, label) if block.shape else ("", block.name): mean
        for block, means in trained(policy).first_stage_means()
        if roles.is_decision(block.name)
        for label, mean in zip(block.labels, means.ravel(), strict=True)
    }
    return pd.Series(found, dtype=float)


def _sentence(study: Study, values: pd.Series, outcomes: int) -> str:
    """A few values are spelled out. Of many, the first few arrays' largest, since units may differ
    within an array: in a two-stage model, of the states, since those are what is committed."""
    stages = study.definition.stages
    committed = stages[0].outgoing if len(stages) == 2 else {}
    first = f"first stage ({date})" if (date := stage_name(study.definition, 0)) else "first stage"
    opening = f"On average, its {first} sets" if outcomes > 1 else f"Its {first} sets"

    def amount(name: str, value: float) -> str:
        return f"{_number(value)} {study.definition.unit_names.get(name, '')}".rstrip()

    is_few, settings = len(values) <= _SPOKEN, []
    for name, part in values.groupby(level=0, sort=False):
        if name and not is_few:
            if part.any() and (name in committed or not committed):
                largest = part.abs().idxmax()
                among = f" (the largest of {len(part):,})" * (len(part) > 1)
                settings.append(f"{name}[{largest[1]}] to {amount(name, part[largest])}{among}")
            continue
        for (_, label), value in (part if is_few else part[part != 0]).items():
            element = f"{name}[{label}]" if name else label
            settings.append(f"{element} to {amount(name or label, value)}")
    if not settings:
        return "Its first-stage decision is below."
    if is_few:
        return f"{opening} {some(settings)}."
    return f"{opening} {some(settings[:3])}; the details are below."


def _number(value: float) -> str:
    return text.number(float(value), 5)


def _table(study: Study, name: str, values: pd.DataFrame, heads: list[str]) -> DecisionTable:
    sizes = values.abs().max(axis=1).to_numpy()
    write = _number if not name else text.aligned(values.to_numpy(), 4)

    def rows(part: pd.DataFrame) -> list[list[str]]:
        labelled = zip(part.index, part.to_numpy(), strict=True)
        return [
            [str(label) if name else study.titled(label), *map(write, row)]
            for label, row in labelled
        ]

    header, used = [study.titled(name) if name else "Variable", *heads], np.flatnonzero(sizes)
    if len(values) <= _SHOWN:
        return DecisionTable(header, rows(values), [], "")
    if len(used) <= 2 * _SHOWN:
        zeros = len(values) - len(used)
        return DecisionTable(
            header, rows(values.iloc[used]), [], f"and {zeros:,} at zero" * bool(zeros)
        )
    order = np.argsort(-sizes, kind="stable")
    shown, rest = rows(values.iloc[order[:_SHOWN]]), order[_SHOWN:]
    if name:
        shown += rows(values.sum().to_frame(f"Sum of all {len(values):,}").T)
    listed = f", of which {_MOST_ROWS} are listed" * (len(rest) > _MOST_ROWS)
    more = f"The other {len(rest):,}{listed}"
    return DecisionTable(header, shown, rows(values.iloc[np.sort(rest[:_MOST_ROWS])]), more)
