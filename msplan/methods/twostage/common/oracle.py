"""The recourse oracle: for a first-stage point and some outcomes, each value and subgradient."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.failures import Failure
from msplan.core.sample_paths import by_node
from msplan.errors import Error, mistake
from msplan.lowering.analysis import symbol_ranges
from msplan.lowering.intervals import range_of
from msplan.lowering.model import LoweredModel
from msplan.lowering.stage import describe_values
from msplan.methods.twostage.common.recourse_solver import RecourseSolver, SecondStage, Solved
from msplan.methods.twostage.common.samples import FRESH, Recourse, Sample
from msplan.parallel.executor import Executor
from msplan.solvers.interface import Status

SHARDS = 8
SHARDED_NUMBERS = 500_000  # A pass over fewer is done before workers could be told of it.
EXPECTED_PASSES = 20

Request = tuple[int, Floats, Ints | Floats]  # A node, its state, and outcomes by number or value.


@dataclass(frozen=True)
class RecourseFailure(Failure):
    """A pass's first failure. `infeasible` has each node with a state and outcomes that clash."""

    infeasible: list[tuple[int, Floats, Floats]]


class Oracle:
    """The recourse function, evaluated on a sample by the executor's workers.

    `every` is the sample of all listed outcomes. `solves` counts the outcomes evaluated.
    `workload` is the number of solves to expect, by default some passes over `every`.
    """

    def __init__(
        self,
        model: LoweredModel,
        executor: Executor,
        solver: str = "auto",
        workload: int | None = None,
    ) -> None:
        first = model.graph.root[0][0]
        self.solves = 0
        self._model = model
        self._discount = model.definition.discounts[first]
        self._link = model.links[first]
        self._chances = {node: chance for node, chance in model.children(first) if chance > 0}
        self._stages = {node: SecondStage.of(model, node) for node in self._chances}
        self._definitions = {node: model.definition.stages[node] for node in self._chances}
        self.every = self._every()
        self.can_draw_fresh = any(stage.can_draw_fresh for stage in self._definitions.values())
        self.is_sampled = any(stage.is_sampled for stage in self._definitions.values())
        stages = self._stages.values()
        self.is_compiled = all(stage.is_compiled for stage in stages)
        self.size = max((stage.size for stage in stages), default=1)
        is_light = self.is_compiled and len(self.every) * self.size < SHARDED_NUMBERS
        self._shards = 1 if is_light else min(SHARDS, len(self.every))
        workload = workload or EXPECTED_PASSES * len(self.every)
        build = partial(_Shard, self._stages, solver, workload)
        self._actors = executor.spawn(build, self._shards)

    @cached_property
    def least_cost(self) -> float:
        """A lower bound on the mean over `every`, from the variables' bounds alone."""
        least = 0.0
        for node, stage in self._definitions.items():
            ranges = symbol_ranges(stage, self._model.incoming_ranges[node])
            least += self._chances[node] * float(range_of(stage.cost, ranges).low[0])
        return self._discount * least

    def draw(self, rng: np.random.Generator, count: int, *, fresh: bool = True) -> Sample:
        """`count` independent draws: new ones where a node can make them and `fresh` is asked for,
        and otherwise listed outcomes, of which each that repeats is solved once."""
        every = self.every
        if not len(every):
            return every
        total = every.weights.sum()
        picked = np.sort(rng.choice(len(every), count, p=every.weights / total))
        drawing = [node for node, stage in self._definitions.items() if stage.can_draw_fresh]
        is_fresh = np.isin(every.nodes[picked], drawing) & fresh
        listed, repeats = np.unique(picked[~is_fresh], return_counts=True)
        nodes = np.append(every.nodes[listed], every.nodes[picked[is_fresh]])
        numbers = np.append(every.listed[listed], np.full(is_fresh.sum(), FRESH))
        width = max(stage.outcomes.shape[1] for stage in self._stages.values()) * is_fresh.any()
        values = np.zeros((len(nodes), width))
        for node in np.unique(nodes[numbers == FRESH]).tolist():
            rows = np.flatnonzero(nodes == node)
            drawn = self._definitions[node].draw(rng, len(rows))
            values[rows, : drawn.shape[1]] = drawn
        weights = np.append(repeats, np.ones(is_fresh.sum())) * (total / count)
        return Sample(nodes, numbers, values, weights, count)

    def evaluate(self, outgoing: Floats, sample: Sample) -> Recourse:
        """Raises the report of the first outcome that has no optimum."""
        found = self.attempt(outgoing, sample)
        if isinstance(found, Failure):
            raise self.report(found)
        return found

    def attempt(self, outgoing: Floats, sample: Sample) -> Recourse | RecourseFailure:
        """As `evaluate`, for a trial point: a failure is handed back, which costs no diagnosis."""
        count, picks = len(sample), self._link.picks
        status, values = np.zeros(count, np.int64), np.zeros(count)
        gradients = np.zeros((count, len(outgoing)))
        shares = self._shares(sample)
        requests = [[self._request(outgoing, sample, rows) for rows in share] for share in shares]
        for share, replies in zip(shares, self._actors.run(_Shard.solve, requests), strict=True):
            for rows, reply in zip(share, replies, strict=True):
                status[rows], values[rows] = reply.status, reply.values
                gradients[rows[:, None], picks[sample.nodes[rows[0]]]] = reply.gradients
        self.solves += count
        if (status != Status.OPTIMAL).any():
            return self._rejection(outgoing, sample, status)
        return Recourse(sample, self._discount * values, self._discount * gradients)

    def report(self, failure: Failure) -> Error:
        stage = failure.stage.definition
        second = next(self._stages[n] for n, own in self._definitions.items() if own is stage)
        data = np.append(failure.outcome, failure.incoming if second.state_is_data else [])
        if second.program is not None and np.isfinite(second.tabulate(data[None])).all():
            return failure.error()
        return mistake(
            f"In {stage.title}, a function or its slope is undefined or infinite at "
            f"{describe_values((*stage.randoms, *stage.incoming), data)}. Check each log, root "
            "and division, and bound the state to keep within their domains.",
            stage.cost_line or None,
        )

    def _every(self) -> Sample:
        chances = [c * self._definitions[node].probabilities for node, c in self._chances.items()]
        counts = np.array([len(each) for each in chances], np.int64)
        nodes = np.repeat(np.array(list(self._chances), np.int64), counts)
        listed = np.arange(len(nodes)) - np.repeat(np.cumsum(counts) - counts, counts)
        weights = np.concatenate([np.empty(0), *chances])
        return Sample(nodes, listed, np.empty((len(nodes), 0)), weights, 0)

    def _shares(self, sample: Sample) -> list[list[Ints]]:
        """Each shard's rows, node by node. A listed outcome stays with its warm start."""
        keys = np.where(sample.listed == FRESH, np.arange(len(sample)), sample.listed)
        keys = (keys + sample.nodes) % self._shards + self._shards * sample.nodes
        order = np.argsort(keys, kind="stable")
        shares: list[list[Ints]] = [[] for _ in range(self._shards)]
        for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            if len(rows):
                shares[keys[rows[0]] % self._shards].append(rows)
        return shares

    def _rejection(self, outgoing: Floats, sample: Sample, status: Ints) -> RecourseFailure:
        def spelled_out(rows: Ints) -> tuple[int, Floats, Floats]:
            node, state, outcomes = self._request(outgoing, sample, rows)
            listed = self._stages[node].outcomes
            values = listed[sample.listed[rows]] if outcomes.ndim == 1 else outcomes
            return node, state, np.asarray(values, float)

        first = np.flatnonzero(status != Status.OPTIMAL)[:1]
        node, state, outcomes = spelled_out(first)
        stuck = np.flatnonzero(status == Status.INFEASIBLE)
        every = [spelled_out(stuck[at]) for _, at in by_node(sample.nodes[stuck])]
        stage = self._model.given_state(node)
        return RecourseFailure(stage, int(status[first[0]]), outcomes[0], state, every)

    def _request(self, outgoing: Floats, sample: Sample, rows: Ints) -> Request:
        node = int(sample.nodes[rows[0]])
        state = outgoing[self._link.picks[node]]
        if sample.listed[rows[0]] == FRESH:
            return node, state, sample.fresh[rows, : self._stages[node].outcomes.shape[1]]
        return node, state, sample.listed[rows]


class _Shard:
    def __init__(self, stages: dict[int, SecondStage], solver: str, workload: int, _: int) -> None:
        self._stages = stages
        self._settings = solver, workload
        self._solvers: dict[int, RecourseSolver] = {}

    def solve(self, requests: list[Request]) -> list[Solved]:
        for node, _, _ in requests:
            if node not in self._solvers:
                self._solvers[node] = RecourseSolver(self._stages[node], *self._settings)
        return [self._solvers[node].solve(state, outcomes) for node, state, outcomes in requests]
