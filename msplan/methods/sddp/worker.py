"""A lane: one forward path an iteration and its backward pass, with solvers of its own."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple, TypeVar

import numpy as np

from msplan.arrays import Floats
from msplan.core.node_groups import NodeGroup
from msplan.lowering.model import ROOT
from msplan.methods.sddp.backward_pass import Backward, Setup, Unbounded
from msplan.methods.sddp.cuts import CutBatch, joined
from msplan.methods.sddp.rare_outcomes import strays
from msplan.model.risk import Expectation, weigh_checked
from msplan.solvers.interface import Status

TRAINING_STREAM, ESTIMATE_STREAM, SCOUT_STREAM = 2, 3, 5
_MOST_EXPLORATIONS = 45
_MOST_NESTING = 12
_REACH_GROWTH = 10.0
_SHORTEST_LAP = 12

Value = TypeVar("Value")
Trial = tuple[int, Floats]  # A node, and the state that it passed on.


@dataclass(frozen=True)
class IterationRequest:
    """`news` are the other lanes' cuts. `revisit` has trial states to cut at first, in order."""

    iteration: int
    news: list[CutBatch]
    revisit: list[Trial]
    paths: int = 0


class IterationResult(NamedTuple):
    """`residual` sums how far each model on the path was below its children's value. `size` sums
    the stage costs' magnitudes."""

    cuts: CutBatch
    bound: float
    cost: float
    residual: float
    size: float


class _Path(NamedTuple):
    """`is_policy` is False if the path ended early, or was held back from the policy's choice.

    `residual` is that of the laps that were cut on the way, whose trials are gone."""

    trials: list[Trial]
    weights: list[float]
    cost: float
    size: float
    is_policy: bool
    residual: float


