"""`ms.simulate`: a policy followed along sampled paths, every path, or recorded ones."""

import logging
import math
import os
from collections import deque
from collections.abc import Iterator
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
from msplan.model.risk import is_absent
from msplan.parallel import open_executor
from msplan.policy.failed_stage import saving_failed_stage
from msplan.policy.policy import Policy, trained
from msplan.policy.text import Caution
from msplan.policy.trained import TrainedModel
from msplan.settings import whole
from msplan.simulation.records import Record, Records, recorded_values
from msplan.simulation.reliability import Excess, largest_rows, reliabilities
from msplan.simulation.result import Simulation
from msplan.solvers.interface import Status
from msplan.solvers.stage_solver import effort
from msplan.validation import brief

MAX_PATHS = 100_000_000
MAX_EXACT_NUMBERS = 200_000_000
_CHUNK_NUMBERS = 10_000_000
_TAIL = 1e-3  # An infinite horizon is followed until the discount is this small.
_LONGEST_HORIZON, _RECORDED_STAGES = 5000, 120
_IN_SAMPLE = Caution("The paths come from the training sample, so they may flatter the policy.")
_progress = logging.getLogger("msplan.paths")


@dataclass(frozen=True)
class Plan:
    """Which paths to follow. `stages` cuts an infinite horizon short."""

    paths: int = 1000
    seed: int = 0
    exact: bool = False
    scenarios: Any = None
    fresh: bool = True
    stages: int | None = None


def simulate(
    policy: Policy,
    paths: int = 1000,
    seed: int = 0,
    *,
    exact: bool = False,
    scenarios: Any = None,
    fresh: bool = True,
    stages: int | None = None,
    workers: int = 1,
    scheduler: str | None = None,
) -> Simulation:
    """Follow a policy along `paths` sampled paths; or all, if `exact`; or a table of `scenarios`.

    Sampled randoms are drawn afresh, which tests the policy out of sample; `fresh=False` keeps to
    the training sample. On a cyclic graph, `stages` is how far each path goes.
    """
    plan = Plan(paths, seed, exact, scenarios, fresh, stages)
    return follow(policy, plan, workers, scheduler, keep_records=True)


def follow(
    policy: Policy, plan: Plan, workers: int, scheduler: str | None, *, keep_records: bool
) -> Simulation:
    _check(policy, plan)
    definition, workers = trained(policy).definition, whole(workers, "workers")
    count, names, chunks = planned_paths(policy, plan)
    open_ended = _is_open_ended(definition, plan)
    depths = (_RECORDED_STAGES if open_ended else math.inf) if keep_records else 0
    solves = count * (_horizon(definition, plan) or len({n.t for n in definition.graph.nodes}))
    if plan.exact and trained(policy).result.costs_to_go:
        solves = 0  # As training evaluates a policy exactly, so that both break ties alike.
    total, records = _Followed(), Records()
    with open_executor(workers, scheduler) as executor:
        members = max(1, min(executor.size, math.ceil(count / _chunk_size(policy, plan))))
        build = partial(_Follower, trained(policy), solves, depths, open_ended)
        actors = executor.spawn(build, 1 if plan.exact else members)
        with saving_failed_stage():
            while batch := list(islice(chunks, members)):
                for followed in actors.run(_Follower.follow, batch):
                    total.absorb(followed, records)
                _progress.debug("Simulated %d of %d paths", total.count, count)
    weights, sign = total.probabilities, definition.sign
    reliability = reliabilities(definition, total.excess, weights)
    nested = None if total.nested is None else sign * total.nested
    costs = sign * np.concatenate(total.costs) + 0.0
    notes = list(_notes(definition, plan))
    return Simulation(costs, weights, nested, reliability, notes, definition, records, names)


def _check(policy: Any, plan: Plan) -> None:
    if not isinstance(policy, Policy):
        raise InputError(f"Expected a policy from ms.train or ms.load, but got {brief(policy)}.")
    definition = trained(policy).definition
    if isinstance(plan.paths, str | os.PathLike) or hasattr(plan.paths, "columns"):
        raise InputError("paths is how many to sample. Give a table of paths as scenarios=.")
    whole(plan.paths, "paths", most=MAX_PATHS)
    whole(plan.seed, "seed", 0)
    if plan.exact and plan.scenarios is not None:
        raise InputError("Simulate either exactly or on a table of scenarios, not both.")
    if plan.stages is not None:
        whole(plan.stages, "stages", most=_LONGEST_HORIZON)
        if not definition.graph.is_cyclic or plan.scenarios is not None:
            raise InputError("stages is for sampled paths on a cyclic graph. Leave it out.")
    sizes = [stage.tape.size + len(definition.stages) for stage in definition.stages]
    if plan.exact and tree_size(definition, sizes) > MAX_EXACT_NUMBERS:
        count = definition.scenario_count
        many = "endless" if definition.graph.is_cyclic else f"too large, at {count:.3g} scenarios,"
        raise InputError(f"The tree is {many} to follow exactly. Sample paths instead.")


def _is_open_ended(definition: ModelDefinition, plan: Plan) -> bool:
    return definition.graph.is_cyclic and plan.stages is None and plan.scenarios is None


