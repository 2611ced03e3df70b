"""Cuts at many chosen states, the last stage first, as in a dynamic program.

Each cut then rests on all the new cuts of the stage after it, so it is worth several of those that
one path at a time gives.
"""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.cut_values import highest_cuts
from msplan.core.decision_rule import DecisionRule, Stuck
from msplan.core.method import Result
from msplan.core.node_groups import children_first
from msplan.core.rollout import rollout
from msplan.core.sample_paths import Paths, pick
from msplan.methods.sddp.backward_pass import backward_pass
from msplan.methods.sddp.duality import Cheapest, Lagrangian
from msplan.methods.sddp.trajectory import Trajectory, Trial
from msplan.methods.sddp.worker import SddpWorker, Setup
from msplan.tolerances import SIGNIFICANT

_JOINING = 0.25  # The share of the paths at a stage that begin there; the others come from before.
# Neighbouring slopes may differ by this share. One below `_FLAT` of the steepest counts as that.
_SHARP, _FLAT = 0.01, 0.001


def visited_states(rule: DecisionRule, paths: Paths) -> dict[int, Floats]:
    """By node, each path's outgoing state in the user's units, as far as the policy gets."""
    visited = defaultdict(list)
    with suppress(Stuck):
        for step in rollout(rule, paths):
            if rule.model.children(step.node):
                visited[step.node].append(step.outgoing[step.rows])
    return {node: np.concatenate(states) for node, states in visited.items()}


def sharing_cuts(setup: Setup) -> list[list[int]]:
    """Sets of nodes that all get a cut when one does. Those of the last stage come first."""
    layers = {name: layer for one in setup.safeguards for name, layer in one.layers.items()}
    sets: dict[int, list[int]] = defaultdict(list)
    for group in children_first(setup.groups):
        layer = layers.get(group.name)
        sets[layer.groups[0].name if layer else group.name] += group.nodes
    return list(sets.values())


