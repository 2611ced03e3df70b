"""What a simulation follows: a policy or a rule, in some model, from some stage and state."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msplan.core.method import Result
from msplan.errors import InputError
from msplan.lowering.exogenous.beliefs import check_beliefs, moves_into
from msplan.model.definition import ModelDefinition, StageDefinition
from msplan.model.hidden import BELIEF
from msplan.model.model import define
from msplan.policy.inputs import read_state
from msplan.policy.policy import Policy, trained
from msplan.policy.text import Caution
from msplan.policy.trained import NO_PLAN, TrainedModel
from msplan.runs.difference import is_same_first_stage, model_difference
from msplan.scenarios.nodes import Arcs
from msplan.settings import whole
from msplan.simulation.baseline import UserRule, myopic, node_fields
from msplan.simulation.transfer import transferred_cuts
from msplan.validation import brief

LONGEST_HORIZON = 5000  # Of a cyclic graph, in stages.


@dataclass(frozen=True)
class Subject:
    """What is followed. The root of `trained`'s graph leads into stage `start`.

    Under a `rule`, `trained` is the myopic policy that settles what the rule leaves open.
    `is_as_trained` if neither the model nor the start was changed, so that a bound applies.
    """

    trained: TrainedModel
    rule: UserRule | None = None
    start: int = 0
    is_as_trained: bool = True
    notes: tuple[str, ...] = ()


def subject_of(
    given: Any,
    model: Any = None,
    start: int = 0,
    state: Any = None,
    regime: int | str | None = None,
    *,
    beside: Policy | None = None,
) -> Subject:
    """A rule with no `model` takes that of the policy that it stands `beside`."""
    if isinstance(given, Policy):
        subject = Subject(trained(given)) if model is None else _in_model(given, model)
    elif not callable(given):
        raise InputError(
            "Expected a policy from ms.train or ms.load, or a function rule(t, state, outcome), "
            f"but got {brief(given)}."
        )
    elif model is not None:
        seed = trained(beside).run.settings["seed"] if beside else 0
        subject = Subject(myopic(define(model, seed)), given)
    elif beside is not None:
        subject = Subject(myopic(trained(beside).definition), given)
    else:
        raise InputError("A rule needs a model to decide in. Give model=.")
    if subject.rule and subject.trained.definition.graph.hidden and node_fields(subject.rule):
        told = Caution("The rule is told the hidden regime, so it may beat any policy and bound.")
        subject = replace(subject, notes=(told,))
    is_cyclic = subject.trained.definition.graph.is_cyclic
    start = whole(start, "start", 0, most=LONGEST_HORIZON if is_cyclic else None)
    if start or state is not None or regime is not None:
        return _started(subject, start, state, regime)
    return subject


def _in_model(policy: Policy, model: Any) -> Subject:
    own = trained(policy)
    if not own.has_plan:
        raise InputError(NO_PLAN)
    definition = define(model, own.run.settings["seed"])
    if (difference := model_difference(own.definition, definition)) is None:
        return Subject(TrainedModel(replace(own.run, definition=definition)))
    if definition.sign != own.definition.sign:
        raise InputError("The policy and the model differ in sense: one maximises.")
    notes: list[str] = [
        Caution(f"This is not the model of training, so its bound does not apply: {difference}.")
    ]
    if own.definition.graph.nodes[-1].t > 1:
        own = own.with_cuts
    if not own.result.costs_to_go:
        return Subject(myopic(definition), _first_stage_rule(own, definition), 0, False, (*notes,))
    last = definition.graph.nodes[-1].t
    goes_on = own.definition.graph.is_cyclic or own.definition.graph.nodes[-1].t > last
    if goes_on and not definition.graph.is_cyclic:
        notes.append(f"The model ends at stage {last}, so the policy's later cuts are not used.")
    result = Result(costs_to_go=transferred_cuts(own, definition), memory=own.result.memory)
    if last and is_same_first_stage(own.definition, definition):
        result.decision = own.result.decision
    run = replace(own.run, definition=definition, result=result)
    return Subject(TrainedModel(run), None, 0, False, (*notes,))


def _first_stage_rule(policy: TrainedModel, definition: ModelDefinition) -> UserRule:
    """A two-stage policy is the states that its first stage commits to."""
    both = policy.definition, definition
    if policy.result.decision is None or any(one.graph.nodes[-1].t != 1 for one in both):
        raise InputError(
            f"The method {policy.run.method} makes no cuts to take to another model. Train with "
            "sddp or dasc."
        )
    old, new = (
        {name: block.labels for name, block in one.stages[one.graph.root[0][0]].outgoing.items()}
        for one in both
    )
    if old != new:
        name = min(name for name in old | new if old.get(name) != new.get(name))
        raise InputError(f"The policy and the model differ in the first stage's state {name!r}.")
    committed = {name: policy.first_stage[name] for name in old}
    return lambda t, state, outcome: {} if t else committed


def _started(subject: Subject, start: int, state: Any, regime: int | str | None) -> Subject:
    old = subject.trained
    if regime is not None and old.definition.graph.hidden:
        raise InputError(
            "The regime is hidden, so a path cannot start in one. Give a belief as state=."
        )
    can_decide_anew = old.result.costs_to_go or old.run.method == "extensive"
    if not (start or can_decide_anew or old.result.decision is None):
        raise InputError("This policy's first stage is fixed. Train again to change its data.")
    root, stages = _arcs_into(old.definition, start, regime), list(old.definition.stages)
    for node, _ in root:
        stages[node] = _with_initial(old.definition, stages[node], state, is_first=start == 0)
    if old.definition.graph.hidden:
        root = _believed(old.definition, root, stages[root[0][0]])
    graph = replace(old.definition.graph, root=root)
    definition = replace(old.definition, graph=graph, stages=tuple(stages))
    cuts = old.result.costs_to_go
    kept = {node: cuts[node] for node in definition.reachable if node in cuts}
    deciding = {node: one for node, one in old.result.decides_by.items() if node in kept}
    run = replace(
        old.run,
        definition=definition,
        result=replace(
            old.result, bound=None, decision=None, costs_to_go=kept, decides_by=deciding
        ),
    )
    notes = subject.notes
    if start:
        notes += (f"The paths start in stage {start}, and the totals count from there.",)
    if subject.rule is None and kept:
        notes += ("The cuts were made for another start. Far from its paths they may be coarse.",)
    return Subject(TrainedModel(run), subject.rule, start, False, notes)


def _arcs_into(definition: ModelDefinition, start: int, regime: int | str | None) -> Arcs:
    """That stage's nodes, each with the chance that a path from the root is there."""
    nodes, chances = definition.graph.nodes, dict(definition.graph.root)
    for t in range(start):
        following: dict[int, float] = defaultdict(float)
        for node, chance in chances.items():
            for child, probability in nodes[node].children:
                following[child] += chance * probability
        if not (chances := following):
            raise InputError(f"There is no stage {start}: the stages count from 0 to {t}.")
    if regime is not None:
        known = sorted(nodes[node].regime for node in chances)
        chances = {n: 1.0 for n in chances if regime in (nodes[n].regime, nodes[n].name)}
        if len(chances) != 1:
            raise InputError(f"Stage {start} has the regimes {known[:20]}, not {brief(regime)}.")
    total = sum(chances.values())
    return tuple((node, chances[node] / total) for node in sorted(chances))


def _believed(definition: ModelDefinition, root: Arcs, stage: StageDefinition) -> Arcs:
    """The first hidden regime is drawn as the given belief has it."""
    given = [block.initial for block in stage.incoming if block.name == BELIEF]
    if not given or given[0] is None or not given[0].any():
        return root
    check_beliefs(given[0][None])
    nodes = definition.graph.nodes
    prior = given[0] @ moves_into(definition, nodes[root[0][0]].t)[:-1]
    arcs = [(node, prior[nodes[node].regime]) for node, _ in root]
    total = sum(chance for _, chance in arcs)
    return tuple((node, float(chance / total)) for node, chance in arcs if chance) or root


def _with_initial(
    definition: ModelDefinition, stage: StageDefinition, state: Any, *, is_first: bool
) -> StageDefinition:
    """Only in the first stage does `initial` stand in for a state that is not given."""
    blocks = [block if is_first else replace(block, initial=None) for block in stage.incoming]
    values = read_state(definition, blocks, state, stage.title)
    parts = np.split(values, np.cumsum([block.size for block in blocks], dtype=int))
    incoming = (replace(block, initial=part) for block, part in zip(blocks, parts, strict=False))
    return replace(stage, incoming=tuple(incoming))
