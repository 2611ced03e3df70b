"""An estimate of a policy's cost on a tree too large to follow exactly.

The cost less the bound is the expected sum of the Bellman residuals along a path. Those vary far
less than a path's cost, but near the optimum they sit at rare states. So the tree is sampled by
importance, a stage at a time: every branch from a population of states is solved, and the next
population is a systematic sample of the results, with Horvitz-Thompson weights (Fearnhead and
Clifford, 2003). Independent populations give the interval.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.node_groups import NodeGroup
from msplan.core.sample_paths import by_node
from msplan.core.subproblem import Subproblem
from msplan.lowering.model import ROOT
from msplan.methods.sddp.trajectory import Trial
from msplan.methods.sddp.worker import SddpWorker
from msplan.tolerances import NEGLIGIBLE

_CHUNK_NUMBERS = 5_000_000
_DEFENCE = 0.05  # A risk measure gives no weight to a bad outcome until the cuts know of it.


class Population(NamedTuple):
    """Outgoing states at one depth, padded to one width, for several `replicates` side by side.

    `weights` include the discount, `values` are the cuts' there, and `parents` are positions in the
    population before.
    """

    replicates: Ints
    groups: Ints
    states: Floats
    weights: Floats
    values: Floats
    parents: Ints

    def take(self, at: Ints) -> "Population":
        return Population._make(part[at] for part in self)


class Branches(NamedTuple):
    """Solutions as [state, branch]. An objective is infinite where there is no optimum."""

    objectives: Floats
    outgoing: Floats
    values: Floats


def sample_gaps(
    worker: SddpWorker, bound: float, replicates: int, size: int, rng: np.random.Generator
) -> tuple[Floats, list[Trial]]:
    """An unbiased estimate of the cost less `bound` from each replicate of `size` paths.

    Also gives the states with the largest weighted residuals, and those on the way to them.
    """
    gaps, history = np.zeros(replicates), list[tuple[Population, Floats]]()
    for population, residuals in populations(worker, bound, replicates, size, rng):
        history.append((population, population.weights * residuals))
        gaps += np.bincount(population.replicates, history[-1][1], replicates)
        if np.isinf(gaps).any():
            break
    return gaps, _shortfalls(worker, history, replicates * size // 4)


def populations(
    worker: SddpWorker, bound: float, replicates: int, size: int, rng: np.random.Generator
) -> Iterator[tuple[Population, Floats]]:
    """Those of each depth in turn, from the root's, with their states' Bellman residuals."""
    model = worker.setup.model
    width = max(len(link.elements) for link in model.links.values())
    states = np.zeros((replicates, width))
    states[:, : len(model.initial)] = model.initial
    every, ones = np.arange(replicates), np.ones(replicates)
    population = Population(every, np.full(replicates, ROOT), states, ones, bound * ones, every)
    first_cycle, depth = model.graph.nodes[-1].t + 1, 0
    while len(population.groups):
        residuals, candidates, importance = _expand(worker, population)
        yield population, residuals
        depth, wanted = depth + 1, float(size)
        if model.graph.is_cyclic:  # The population dwindles with the discount.
            wanted *= model.definition.decay ** max(depth - first_cycle, 0)
        population = _resampled(candidates, importance, wanted, replicates, rng)


def _expand(worker: SddpWorker, population: Population) -> tuple[Floats, Population, Floats]:
    """Each state's Bellman residual; and the states that can follow, with their importance."""
    setup = worker.setup
    members = [(setup.groups[name], at) for name, at in _by_group(population.groups)]
    solved = _solve_branches(worker, population, members)
    residuals = np.empty(len(population.groups))
    parts = [population.take(np.empty(0, np.int64))]
    importances: list[Floats] = [np.empty(0)]
    for group, at in members:
        each = (solved[group.name, child] for child in group.children)
        costs, outgoing, values = (np.concatenate(part, 1) for part in zip(*each, strict=True))
        if np.isinf(costs).any():
            residuals[at] = np.where(np.isinf(costs).any(axis=1), np.inf, 0.0)
            continue
        if group.is_neutral:
            chances = group.chances(population.states[at])
            risks = np.vecdot(costs, chances)
        else:
            chances, risks = map(np.array, zip(*map(group.weigh, costs), strict=True))
            chances = (1 - _DEFENCE) * chances + _DEFENCE * group.probabilities
        residuals[at] = risks - population.values[at]
        names = np.array([_name(setup.groups.get(child)) for child in group.children])
        names = names[np.cumsum(group.branch_outcomes == 0) - 1]
        weights = population.weights[at, None] * chances
        weights *= setup.model.definition.discounts[group.branch_children]
        rows, branches = np.nonzero((weights > 0) & (names >= 0))
        parts.append(
            Population(
                population.replicates[at[rows]],
                names[branches],
                outgoing[rows, branches],
                weights[rows, branches],
                values[rows, branches],
                at[rows],
            )
        )
        importances.append(
            (np.sqrt(weights) * _unusualness(np.dstack([costs, outgoing]), chances))[rows, branches]
        )
    candidates = Population(*map(np.concatenate, zip(*parts, strict=True)))
    return residuals, candidates, np.concatenate(importances)


