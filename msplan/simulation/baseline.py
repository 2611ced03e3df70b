"""The user's own rule as a policy: it sets some decisions, and the cost settles the rest."""

import inspect
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.core.cost_to_go import CostToGo
from msplan.core.decision_rule import DecisionRule, Decisions, evaluate
from msplan.core.method import Result
from msplan.errors import Error, InputError
from msplan.lowering.model import ROOT, LoweredModel
from msplan.model.definition import Block, Constraint, ModelDefinition, Random, StageDefinition
from msplan.model.expression import operand_of
from msplan.model.operand import fitted
from msplan.model.tape import Op, Tape, widened
from msplan.policy.trained import TrainedModel
from msplan.runs.run import Run
from msplan.validation import brief, did_you_mean

UserRule = Callable[..., Mapping[str, Any]]
_NODE_FIELDS = ("regime", "data")  # A rule gets those that it has a parameter for.


def myopic(definition: ModelDefinition) -> TrainedModel:
    """The policy that gives no value to the future. Where its choices tie, a store keeps most."""
    links = LoweredModel(definition).links
    sizes = {
        node: len(link.elements) for node, link in links.items() if link.picks and node != ROOT
    }
    zeros = {size: CostToGo(np.empty((0, size)), 0.0) for size in set(sizes.values())}
    result = Result(costs_to_go={node: zeros[size] for node, size in sizes.items()})
    return TrainedModel(Run(definition, "sddp", {"solver": "auto", "seed": 0}, [], result))


class Baseline:
    """A user's rule in a model. It decides as a `DecisionRule` does, so `rollout` takes either."""

    def __init__(self, rule: UserRule, trained: TrainedModel) -> None:
        self.model = trained.model
        self._rule, self._definition = rule, trained.definition
        self._wanted = node_fields(rule)
        self._names = {block.name for s in self._definition.stages for block in s.variables}
        self._models = {frozenset[str](): trained}
        self._rules: dict[frozenset[str], DecisionRule] = {}
        self._solves = 0

    def with_fresh_solvers(self, solves: int) -> "Baseline":
        self._rules, self._solves = {}, solves
        return self

    def decide(self, node: int, incoming: Floats, outcomes: Floats, _: Ints | None) -> Decisions:
        stage, count = self._definition.stages[node], len(incoming)
        unknown = np.full((count, len(stage.tape.symbols(Op.VARIABLE))), np.nan)
        known = evaluate(stage, incoming, outcomes, unknown)
        state = {block.name: _by_solve(block, known[block.span]) for block in stage.incoming}
        seen = {block.name: _by_solve(block, known[block.span]) for block in stage.randoms}
        seen |= {b.name: _by_solve(b, stage.rows[b.span] @ known) for b in stage.observations}
        answers = [self._ask(node, _row(state, at), _row(seen, at)) for at in range(count)]
        alike = defaultdict(list)
        for at, answer in enumerate(answers):
            alike[frozenset(answer)].append(at)
        rows = sum(block.size for block in stage.constraints)
        found = Decisions(known, np.empty(count), np.empty((count, rows)), np.zeros(count))
        for names, solves in alike.items():
            blocks = _named(stage, names)
            values = [[_numbers(stage, b, answers[at][b.name]) for at in solves] for b in blocks]
            data = np.hstack([outcomes[solves], *values])
            part = self._fixing(names).decide(node, incoming[solves], data, None)
            found.symbols[:, solves] = part.symbols[: stage.tape.size]
            found.cost[solves], found.duals[solves] = part.cost, part.duals[:, :rows]
        return found

    def _ask(self, node: int, state: dict[str, Any], outcome: dict[str, Any]) -> Mapping[str, Any]:
        place, title = self._definition.graph.nodes[node], self._definition.stages[node].title
        more = {name: getattr(place, name) for name in self._wanted}
        try:
            answer = self._rule(place.t, state, outcome, **more)
        except (Error, MemoryError):
            raise
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__, limit=2)[-1]
            raise InputError(
                f"{Path(frame.filename).name}:{frame.lineno}: In {title}, the rule failed with "
                f"{type(error).__name__}: {error}. It was given the state {list(state)} and the "
                f"outcome {list(outcome)}."
            ) from error
        if not isinstance(answer, Mapping):
            raise InputError(
                f"In {title}, the rule gave {brief(answer)}. Return a dict of decisions by name, "
                "or {} to set none."
            )
        for name in answer:
            if name not in self._names:
                raise InputError(
                    f"The rule sets {name!r}, which is no variable or state of the model."
                    + did_you_mean(name, self._names)
                )
        return answer

    def _fixing(self, names: frozenset[str]) -> DecisionRule:
        if names not in self._models:
            stages = tuple(_with_fixed(stage, names) for stage in self._definition.stages)
            self._models[names] = myopic(replace(self._definition, stages=stages))
        if names not in self._rules:
            self._rules[names] = self._models[names].decision_rule(self._solves)
        return self._rules[names]


