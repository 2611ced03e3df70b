"""Many depths of a rollout at once, where the nodes are small, linear and alike.

With few paths at each node, `rollout` spends far longer on arrays than on solves. Here all solves
are planned first, each node then takes one call of the kernel, and like nodes' answers are read
together. `rollout` states what is done, and takes each depth that this declines.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from msplan import deadline
from msplan.arrays import Floats, Ints
from msplan.core.decision_rule import DecisionRule, Decisions, evaluate, without_noise
from msplan.core.like_subproblems import LikeSubproblems, like_subproblems
from msplan.core.sample_paths import ENDED, UNLISTED, Paths, by_node
from msplan.lowering.model import ROOT
from msplan.model.tape import Op
from msplan.solvers.compiled.jit.memory import address_of
from msplan.solvers.stage_solver import WORTH_ORDERING

_MOST_NUMBERS = 2**20  # In the answers that are held at once.
_FEWEST_STEPS = 20  # Planning costs about as much as a few steps in Python.


class Schedule(NamedTuple):
    """The solves of some depths, by depth and node. Step `i` has the visits from `visit_starts[i]`
    and the solves from `solve_starts[i]`, and a visit is one path at one depth."""

    solve_of: Ints  # As [depth, path], or -1.
    visit_paths: Ints
    visit_rows: Ints  # The visit's solve, counted within its step.
    visit_starts: list[int]
    depths: Ints  # For each solve.
    paths: Ints
    solve_starts: list[int]

    @classmethod
    def of(cls, nodes: Ints, listed: Ints, history: Ints) -> "Schedule":
        """Paths share a solve for as long as they have the same `history`, nodes and outcomes."""
        keys = np.vstack([history, nodes * (listed.max() + 2) + listed])
        order, every = np.lexsort(keys[::-1]), np.arange(len(history))
        has_parted = np.logical_or.accumulate(np.diff(keys[:, order], prepend=0) != 0)[1:]
        leader = np.empty_like(nodes)
        leader[:, order] = order[np.maximum.accumulate(has_parted * every, axis=1)]

        by_node = np.argsort(nodes, kind="stable")
        depths, places = np.nonzero(np.take_along_axis(nodes, by_node, 1) != ENDED)
        paths = by_node[depths, places]
        starts = np.diff(depths, prepend=-1) | np.diff(nodes[depths, paths], prepend=-1)
        visit_starts = np.append(np.flatnonzero(starts), len(paths))
        leads = leader[depths, paths] == paths
        solve_starts = np.append(0, np.cumsum(leads))[visit_starts]
        solve_of = np.full(nodes.shape, -1)
        solve_of[depths[leads], paths[leads]] = np.arange(solve_starts[-1])
        solve_of = np.take_along_axis(solve_of, leader, 1)
        rows = solve_of[depths, paths] - solve_starts[:-1].repeat(np.diff(visit_starts))
        visits, solves = visit_starts.tolist(), solve_starts.tolist()
        return cls(solve_of, paths, rows, visits, depths[leads], paths[leads], solves)


class LikeRollout:
    """The depths of these paths at which every node is one of `LikeSubproblems`, with listed
    outcomes and few paths."""

    def __init__(self, rule: Any, paths: Paths) -> None:
        self._model, self._paths = rule.model, paths
        self._takes = np.zeros(len(paths.nodes), bool)
        if type(rule) is not DecisionRule or rule.model is rule.model.original:
            return
        steps = 1 + np.count_nonzero(np.diff(np.sort(paths.nodes)), axis=1)
        is_listed = (paths.listed != UNLISTED) | (paths.nodes == ENDED)
        suits = is_listed.all(axis=1) & (paths.count < WORTH_ORDERING * steps)
        if steps[suits].sum() < _FEWEST_STEPS:
            return
        visited = np.setdiff1d(paths.nodes[suits], ENDED).tolist()
        alike = like_subproblems(rule.subproblems_by_cuts(visited))
        self._alike = [like for like in alike if like.policy is not None]
        self._like_of, self._member_of = np.full((2, len(self._model.graph.nodes)), -1)
        for number, like in enumerate(self._alike):
            self._like_of[like.nodes], self._member_of[like.nodes] = number, range(len(like.nodes))
            for member, one in enumerate(like.members):
                if one.cost_to_go is not None and one.cost_to_go.cuts.count:
                    like.policy.point_at_pool(member, one.cost_to_go.cuts)  # type: ignore[union-attr]
        is_alike = (self._like_of[paths.nodes] >= 0) | (paths.nodes == ENDED)
        self._takes = suits & is_alike.all(axis=1) & (paths.nodes != ENDED).any(axis=1)
        programs = [like.first.program for like in self._alike]
        self._width = 3 + max((p.incoming + p.columns + p.rows for p in programs), default=0)

    def follow(self, start: int, states: Floats, history: Ints) -> list[tuple]:
        """The fields of each `RolloutStep`, for some depths from `start` on or for none. It brings
        each path's outgoing state and history up to date."""
        if not self._takes[start]:
            return []
        most = max(1, _MOST_NUMBERS // (self._paths.count * self._width))
        window = slice(start, start + int(np.append(self._takes[start:][:most], False).argmin()))
        nodes, listed = self._paths.nodes[window], self._paths.listed[window]
        plan = Schedule.of(nodes, listed, history)
        nodes, which = nodes[plan.depths, plan.paths], listed[plan.depths, plan.paths]
        if (answers := self._solved(plan, start, nodes, which, states)) is None:
            self._takes[:] = False  # Failures come together, and each would waste a plan.
            return []
        steps = list(self._steps(plan, start, nodes, which, answers))
        for depth, _, at, rows, _, _, outgoing in reversed(steps):
            if depth < window.stop - 1:
                break
            states[at, : outgoing.shape[1]] = outgoing[rows]
        history[:] = plan.solve_of[-1]
        return steps

    def _solved(
        self, plan: Schedule, start: int, nodes: Ints, which: Ints, states: Floats
    ) -> Floats | None:
        """The kernel's checked answers, a row each; or None if it has doubts about any."""
        passed, sources = self._states(plan, start, nodes, states)
        answers, which = np.empty((len(nodes), self._width)), np.ascontiguousarray(which, np.int64)
        status, outgoing, width = answers[:, 0], passed[len(states) :], self._width
        to_answers, to_which, incoming_step = address_of(answers), address_of(which), len(states.T)
        calls = [
            (like.policy, like.first.outgoing + 3 + like.first.program.incoming)
            for like in self._alike
        ]
        starts = plan.solve_starts
        likes, members = (x[nodes[starts[:-1]]].tolist() for x in (self._like_of, self._member_of))
        solvers: Any
        for first, end, like, member in zip(starts, starts[1:], likes, members, strict=False):
            deadline.check()
            solvers, columns = calls[like]
            solvers.solve_batch(
                solvers.workspaces.item(member),
                passed.take(sources[first:end]).tobytes(),
                incoming_step,
                to_which + which.itemsize * first,
                None,
                end - first,
                to_answers + answers.itemsize * width * first,
                width,
            )
            if np.count_nonzero(status[first:end]):
                return None
            outgoing[first:end, : len(columns)] = answers[first:end].take(columns, axis=1)
        return answers

    def _states(
        self, plan: Schedule, start: int, nodes: Ints, states: Floats
    ) -> tuple[Floats, Ints]:
        """Room for outgoing states, with a row for each path so far and then for each solve; and
        where in it each solve's incoming state will be."""
        model, (count, width) = self._model, states.shape
        before = self._paths.nodes[start - 1] if start else np.full(count, ROOT)
        passed = np.zeros((count + len(nodes), width))
        for parent, at in by_node(before) if start else [(ROOT, np.arange(count))]:
            units = model.outgoing_units(parent)
            passed[at, : len(units)] = states[at, : len(units)] / units

        rows = np.vstack([np.arange(count), count + plan.solve_of])[plan.depths, plan.paths]
        parents, size = np.append(before, nodes)[rows], len(model.graph.nodes)
        arcs, arc_of = np.unique(parents * size + nodes, return_inverse=True)
        picks, picks_of = _distinct([model.links[x // size].picks[x % size] for x in arcs.tolist()])
        columns = np.zeros((len(picks), width), np.int64)
        for row, own in zip(columns, picks, strict=True):
            row[: len(own)] = own
        return passed, width * rows[:, None] + columns[picks_of[arc_of]]

    def _steps(
        self, plan: Schedule, start: int, nodes: Ints, which: Ints, answers: Floats
    ) -> Iterator[tuple]:
        """Nodes are read together if they are alike and have the same tape."""
        starts, visits = plan.solve_starts, plan.visit_starts
        stages, step_nodes = self._model.original.definition.stages, nodes[starts[:-1]]
        tapes, tape_of = _distinct([stages[node].tape for node in step_nodes.tolist()])
        kinds = self._like_of[step_nodes] * len(tapes) + tape_of
        read, places = {}, np.empty(len(nodes), np.int64)
        for kind, at in by_node(kinds.repeat(np.diff(starts))):
            like, members = self._alike[kind // len(tapes)], self._member_of[nodes[at]]
            read[kind] = self._decisions(like, members, which[at], answers[at])
            places[at] = np.arange(len(at))
        depths = start + plan.depths[starts[:-1]]
        headers = (x.tolist() for x in (depths, step_nodes, kinds, places[starts[:-1]]))
        for i, (depth, node, kind, place) in enumerate(zip(*headers, strict=True)):
            symbols, cost, duals, later, outgoing = read[kind]
            own, span = slice(place, place + starts[i + 1] - starts[i]), slice(*visits[i : i + 2])
            decisions = Decisions(symbols[:, own], cost[own], duals[own], later[own])
            paths, rows = plan.visit_paths[span], plan.visit_rows[span]
            firsts = plan.paths[starts[i] : starts[i + 1]]
            yield depth, node, paths, rows, firsts, decisions, outgoing[own]

    def _decisions(
        self, like: LikeSubproblems, members: Ints, which: Ints, answers: Floats
    ) -> tuple[Floats, ...]:
        """The fields of `Decisions`, and the outgoing states, as `DecisionRule.decide` gives."""
        model, lowered, program = self._model, like.first.stage, like.first.program
        present, own = np.unique(members, return_inverse=True)
        nodes = [like.nodes[member] for member in present.tolist()]
        stages = [model.original.definition.stages[node] for node in nodes]
        units: list[Any] = [model.definition.stages[node].units for node in nodes]
        stage, unit = stages[0], model.units.cost
        primal = answers[:, 3 + program.incoming :][:, : program.columns]
        of_symbols = np.array([one.symbols for one in units])[own]
        incoming, variables = (
            primal[:, lowered.column_of[symbols]] * of_symbols[:, symbols]
            for symbols in map(stage.tape.symbols, (Op.INCOMING, Op.VARIABLE))
        )
        counts = like.outcome_counts[present]
        firsts = np.cumsum(counts) - counts
        outcomes = np.concatenate([one.outcomes for one in stages])[firsts[own] + which]
        symbols = evaluate(stage, incoming, outcomes, variables)
        costs = np.array([one.cost.data for one in stages])[own]
        cost = (np.ascontiguousarray(costs.T) * symbols[stage.cost.indices]).sum(axis=0)

        rows = np.concatenate([which[:0], *(block.indices for block in stage.constraints)])
        duals = answers[:, 3 + program.incoming + program.columns :][:, : len(rows)]
        duals = without_noise(duals, like.tie_costs[members])
        duals *= unit / np.array([one.rows for one in units])[:, rows][own]
        later = unit * primal[:, -1] if like.first.cost_to_go else np.zeros(len(which))
        return symbols, cost, duals, later, symbols[model.links[nodes[0]].symbols].T


def _distinct(objects: Sequence[Any]) -> tuple[list[Any], Ints]:
    """By identity, and where among them each is."""
    _, firsts, places = np.unique(list(map(id, objects)), return_index=True, return_inverse=True)
    return [objects[first] for first in firsts.tolist()], places