class SddpWorker:
    def __init__(self, setup: Setup, number: int) -> None:
        self._setup = setup
        self._number = number
        self.backward = Backward(
            setup, {k: cost_to_go.copy() for k, cost_to_go in setup.costs_to_go.items()}
        )
        self._draws = {name: _Draws(setup, group) for name, group in setup.node_groups.items()}
        self._times = len({node.t for node in setup.model.graph.nodes})
        self._rng = np.random.default_rng(0)
        self._is_averse = not setup.model.definition.is_risk_neutral
        self._nesting = 0
        first_reach = 100 * (1 + np.abs(setup.model.initial).max(initial=0))
        solvers = self.backward.solvers.items()
        self._reach = {
            node: first_reach for node, solver in solvers if solver.is_held_by_curvature_alone
        }

    def advance(self, order: IterationRequest) -> IterationResult:
        self._begin(order, TRAINING_STREAM)
        for trial in order.revisit:
            self._cut(trial)
        by_risk = (order.iteration + self._number) % 2 == 1
        path = self._forward(ROOT, self._setup.model.initial, learn=True, by_risk=by_risk)
        residual = self._cut_along(path)
        bound = self.bounded(self.backward.bound)
        cuts, self.backward.new_cuts = CutBatch.of(self.backward.new_cuts), []
        is_fair = path.is_policy and not (by_risk and self._is_averse)
        return IterationResult(cuts, bound, path.cost if is_fair else np.nan, residual, path.size)

    def estimate(self, order: IterationRequest) -> tuple[float, Floats]:
        """The bound, and samples whose mean is the policy's expected cost less that bound.

        A path's sample sums, at each of its states, the children's mean value less what the cuts
        promised. Luck cancels out of that, so it varies far less than the path's cost.
        """
        self._begin(order, ESTIMATE_STREAM)
        bound = self.bounded(self.backward.bound)
        paths = (self._forward(ROOT, self._setup.model.initial) for _ in range(order.paths))
        return bound, np.array([self._gap_along(path) for path in paths])

    def scout(self, order: IterationRequest) -> tuple[float, list[Trial]]:
        """A part of the gap that so many sampled paths miss, and the states at which to cut it."""
        self._begin(order, SCOUT_STREAM)
        paths = [self._forward(ROOT, self._setup.model.initial) for _ in range(order.paths)]
        visits = (
            (node, state, weight / order.paths)
            for path in paths
            for (node, state), weight in zip(path.trials, path.weights, strict=True)
        )
        missed, trials = 0.0, list[Trial]()
        for stray in strays(self.backward, visits)[: order.paths // 2] if paths else ():
            path = self._forward(stray.node, stray.state, by_risk=True)
            if (gap := self._gap_along(path)) > 0:
                missed += stray.weight * gap
                trials += reversed(path.trials)
        return missed, trials

    def counts(self, _: None) -> Counter[str]:
        return self.backward.counts

    def _begin(self, order: IterationRequest, stream: int) -> None:
        self._rng = np.random.default_rng([self._setup.seed, stream, order.iteration, self._number])
        for parcel in order.news:
            parcel.add_to(self.backward.costs_to_go)

    def _forward(
        self, node: int, state: Floats, *, learn: bool = False, by_risk: bool = False
    ) -> _Path:
        """Sample on from a node's passed state, until the end or an infeasible stage.

        With `learn`, an endless path is cut lap by lap, or it would repeat its mistakes all along.
        `by_risk` draws by the risk measures' weights: a nested value may rest on runs of bad
        outcomes that the probabilities would all but never draw.
        """
        solvers, discount = self.backward.solvers, self._setup.model.definition.discount
        endless, random = self._setup.model.graph.is_cyclic, self._rng.random
        trials: list[Trial] = []
        weights, cost, size, weight = [], 0.0, 0.0, 1.0
        is_policy, steps, residual = True, 0, 0.0
        lap = max(self._times, _SHORTEST_LAP) if learn and endless else -1
        while node in self._draws:
            if node != ROOT:
                # An endless path stops by chance, with the odds that the discount implies.
                by_chance = endless and steps >= self._times
                steps += 1
                trials.append((node, state))
                weights.append(weight * discount)
                if by_chance and random() > discount:
                    break
                weight *= 1.0 if by_chance else discount
                if len(trials) == lap:
                    residual += self._cut_back(trials, weights)
                    trials, weights = [], []
            group = self._setup.node_groups[node]
            chances = self._risk_weights(group, state) if by_risk and self._is_averse else None
            node, which = self._draws[node].pick(random(), chances)
            solver, incoming = solvers[node], state[group.picks[node]]
            solution = solver.solve(incoming[None], which)
            if solution.status[0]:
                return _Path(trials, weights, cost, size, False, residual)
            state = solution.primal[0][solver.outgoing]
            if learn and node in self._reach and np.abs(state).max() > self._reach[node]:
                # Faint curvature and few cuts put the minimum absurdly far out. Go there by steps.
                near = solver.solve_within(self._reach[node], incoming, which)
                self._reach[node] *= _REACH_GROWTH
                if near.status[0] == Status.OPTIMAL:
                    solution, state, is_policy = near, near.primal[0, solver.outgoing], False
            later = float(solver.cost_to_go_value(solution.primal[0], state))
            own = float(solution.objective[0]) - discount * later
            cost, size = cost + weight * own, size + weight * abs(own)
        return _Path(trials, weights, cost, size, is_policy, residual)

    def _risk_weights(self, group: NodeGroup, state: Floats) -> Floats | None:
        if group.risk == Expectation() or len(group.probabilities) == 1:
            return None
        if (solutions := self.backward.solutions(group, state, exact=False, learn=False)) is None:
            return None
        values = joined([solutions[child].objective for child in group.children])
        return weigh_checked(group.risk, group.probabilities, values)[0]

    def _cut_along(self, path: _Path) -> float:
        """A path that ended early needs no care: the step before its end meets the same failure."""
        residual = path.residual if path.is_policy else np.inf
        return residual + self._cut_back(path.trials, path.weights)

    def _cut_back(self, trials: list[Trial], weights: list[float]) -> float:
        residual = 0.0
        for trial, weight in zip(reversed(trials), reversed(weights), strict=True):
            residual += weight * max(self._cut(trial), 0.0)
        return residual

    def _cut(self, trial: Trial) -> float:
        group, state = self._setup.node_groups[trial[0]], trial[1]
        residual = self.bounded(self.backward.step, group, state)
        if self._setup.user_assumption and residual < np.inf:
            self._probe(group, state)
        return residual

    def _probe(self, group: NodeGroup, state: Floats) -> None:
        """Test the cuts against the children's value a random way off, where none was tried."""
        cost_to_go = self.backward.costs_to_go[group.name]
        reach = 10 ** self._rng.uniform(-2, 0) * (1 + np.abs(state))
        nearby = state + reach * self._rng.normal(size=len(state))
        ranges = self._setup.model.incoming_ranges
        for child, picks in group.picks.items():
            nearby[picks] = np.clip(nearby[picks], *ranges[child])
        if solutions := self.backward.solutions(group, nearby, exact=False, learn=False):
            value = self.backward.risk_value(group, solutions)
            if cost_to_go.value(nearby) - value > 1e-6 * (1 + abs(value)):
                raise self.backward.broken_assumption(group)

    def _gap_along(self, path: _Path) -> float:
        gap, backward = 0.0 if path.is_policy else np.inf, self.backward
        for (node, state), weight in zip(path.trials, path.weights, strict=True):
            group = self._setup.node_groups[node]
            if (solutions := backward.solutions(group, state, exact=True, learn=False)) is None:
                return np.inf
            promised = backward.costs_to_go[group.name].value(state)
            gap += weight * (backward.risk_value(group, solutions) - promised)
        return gap

    def bounded(self, work: Callable[..., Value], *arguments: object) -> Value:
        """Do the work, first cutting ever further out wherever a model has no minimum yet."""
        for attempt in range(_MOST_EXPLORATIONS):
            try:
                return work(*arguments)
            except Unbounded as unbounded:
                last = unbounded
                if self._nesting >= _MOST_NESTING or not self._explore(unbounded, 2.0**attempt):
                    break
        solver = self.backward.solvers[last.node]
        raise solver.failure(Status.UNBOUNDED, last.outcome, last.incoming).error()

    def _explore(self, unbounded: Unbounded, radius: float) -> bool:
        solver = self.backward.solvers[unbounded.node]
        radius *= 1 + np.abs(unbounded.incoming).max(initial=0)
        solution = solver.solve_within(radius, unbounded.incoming, np.array([unbounded.outcome]))
        if solution.status[0] == Status.OPTIMAL:
            self._nesting += 1
            self._cut_along(self._forward(unbounded.node, solution.primal[0, solver.outgoing]))
            self._nesting -= 1
        return bool(solution.status[0] != Status.UNBOUNDED)


class _Draws:
    """Picks a family's child and its outcome from one uniform number."""

    def __init__(self, setup: Setup, group: NodeGroup) -> None:
        counts = [len(setup.model.stages[child].table) for child in group.children]
        self._cumulative = np.cumsum(group.probabilities)[:-1]
        self._children = group.children
        self._ends = list(accumulate(counts))

    def pick(self, uniform: float, chances: Floats | None) -> tuple[int, np.ndarray]:
        cumulative = self._cumulative if chances is None else np.cumsum(chances)[:-1]
        row = int(cumulative.searchsorted(uniform, "right"))
        at = bisect_left(self._ends, row + 1)
        return self._children[at], np.array([row - (self._ends[at - 1] if at else 0)])
