"""Fitted value iteration: cost-to-go functions to decide by, where cuts cannot reach the truth.

Below a stage with integers the cost-to-go is not convex in a continuous state, and valid cuts
rise only to its convex envelope. That may mislead a policy. A convex function that is fitted to the
stages' true values misleads it less. It is no bound, and never enters one.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.cost_to_go import CostToGo
from msplan.core.node_groups import NodeGroup, children_first
from msplan.core.sample_paths import by_node
from msplan.core.subproblem import Subproblem
from msplan.lowering.model import ROOT
from msplan.lowering.more_varying import MoreVarying
from msplan.methods.sddp.max_affine import fit_planes
from msplan.methods.sddp.worker import SddpWorker, Setup
from msplan.solvers.interface import Status

_PATHS = 60  # A round.
_ALTERNATIVES = 3  # To each decision on a path.
_CYCLES = 3  # Of an endless path.
_LEAST_TILT = 0.02  # Of the cuts' spread of slopes. Tilts are log-uniform from here to all of it.
_DECIMALS = 4  # In scaled units. States that agree so far are one.


class FittedValues:
    """`cuts` are the valid functions, by group name, and `gap` is the cost that they leave open."""

    def __init__(
        self, setup: Setup, cuts: dict[int, CostToGo], gap: float, rng: np.random.Generator
    ) -> None:
        self._setup, self._cuts, self._rng = setup, cuts, rng
        self._worker = SddpWorker(replace(setup, costs_to_go=cuts), 0)
        self._usual_regret = gap / (setup.model.graph.nodes[-1].t + 1)
        self._samples: dict[int, list[tuple[Floats, Floats]]] = defaultdict(list)

    def rounds(self) -> Iterator[dict[int, CostToGo]]:
        """Each round adds the states that the last one's policy meets, and fits all anew."""
        worker = self._worker
        while True:
            self._sample()
            for group in children_first(self._setup.groups):
                if self._samples[group.name]:
                    worker.replace_cost_to_go(group, self._fitted(group))
            yield dict(worker.costs_to_go)

    def _sample(self) -> None:
        setup = self._setup
        level = {ROOT: [np.tile(setup.model.initial, (_PATHS, 1))]}
        for _ in range(_CYCLES * (setup.model.graph.nodes[-1].t + 1)):
            current, level = level, defaultdict(list)
            for name, parts in current.items():
                group, states = setup.groups[name], np.vstack(parts)
                drawn = self._rng.choice(
                    len(group.probabilities), len(states), p=group.probabilities
                )
                for child, at in by_node(group.branch_children[drawn]):
                    if child in setup.groups:
                        incoming = states[at][:, group.picks[child]]
                        outgoing = self._step(child, incoming, group.branch_outcomes[drawn[at]])
                        level[setup.groups[child].name] += [outgoing]

    def _step(self, node: int, incoming: Floats, outcomes: Ints) -> Floats:
        """The policy's outgoing states. It notes those, and the states of decisions that it might
        nearly have taken, each with its regret: how much worse it looks."""
        subproblem, samples = (
            self._worker.subproblems[node],
            self._samples[self._setup.groups[node].name],
        )
        taken = subproblem.solve(incoming, outcomes)
        solved = np.flatnonzero(taken.status == Status.OPTIMAL)
        outgoing = taken.primal[solved][:, subproblem.outgoing]
        if len(solved):
            rows = solved.repeat(_ALTERNATIVES)
            others, costs = self._tilted(subproblem, incoming[rows], outcomes[rows])
            regrets, is_found = costs - taken.objective[rows], np.isfinite(costs)
            samples += [(outgoing, np.zeros(len(solved))), (others[is_found], regrets[is_found])]
        return outgoing

    def _tilted(
        self, subproblem: Subproblem, incoming: Floats, outcomes: Ints
    ) -> tuple[Floats, Floats]:
        """Outgoing states under random prices on them and on the integers, with their costs."""
        program, later = subproblem.program, subproblem.cost_to_go
        assert later is not None
        sizes = np.where(program.integer, 2 * np.abs(program.cost), 0.0)
        if len(slopes := later.cuts.coefficients[:, : later.states]):
            sizes[subproblem.outgoing] += np.maximum(
                slopes.std(axis=0), np.abs(slopes.mean(axis=0))
            )
        columns = np.flatnonzero(sizes)
        tilts = sizes[columns] * self._rng.normal(size=(len(outcomes), len(columns)))
        tilts *= _LEAST_TILT ** self._rng.random(tilts.shape)
        priced = MoreVarying(program, ("cost",), columns)
        table = priced.widened(subproblem.stage.table[outcomes])
        table[:, priced.places["cost"]] += tilts
        found = subproblem.solver_for(priced.program, table).solve_in_order(incoming, table)
        costs = found.objective - np.vecdot(tilts, found.primal[:, columns])
        return found.primal[:, subproblem.outgoing], np.where(found.status, np.inf, costs)

    def _fitted(self, group: NodeGroup) -> CostToGo:
        """The fitted planes, over the cuts raised as far as the samples allow. Those keep the
        function's shape where there are no samples."""
        cuts = self._cuts[group.name]
        states, regrets = map(np.concatenate, zip(*self._samples[group.name], strict=True))
        _, firsts, copies = np.unique(states.round(_DECIMALS), True, True, axis=0)
        weights = np.bincount(copies, 1 / (1 + (regrets / self._usual_regret) ** 2)) ** 0.5
        states = states[firsts]
        values = self._values(group, states)
        if not (is_known := np.isfinite(values)).any():
            return cuts
        states, values, weights = states[is_known], values[is_known], weights[is_known]
        below = np.array([cuts.value(state) for state in states])
        rows, intercepts = cuts.cuts.coefficients, cuts.cuts.intercepts
        guesses = np.zeros_like(states)
        if cuts.parts == 1 and (own := rows[:, cuts.lifted] > 0).any():
            points = np.array([cuts.lift(state) for state in states])
            highest = (intercepts[own] - points @ rows[own, : cuts.lifted].T).argmax(axis=1)
            guesses = -rows[own][highest, : cuts.states]
        slopes, heights = fit_planes(states, values, weights, guesses, self._rng)
        planes = np.zeros((len(slopes), cuts.lifted + cuts.parts))
        planes[:, : cuts.states], planes[:, cuts.lifted] = -slopes, 1.0
        fitted = replace(cuts)
        fitted.extend(rows, intercepts + (values - below).min() * rows[:, cuts.lifted])
        fitted.extend(planes, heights)
        return fitted

    def _values(self, group: NodeGroup, states: Floats) -> Floats:
        """The children's value at each state, integers and all; infinite where one has none."""
        parts = []
        for child in group.children:
            subproblem = self._worker.subproblems[child]
            count = len(subproblem.stage.table)
            incoming = states[:, group.picks[child]].repeat(count, axis=0)
            found = subproblem.exact.solve(incoming, np.tile(np.arange(count), len(states)))
            parts.append(np.where(found.status, np.inf, found.objective).reshape(-1, count))
        costs = np.hstack(parts)
        return np.array([group.weigh(row)[1] if row.max() < np.inf else np.inf for row in costs])
