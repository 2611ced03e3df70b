"""`ms.simulate`: a policy followed along sampled paths, every path, or recorded ones."""

import logging
import math
import os
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.core.decision_rule import Stuck
from msplan.core.rollout import RolloutStep, nested_value, rollout
from msplan.core.sample_paths import BLOCK, Paths, every_path, sampled_paths, tree_size
from msplan.errors import InputError, warn
from msplan.model.definition import ModelDefinition
from msplan.model.model import Model
from msplan.model.risk import is_absent
from msplan.parallel import open_executor
from msplan.policy.failed_stage import saving_failed_stage
from msplan.policy.policy import Policy
from msplan.policy.text import Caution
from msplan.settings import whole
from msplan.simulation.baseline import Baseline, UserRule
from msplan.simulation.records import Records, StepRecord, recorded_values
from msplan.simulation.reliability import Excess, largest_rows, reliabilities
from msplan.simulation.result import Simulation
from msplan.simulation.subject import LONGEST_HORIZON, Subject, subject_of
from msplan.solvers.interface import Status
from msplan.solvers.stage_solver import effort

MAX_PATHS = 100_000_000
MAX_EXACT_NUMBERS = 200_000_000
_CHUNK_SIZES = (2000, 1000, 500, 250, 125, 50, 25)
_CHUNK_NUMBERS = 10_000_000
_TAIL = 1e-3  # An infinite horizon is followed until the discount is this small.
_RECORDED_STAGES = 120
_IN_SAMPLE = Caution("The paths come from the training sample, so they may flatter the policy.")
_progress = logging.getLogger("msplan.paths")


@dataclass(frozen=True)
class Plan:
    """Which paths to follow. `stages` cuts an infinite horizon short. Without that, a path goes
    on for long, and `adds_rest` says whether the cuts then value what is left of the horizon."""

    paths: int = 1000
    seed: int = 0
    exact: bool = False
    scenarios: Any = None
    fresh: bool = True
    stages: int | None = None
    adds_rest: bool = True


def simulate(
    policy: Policy | UserRule,
    paths: int = 1000,
    seed: int = 0,
    *,
    exact: bool = False,
    scenarios: Any = None,
    fresh: bool = True,
    stages: int | None = None,
    model: Model | None = None,
    start: int = 0,
    state: Mapping[str, Any] | None = None,
    regime: int | str | None = None,
    workers: int = 1,
    scheduler: str | None = None,
) -> Simulation:
    """Follow a policy, or your own rule, along sampled or given paths.

    Parameters
    ----------
    policy : Policy or callable
        A policy, or `rule(t, state, outcome)`, which returns `{name: value}` for some decisions of
        `model`. Each stage's own cost settles the rest.
    paths : int
        The number of paths to sample.
    seed : int
        The seed of the paths.
    exact : bool
        Follow every path of the tree instead, with its probability.
    scenarios : DataFrame, str or Path, optional
        Follow the paths of this table instead.
    fresh : bool
        Draw sampled randoms afresh, which tests the policy out of sample.
    stages : int, optional
        On a cyclic graph, how far each path goes.
    model : Model, optional
        The policy's cuts decide in this model, which has the same states.
    start : int
        The stage in which the paths begin.
    state : dict, optional
        The incoming state there.
    regime : int or str, optional
        The node there. By default, each has its probability.
    workers, scheduler
        As for `ms.train`.

    Examples
    --------
    >>> round(ms.simulate(policy, exact=True).mean)
    8333
    >>> drought = pd.DataFrame({"inflow": [0, 0, 0]})
    >>> round(ms.simulate(policy, scenarios=drought).mean)
    20000
    """
    subject = subject_of(policy, model, start, state, regime)
    plan = Plan(paths, seed, exact, scenarios, fresh, stages)
    return follow(subject, plan, workers, scheduler, keep_records=True)


def follow(
    subject: Subject, plan: Plan, workers: int, scheduler: str | None, *, keep_records: bool
) -> Simulation:
    definition, workers = subject.trained.definition, whole(workers, "workers")
    _check(definition, plan)
    size = chunk_size(subject, plan)
    count, names, chunks = planned_paths(subject, plan, size)
    open_ended = _is_open_ended(definition, plan)
    depths = (_RECORDED_STAGES if open_ended else math.inf) if keep_records else 0
    solves = count * (_horizon(definition, plan) or len({n.t for n in definition.graph.nodes}))
    if plan.exact and subject.trained.result.costs_to_go:
        solves = 0  # As training evaluates a policy exactly, so that both break ties alike.
    total, records = _Followed(), Records(subject, names)
    with open_executor(workers, scheduler) as executor:
        members = max(1, min(executor.size, math.ceil(count / size)))
        build = partial(
            _Follower, subject, solves, depths, open_ended and plan.adds_rest, plan.exact
        )
        actors = executor.spawn(build, 1 if plan.exact else members)
        with saving_failed_stage():
            while batch := list(islice(chunks, members)):
                for followed in actors.run(_Follower.follow, batch):
                    total.absorb(followed, records)
                _progress.debug("Simulated %d of %d paths", total.count, count)
    weights = np.concatenate(total.probabilities) if total.probabilities else None
    reliability = reliabilities(definition, total.excess, weights)
    nested = None if total.nested is None else definition.sign * total.nested
    costs = definition.sign * np.concatenate(total.costs) + 0.0
    notes = [*subject.notes, *_notes(subject, plan)]
    return Simulation(costs, weights, nested, reliability, notes, records)