def _horizon(definition: ModelDefinition, plan: Plan) -> int | None:
    if not _is_open_ended(definition, plan):
        return plan.stages
    return min(math.ceil(math.log(_TAIL, definition.discount)), _LONGEST_HORIZON)


def _chunk_size(policy: Policy, plan: Plan) -> int:
    """It divides a block, and depends on the model alone, so results do not depend on workers."""
    model = trained(policy).model
    by_time = {model.graph.nodes[n].t: s.definition.tape.size for n, s in model.stages.items()}
    laps = max(1, min(_horizon(model.definition, plan) or 0, _RECORDED_STAGES) // len(by_time))
    most = _CHUNK_NUMBERS / (laps * sum(by_time.values()))
    if tree_size(model.definition) > BLOCK or any(s.is_sampled for s in model.definition.stages):
        later = [stage for node, stage in model.stages.items() if model.graph.nodes[node].t]
        most = min(
            [most, *(5 * BLOCK / effort(s.program) for s in later if s.definition.variables)]
        )
    return next((size for size in (2000, 1000, 500, 250, 125, 50) if size <= most), 25)


def planned_paths(policy: Policy, plan: Plan) -> tuple[int, Any, Iterator[Paths]]:
    definition, size = trained(policy).definition, _chunk_size(policy, plan)
    if plan.exact:
        every = every_path(definition)
        return every.count, None, iter([every])
    if plan.scenarios is not None:
        from msplan.core.historical import historical_paths

        given, names = historical_paths(definition, plan.scenarios)
        starts = range(0, given.count, size)
        return given.count, names, (given.part(start, start + size) for start in starts)

    def sampled() -> Iterator[Paths]:
        horizon = _horizon(definition, plan)
        for first in range(0, plan.paths, BLOCK):
            block = sampled_paths(definition, plan.seed, first // BLOCK, horizon, fresh=plan.fresh)
            wanted = min(BLOCK, plan.paths - first)
            yield from (block.part(at, min(at + size, wanted)) for at in range(0, wanted, size))

    return plan.paths, None, sampled()


def _notes(definition: ModelDefinition, plan: Plan) -> Iterator[str]:
    sampled = [stage for stage in definition.stages if stage.is_sampled]
    if sampled and plan.scenarios is None:
        if plan.exact or not plan.fresh:
            yield _IN_SAMPLE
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
        yield f"Each path ends after {horizon:,} stages, and adds the cuts' value of the rest."
    elif definition.graph.is_cyclic:
        yield "The totals cover only the stages followed, while a bound is for the endless horizon."
    if not definition.is_risk_neutral and not plan.exact:
        yield "The model is risk-averse, so this mean is not comparable with its bound."


@dataclass
class _Followed:
    """Some paths' results."""

    costs: list[Floats] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    excess: list[Excess] = field(default_factory=list)
    probabilities: Floats | None = None
    nested: float | None = None
    count: int = 0

    def absorb(self, part: "_Followed", records: Records) -> None:
        for record in part.records:
            records.add(record._replace(paths=record.paths + self.count))
        self.excess += [(n, at, paths + self.count, x) for n, at, paths, x in part.excess]
        self.costs += part.costs
        self.probabilities, self.nested = part.probabilities, part.nested
        self.count += part.count


class _Follower:
    def __init__(
        self, trained: TrainedModel, solves: int, depths: float, adds_rest: bool, number: int
    ) -> None:
        self._trained = trained
        self._solves = solves
        self._depths = depths
        self._adds_rest = adds_rest

    def follow(self, paths: Paths) -> _Followed:
        """With solvers started afresh, so that no chunk depends on the ones before it."""
        rule, run = self._trained.decision_rule(self._solves), self._trained.run
        followed = _Followed(
            [np.zeros(paths.count)], probabilities=paths.probabilities, count=paths.count
        )
        steps = (self._note(step, paths, followed) for step in rollout(rule, paths))
        try:
            if paths.probabilities is None or any(is_absent(s.risk) for s in run.definition.stages):
                deque(steps, maxlen=0)
            else:
                followed.nested = nested_value(rule.model, paths, steps)[0]
        except Stuck as stuck:
            raise stuck.failure.error(
                _STUCK if stuck.failure.status == Status.INFEASIBLE else None
            ) from None
        return followed

    def _note(self, step: RolloutStep, paths: Paths, followed: _Followed) -> RolloutStep:
        definition, decisions = self._trained.definition, step.decisions
        stage, discount = definition.stages[step.node], definition.discount
        cost = decisions.cost[step.rows]
        if self._adds_rest and step.depth == len(paths.nodes) - 1:
            cost = cost + discount * decisions.cost_to_go[step.rows]
        followed.costs[0][step.paths] += discount**step.depth * cost
        if step.depth < self._depths:
            values = recorded_values(stage, definition.sign, decisions)
            followed.records.append(Record(step.depth, step.node, step.paths, step.rows, values))
        for at, block in enumerate(stage.reliabilities):
            excess = largest_rows(stage, block, decisions.symbols)
            followed.excess.append((step.node, at, step.paths, excess[step.rows]))
        return step


_STUCK = (
    "The policy led to this state, or the outcome lies beyond those it was trained on. Train for "
    "longer or on wider outcomes, or add a penalised slack."
)