def _by_group(names: Ints) -> list[tuple[int, Ints]]:
    return [(ROOT, np.arange(len(names)))] if names[0] == ROOT else by_node(names)


def _name(group: NodeGroup | None) -> int:
    return -1 if group is None else group.name


def _unusualness(results: Floats, chances: Floats) -> Floats:
    """1 plus how many standard deviations a branch's cost, or outgoing state, is from the mean.

    With the square root of a branch's weight, this favours the rare and the costly.
    """
    chances = chances[..., None]
    deviations = np.abs(results - (chances * results).sum(axis=1, keepdims=True))
    spread = np.sqrt((chances * deviations**2).sum(axis=1, keepdims=True))
    return 1 + (deviations / (spread + NEGLIGIBLE * (1 + np.abs(results)))).max(axis=2)


def _solve_branches(
    worker: SddpWorker, population: Population, members: list[tuple[NodeGroup, Ints]]
) -> dict[tuple[int, int], Branches]:
    """By group and child. Each child is solved once, for the states of all its parents."""
    parents: dict[int, list[tuple[NodeGroup, Ints]]] = defaultdict(list)
    for group, at in members:
        for child in group.children:
            parents[child].append((group, at))
    found = {}
    for child, groups in parents.items():
        incoming = np.vstack([population.states[at[:, None], g.picks[child]] for g, at in groups])
        solved = _solve_outcomes(worker.subproblems[child], incoming, population.states.shape[1])
        end = 0
        for group, at in groups:
            start, end = end, end + len(at)
            found[group.name, child] = Branches(*(part[start:end] for part in solved))
    return found


def _solve_outcomes(subproblem: Subproblem, incoming: Floats, width: int) -> Branches:
    states, copies = np.unique(incoming, axis=0, return_inverse=True)
    program, outcomes = subproblem.program, len(subproblem.stage.table)
    count = len(states) * outcomes
    objectives, values = np.empty((2, count))
    outgoing = np.zeros((count, width))
    step = 1 + _CHUNK_NUMBERS // (1 + program.columns + program.rows)
    for start in range(0, count, step):
        rows, which = np.divmod(np.arange(start, min(start + step, count)), outcomes)
        found, part = subproblem.solve(states[rows], which), slice(start, start + step)
        objectives[part] = np.where(found.status == 0, found.objective, np.inf)
        outgoing[part, : len(subproblem.outgoing)] = own = found.primal[:, subproblem.outgoing]
        values[part] = subproblem.cost_to_go_value(found.primal, own)
    shaped = (
        x.reshape(len(states), outcomes, *x.shape[1:]) for x in (objectives, outgoing, values)
    )
    return Branches(*(part[copies.ravel()] for part in shaped))


def _resampled(
    candidates: Population, importance: Floats, size: float, count: int, rng: np.random.Generator
) -> Population:
    """About `size` of each replicate, by importance, and stratified by node and cost-to-go."""
    order = np.lexsort((candidates.values, candidates.groups, candidates.replicates))
    replicates, importance = candidates.replicates[order], importance[order]
    chances = np.zeros(len(order))
    for _ in range(4):  # A candidate is taken at most once, so what is over goes to the others.
        is_sure = chances >= 1
        room = np.maximum(size - np.bincount(replicates, is_sure, count), min(size, 1))
        total = np.bincount(replicates, importance * ~is_sure, count)
        shares = np.divide(room, total, np.zeros(count), where=total > 0)
        chances = np.where(is_sure, 1.0, np.minimum(importance * shares[replicates], 1.0))
    ends = np.cumsum(chances) + rng.random(count)[replicates]
    is_taken = np.floor(ends) > np.floor(ends - chances)
    chosen = candidates.take(order[is_taken])
    return chosen._replace(weights=chosen.weights / chances[is_taken])


def _shortfalls(
    worker: SddpWorker, history: list[tuple[Population, Floats]], most: int
) -> list[Trial]:
    every = np.concatenate([weighted for _, weighted in history])
    least = max(np.sort(every)[-min(most, len(every))], NEGLIGIBLE)
    trials, parents = {}, np.empty(0, np.int64)
    for population, weighted in history[:0:-1]:
        chosen = np.union1d(np.flatnonzero(weighted >= least)[:most], parents)
        for name, state in zip(
            population.groups[chosen].tolist(), population.states[chosen], strict=True
        ):
            trials[name, state.tobytes()] = Trial(name, state[: worker.setup.groups[name].states])
        parents = population.parents[chosen]
    return list(trials.values())


def gamma_interval(gaps: Floats) -> tuple[float, float]:
    """A 95% interval for the mean of samples that are at least zero, and may be very skewed.

    It is Fay and Feuer's (1997), whose top allows for one more sample as large as the largest.
    """
    from scipy.special import gammaincinv

    mean, variance, largest = gaps.mean(), gaps.var(ddof=1) / len(gaps), gaps.max() / len(gaps)

    def quantile(level: float, mean: float, variance: float) -> float:
        if mean <= 0 or variance <= 0:
            return float(mean)
        return float(gammaincinv(mean**2 / variance, level) * variance / mean)

    low = quantile(0.025, mean, variance)
    return low, max(quantile(0.975, mean + largest, variance + largest**2), float(mean))