def _check(definition: ModelDefinition, plan: Plan) -> None:
    if isinstance(plan.paths, str | os.PathLike) or hasattr(plan.paths, "columns"):
        raise InputError("paths is how many to sample. Give a table of paths as scenarios=.")
    if isinstance(plan.paths, Model):
        raise InputError("paths is how many to sample. Give the model as model=.")
    whole(plan.paths, "paths", most=MAX_PATHS)
    whole(plan.seed, "seed", 0)
    if plan.exact and plan.scenarios is not None:
        raise InputError("Simulate either exactly or on a table of scenarios, not both.")
    if plan.stages is not None:
        whole(plan.stages, "stages", most=LONGEST_HORIZON)
        if not definition.graph.is_cyclic or plan.scenarios is not None:
            raise InputError("stages is for sampled paths on a cyclic graph. Leave it out.")
    if not plan.exact:
        return
    sizes = [stage.tape.size + len(definition.stages) for stage in definition.stages]
    if tree_size(definition, sizes) > MAX_EXACT_NUMBERS:
        count = definition.scenario_count
        many = "endless" if definition.graph.is_cyclic else f"too large, at {count:.3g} scenarios,"
        raise InputError(f"The tree is {many} to follow exactly. Sample paths instead.")


def _is_open_ended(definition: ModelDefinition, plan: Plan) -> bool:
    return definition.graph.is_cyclic and plan.stages is None and plan.scenarios is None


def _horizon(definition: ModelDefinition, plan: Plan) -> int | None:
    if not _is_open_ended(definition, plan):
        return plan.stages
    return min(math.ceil(math.log(_TAIL, definition.decay)), LONGEST_HORIZON)