class Sweeps:
    """Training from given states of any nodes, in place of the initial state."""

    def __init__(self, setup: Setup, rng: np.random.Generator) -> None:
        # Each state's own value is wanted here, so no search for integers may be put off.
        if isinstance(setup.duality, Cheapest):
            setup = replace(setup, duality=Lagrangian())
        self._setup, self._rng = setup, rng
        self._worker = SddpWorker(setup, 0)
        self.costs_to_go = {
            node: self._worker.costs_to_go[group.name]
            for node, group in setup.groups.items()
            if group.name in setup.costs_to_go
        }
        policy = Result(costs_to_go=self.costs_to_go)
        self._rule = DecisionRule(setup.model, policy, **setup.solver_settings)
        self._arrivals: dict[int, list[Trial]] = defaultdict(list)  # By stage.
        self._levels: dict[int, list[float]] = defaultdict(list)  # Where cuts have been made.

    @property
    def effort(self) -> float:
        return self._worker.report().tally.effort

    def backward(
        self, starts: dict[int, Floats], reached: dict[int, Floats], allowance: float
    ) -> None:
        """Cut at those states. Then spend up to about this effort on any one-dimensional ones."""
        nodes_of = self._setup.model.graph.nodes
        first = 0 if self._setup.model.graph.is_cyclic else min(nodes_of[n].t for n in starts)
        sets = [nodes for nodes in sharing_cuts(self._setup) if nodes_of[nodes[0]].t >= first]
        for nodes in sets:
            trials = {
                state.tobytes(): Trial(node, state)
                for states in (reached, starts)
                for node in nodes
                for state in states.get(node, ())
            }
            self._cut_at(list(trials.values()))
            if len(self._setup.model.links[nodes[0]].symbols) == 1:
                self._split_kinks(nodes, list(trials.values()), allowance / len(sets))

    def _cut_at(self, trials: list[Trial]) -> None:
        if trials:
            backward_pass(self._worker, Trajectory.of(trials))

    def _split_kinks(self, nodes: list[int], done: list[Trial], allowance: float) -> None:
        """The sandwich algorithm: cut where neighbouring tangents cross, until their slopes are
        close or the kink proves real. That bounds the error in the slope at every level."""
        model, limit = self._setup.model, self.effort + allowance
        known = self._levels[nodes[0]]
        known += [float(trial.state[0]) for trial in done]
        for node in nodes:
            stage, symbol = model.definition.stages[node], model.links[node].symbols[0]
            if stage.integer[symbol]:
                continue
            ends = [stage.lower[symbol], stage.upper[symbol]]
            levels = [end for end in ends if np.isfinite(end) and end not in known]
            while self.effort < limit:
                self._cut_at([Trial(node, np.array([level])) for level in levels])
                known += levels
                if not (levels := _sharp_kinks(self.costs_to_go[node], np.unique(known))):
                    break

    def forward(self, starts: dict[int, Floats], paths: int) -> dict[int, Floats]:
        """By node, the states that the policy reaches from `starts`, with `paths` at each stage.

        On a cyclic graph, the paths that have gone round continue in the next call.
        """
        nodes, reached = self._setup.model.graph.nodes, defaultdict(list)
        beginning: dict[int, list[Trial]] = defaultdict(list)
        for node, states in starts.items():
            beginning[nodes[node].t] += [Trial(node, state) for state in states]
        for t in sorted({nodes[node].t for node in self.costs_to_go}):
            earlier = self._arrivals.pop(t, [])
            joining = round(_JOINING * paths) if earlier else paths
            going = self._some(beginning[t], joining)
            for trial in self._advance(going + self._some(earlier, paths - len(going))):
                self._arrivals[nodes[trial.node].t].append(trial)
                reached[trial.node].append(trial.state)
        return {node: np.array(states) for node, states in reached.items()}

    def _some(self, trials: list[Trial], count: int) -> list[Trial]:
        """In random order, and each as nearly equally often as can be."""
        order = np.resize(self._rng.permutation(len(trials)), count) if trials else ()
        return [trials[at] for at in order]

    def _advance(self, trials: list[Trial]) -> list[Trial]:
        """One stage further, each along a sampled branch. Paths that end or fail are dropped."""
        model, by_child, moved = self._setup.model, defaultdict(list), []
        for (node, state), chance in zip(trials, self._rng.random(len(trials)), strict=True):
            group = self._setup.groups[node]
            branch = pick(group.probabilities, chance)
            if (child := int(group.branch_children[branch])) in self.costs_to_go:
                by_child[child].append((state[group.picks[child]], group.branch_outcomes[branch]))
        for child, entries in by_child.items():
            incoming, which = map(np.array, zip(*entries, strict=True))
            outcomes = model.definition.stages[child].outcomes[which]
            with suppress(Stuck):  # The backward sweep then makes the feasibility cut.
                decided = self._rule.decide(
                    child, incoming * model.incoming_units(child), outcomes, which
                )
                states = decided.symbols[model.links[child].symbols].T / model.outgoing_units(child)
                moved += [Trial(child, state) for state in np.ascontiguousarray(states)]
        return moved


def _sharp_kinks(function: CostToGo, levels: Floats) -> list[float]:
    """Where the tangents at neighbouring levels cross at a sharp angle, strictly between them."""
    if len(levels) < 2:
        return []
    values, slopes, _ = highest_cuts(function, levels[:, None])
    slopes, widths = slopes[:, 0], np.diff(levels)
    sizes = np.abs(slopes + levels * (function.factor**2).sum())
    sizes = np.maximum(np.minimum(sizes[:-1], sizes[1:]), _FLAT * sizes.max())
    sharp = np.flatnonzero(np.diff(slopes) > _SHARP * sizes)
    offsets = (slopes[1:] * widths - np.diff(values))[sharp] / np.diff(slopes)[sharp]
    is_inside = np.minimum(offsets, widths[sharp] - offsets) > SIGNIFICANT * np.ptp(levels)
    return (levels[sharp] + offsets)[is_inside].tolist()