def node_fields(rule: UserRule) -> list[str]:
    try:
        signature = inspect.signature(rule)
        wanted = [name for name in _NODE_FIELDS if name in signature.parameters]
        signature.bind(0, {}, {}, **dict.fromkeys(wanted))
    except (TypeError, ValueError):
        raise InputError(
            "A rule is a function rule(t, state, outcome) that returns a dict of decisions, but "
            f"{getattr(rule, '__name__', 'this one')} does not take those arguments."
        ) from None
    return wanted


def _by_solve(block: Block, values: Floats) -> Floats:
    return values.T.reshape(values.shape[1], *block.shape).copy()


def _row(arrays: dict[str, Floats], at: int) -> dict[str, Any]:
    return {name: values[at] for name, values in arrays.items()}


def _named(stage: StageDefinition, names: Iterable[str]) -> list[Block]:
    """The rule may also name decisions that only other stages have."""
    return [block for block in stage.variables if block.name in names]


def _numbers(stage: StageDefinition, block: Block, given: Any) -> Floats:
    try:
        operand = operand_of(given)
        if not operand.size == block.size == 1:
            operand = fitted(operand, block.shape, block.axes)
        if operand.numbers is not None and np.isfinite(operand.numbers).all():
            return np.ravel(operand.numbers)
    except (ValueError, IndexError, InputError):
        pass
    raise InputError(
        f"In {stage.title}, the rule sets {block.name!r} to {brief(given)}. It must be finite "
        f"numbers of shape {block.shape}."
    )


def _with_fixed(stage: StageDefinition, names: frozenset[str]) -> StageDefinition:
    """The stage with a further random for each of these decisions, and a row that equates them."""
    if not (blocks := _named(stage, names)):
        return stage
    tape, fixed = stage.tape, np.concatenate([block.indices for block in blocks])
    count, size = len(fixed), tape.size + len(fixed)
    randoms, constraints, done = list(stage.randoms), list(stage.constraints), 0
    for block in blocks:
        layout, zeros = (
            (f"the rule's {block.name}", block.shape, block.axes),
            np.zeros((1, block.size)),
        )
        randoms.append(
            Random(*layout, tape.size + done, block.line, zeros, np.ones(1), False, None)
        )
        constraints.append(Constraint(*layout, stage.rows.shape[0] + done, block.line, "=="))
        done += block.size

    def padded(values: np.ndarray, filler: Any) -> np.ndarray:
        return np.append(values, np.full(count, filler, values.dtype))

    rows = (
        np.append(stage.rows.data, np.tile([1.0, -1.0], count)),
        np.append(stage.rows.indices, np.column_stack([fixed, np.arange(tape.size, size)])),
        np.append(stage.rows.indptr, stage.rows.indptr[-1] + 2 * np.arange(1, count + 1)),
    )
    arity, depth, exponent = (
        padded(values, 0) for values in (tape.arity, tape.depth, tape.exponent)
    )
    return replace(
        stage,
        tape=Tape(
            padded(tape.ops, Op.RANDOM), arity, depth, exponent, widened(tape.arguments, size)
        ),
        lower=padded(stage.lower, -np.inf),
        upper=padded(stage.upper, np.inf),
        integer=padded(stage.integer, False),
        start=padded(stage.start, np.nan),
        randoms=tuple(randoms),
        cost=widened(stage.cost, size),
        rows=sparse.csr_array(rows, (stage.rows.shape[0] + count, size)),
        constraints=tuple(constraints),
    )