def chunk_size(subject: Subject, plan: Plan) -> int:
    """It divides a block, and depends on the model alone, so results do not depend on workers."""
    if plan.scenarios is None and plan.paths <= _CHUNK_SIZES[-1]:
        return _CHUNK_SIZES[-1]
    model = subject.trained.model
    by_time = {model.graph.nodes[n].t: s.definition.tape.size for n, s in model.stages.items()}
    laps = max(1, min(_horizon(model.definition, plan) or 0, _RECORDED_STAGES) // len(by_time))
    most = _CHUNK_NUMBERS / (laps * sum(by_time.values()))
    if tree_size(model.definition) > BLOCK or any(s.is_sampled for s in model.definition.stages):
        later = [stage for node, stage in model.stages.items() if model.graph.nodes[node].t]
        most = min(
            [most, *(5 * BLOCK / effort(s.program) for s in later if s.definition.variables)]
        )
    return next((size for size in _CHUNK_SIZES if size <= most), _CHUNK_SIZES[-1])


def planned_paths(subject: Subject, plan: Plan, size: int) -> tuple[int, Any, Iterator[Paths]]:
    definition = subject.trained.definition
    if plan.exact:
        every = every_path(definition)
        return every.count, None, iter([every])
    if plan.scenarios is not None:
        from msplan.core.historical import historical_paths

        given, names = historical_paths(definition, plan.scenarios, subject.start)
        starts = range(0, given.count, size)
        return given.count, names, (given.part(start, start + size) for start in starts)

    def sampled() -> Iterator[Paths]:
        horizon = _horizon(definition, plan)
        for first in range(0, plan.paths, BLOCK):
            wanted = min(BLOCK, plan.paths - first)
            block = sampled_paths(
                definition, plan.seed, first // BLOCK, horizon, fresh=plan.fresh, wanted=wanted
            )
            yield from (block.part(at, min(at + size, wanted)) for at in range(0, wanted, size))

    return plan.paths, None, sampled()


def _notes(subject: Subject, plan: Plan) -> Iterator[str]:
    definition, is_policy = subject.trained.definition, subject.rule is None
    sampled = [stage for stage in definition.stages if stage.is_sampled]
    if sampled and plan.scenarios is None:
        if plan.exact or not plan.fresh:
            yield _IN_SAMPLE if is_policy else "The paths come from the model's sample."
        elif all(stage.can_draw_fresh for stage in sampled):
            yield "The paths are fresh draws, not the sample that training used."
        else:
            warn(
                "A saved run does not hold your draw function, so the paths come from the "
                "training sample and may flatter the policy. For fresh draws give the model "
                "again: --model FILE, or ms.load(folder, model)."
            )
            yield _IN_SAMPLE
    if _is_open_ended(definition, plan):
        horizon = _horizon(definition, plan)
        rest = "adds the cuts' value of" if is_policy and plan.adds_rest else "leaves out"
        yield f"Each path ends after {horizon:,} stages, and {rest} the rest."
    elif definition.graph.is_cyclic:
        yield "The totals cover only the stages followed, while a bound is for the endless horizon."
    if is_policy and not definition.is_risk_neutral and not plan.exact:
        yield "The model is risk-averse, so this mean is not comparable with its bound."


@dataclass
class _Followed:
    """Some paths' results."""

    costs: list[Floats] = field(default_factory=list)
    records: list[StepRecord] = field(default_factory=list)
    excess: list[Excess] = field(default_factory=list)
    probabilities: list[Floats] = field(default_factory=list)
    nested: float | None = None
    count: int = 0

    def absorb(self, part: "_Followed", records: Records) -> None:
        for record in part.records:
            records.add(record._replace(paths=record.paths + self.count))
        self.excess += [(n, at, paths + self.count, x) for n, at, paths, x in part.excess]
        self.costs += part.costs
        self.probabilities += part.probabilities
        self.nested = part.nested
        self.count += part.count


class _Follower:
    """A worker that follows chunks of paths, and records their first `depths` stages."""

    def __init__(
        self, subject: Subject, solves: int, depths: float, adds_rest: bool, exact: bool, _: int
    ) -> None:
        self._subject = subject
        self._solves = solves
        self._depths = depths
        self._adds_rest = adds_rest
        definition = subject.trained.definition
        measures = [definition.first_stage_risk, *(stage.risk for stage in definition.stages)]
        self._is_nested = exact and not any(map(is_absent, measures))
        self._baseline = None if subject.rule is None else Baseline(subject.rule, subject.trained)
        self._rule = subject.trained.decision_rule(solves) if subject.rule is None else None

    def follow(self, paths: Paths) -> _Followed:
        """With solvers started afresh, so that no chunk depends on the ones before it."""
        rule: Any
        if self._baseline is None:
            rule, remedy = self._rule, _STUCK
            rule.renew_solvers()
        else:
            rule, remedy = self._baseline.with_fresh_solvers(self._solves), _RULE_STUCK
        followed = _Followed([np.zeros(paths.count)], count=paths.count)
        self._weights = np.ones(paths.count)  # Each path's discount so far.
        if paths.probabilities is not None:
            followed.probabilities.append(paths.probabilities)
        steps = (self._note(step, paths, followed) for step in rollout(rule, paths))
        try:
            if self._is_nested:
                followed.nested = nested_value(rule.model, paths, steps)[0]
            else:
                deque(steps, maxlen=0)
        except Stuck as stuck:
            is_infeasible = stuck.failure.status == Status.INFEASIBLE
            raise stuck.failure.error(remedy if is_infeasible else None) from None
        return followed

    def _note(self, step: RolloutStep, paths: Paths, followed: _Followed) -> RolloutStep:
        definition, decisions = self._subject.trained.definition, step.decisions
        stage, discount = definition.stages[step.node], definition.discounts[step.node]
        cost = decisions.cost[step.rows]
        if self._adds_rest and step.depth == len(paths.nodes) - 1:
            cost = cost + discount * decisions.cost_to_go[step.rows]
        followed.costs[0][step.paths] += self._weights[step.paths] * cost
        self._weights[step.paths] *= discount
        if step.depth < self._depths:
            values = recorded_values(stage, definition.sign, decisions)
            t = self._subject.start + step.depth
            followed.records.append(StepRecord(t, step.node, step.paths, step.rows, values))
        for at, block in enumerate(stage.reliabilities):
            excess = largest_rows(stage, block, decisions.symbols)
            followed.excess.append((step.node, at, step.paths, excess[step.rows]))
        return step


_STUCK = (
    "The policy led to this state, or the outcome lies beyond those it was trained on. Train for "
    "longer or on wider outcomes, or add a penalised slack."
)
_RULE_STUCK = (
    "The rule's decisions cannot be carried out in this state. Keep them within what the stage "
    "allows, set fewer of them, or add a penalised slack."
)
