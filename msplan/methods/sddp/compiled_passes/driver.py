"""The Python side of the compiled passes. It fills a row of the tables when they ask for it."""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msplan import deadline
from msplan.arrays import Floats, Ints
from msplan.core.cost_to_go import CostToGo
from msplan.core.like_subproblems import LikeSubproblems, like_subproblems
from msplan.core.node_groups import NodeGroup, distinct
from msplan.core.subproblem import Subproblem
from msplan.lowering.model import ROOT, LoweredModel
from msplan.lowering.program import Program
from msplan.methods.sddp.compiled_passes import tables as t
from msplan.methods.sddp.cuts import CutBatch
from msplan.methods.sddp.trajectory import Trajectory
from msplan.model import risk
from msplan.solvers.compiled.jit.memory import address_of, allocate
from msplan.solvers.fallback import KERNEL
from msplan.solvers.ordering import outcome_order
from msplan.solvers.stage_solver import Tally

_SOLVES_A_CALL = 5000  # Between looks at the deadline.
_MOST_EFFORT = 50  # Beside a dearer solve, Python's share is too small to matter.
_CUT_NUMBERS = 100_000
_SMALL_POOL = 256  # Up to here a full pool grows fourfold: a move costs more than the memory.


class SharedLayer(NamedTuple):
    """Groups that are cut together at one outgoing state, and all their children's picks."""

    groups: list[NodeGroup]
    picks: dict[int, Ints]


class CompiledPasses:
    """`layers` are by group name. `is_hooked` says whether Python must see a group's steps."""

    def __init__(
        self,
        model: LoweredModel,
        groups: dict[int, NodeGroup],
        costs_to_go: dict[int, CostToGo],
        subproblems: dict[int, Subproblem],
        layers: dict[int, SharedLayer],
        is_hooked: Callable[[NodeGroup], bool],
        least_gain: float,
    ) -> None:
        self._model, self._costs_to_go, self._subproblems = model, costs_to_go, subproblems
        self._is_hooked = is_hooked
        self._groups = [*distinct(groups), groups[ROOT]]
        self._number = {group.name: number for number, group in enumerate(self._groups)}
        self._layers = [layers.get(g.name) or SharedLayer([g], g.picks) for g in self._groups]
        self._declined: set[int] = set()  # Layers.
        self._may_go_forward = not model.graph.is_cyclic
        self._kept: list[Any] = []  # What the tables point at.
        self._addresses: dict[int, int] = {}
        self._names: dict[str, list[int]] = {}
        self._alike = {node: like for like in like_subproblems(subproblems) for node in like.nodes}
        self._like_solvers: dict[int, tuple[Any, int]] = {}  # By row, with the member's number.
        from msplan.solvers.compiled.jit.machine_code import machine_code  # It loads llvmlite.

        self._run = machine_code(__name__.rpartition(".")[0], "run_pass", "pi")
        self._lay_out(groups, least_gain)

    def _lay_out(self, groups: dict[int, NodeGroup], least_gain: float) -> None:
        model, nodes, count = self._model, len(self._model.graph.nodes), len(self._groups)
        self._width = max(1, *(group.states for group in self._groups))
        self._outcomes = np.zeros(nodes, np.int64)
        self._outcomes[list(self._subproblems)] = [
            len(s.stage.table) for s in self._subproblems.values()
        ]
        firsts = [self._number[layer.groups[0].name] for layer in self._layers]
        branches = max(
            int(self._outcomes[list(self._layers[at].picks)].sum()) for at in set(firsts)
        )
        programs = (s.stage.program for s in self._subproblems.values())
        largest = 1 + max(program.columns + program.rows for program in programs)  # With theta.
        cuts = max(
            _CUT_NUMBERS // (self._width + 1), *(len(layer.groups) for layer in self._layers)
        )

        m = self._memory = t.PassMemory(width=self._width, cut_room=cuts)
        self._group_of = np.full(nodes + 1, -1)
        self._group_of[list(groups)] = [self._number[group.name] for group in groups.values()]
        self._group_rows = np.zeros((count, t.GROUP_WIDTH), np.int64)
        self._group_rows[:, t.LAYER] = firsts
        self._group_reals = np.zeros((count, t.GROUP_REALS))
        self._layer_rows = np.zeros((count, t.LAYER_WIDTH), np.int64)
        self._solver_rows = np.zeros((2 * nodes, t.SOLVER_WIDTH), np.int64)
        self._solver_rows[::2, t.OUTCOMES] = self._outcomes
        self._solves, self._efforts = np.zeros(2 * nodes, np.int64), np.zeros(2 * nodes)
        self._reals = np.array([least_gain, 0.0, 0.0])
        m.discounts = self._keep(np.ascontiguousarray(model.definition.discounts))
        self._cuts = np.empty(cuts, np.int64), np.empty(cuts * (self._width + 1)), np.empty(cuts)
        m.group_of, m.groups, m.group_reals, m.layers, m.solvers, m.solves, m.reals = map(
            address_of,
            (
                self._group_of,
                self._group_rows,
                self._group_reals,
                self._layer_rows,
                self._solver_rows,
                self._solves,
                self._reals,
            ),
        )
        m.cut_groups, m.cut_coefficients, m.cut_intercepts = map(address_of, self._cuts)
        reals = dict.fromkeys(("values", "chances"), branches) | dict.fromkeys(
            ("incoming", "slope"), self._width
        )
        reals["solutions"] = branches * (3 + self._width) + largest
        indices = {"outcomes": np.arange(self._outcomes.max()), "starts": nodes, "ranks": branches}
        self._kept += [allocate(m, np.float64, reals), allocate(m, np.int64, indices)]
        self._group_names = np.array([group.name for group in self._groups])

    def forward(self, rng: np.random.Generator, *, by_risk: bool) -> Trajectory | None:
        """A whole path by the branches' probabilities, or their risk-adjusted ones; or None."""
        if not self._may_go_forward or self._run is None:
            return None
        m, model = self._memory, self._model
        m.capacity = model.graph.nodes[-1].t + 1
        nodes, weights, uniforms = (
            np.empty(m.capacity + 1, np.int64),
            np.empty(m.capacity + 1),
            rng.random(m.capacity),
        )
        states = np.empty((m.capacity + 1, self._width))
        nodes[0], states[0, : len(model.initial)] = len(model.graph.nodes), model.initial
        m.nodes, m.states, m.weights, m.uniforms = map(
            address_of, (nodes, states, weights, uniforms)
        )
        m.step, m.by_risk, m.is_fair, self._reals[t.COST :] = 0, by_risk, True, (0.0, 1.0)
        while (ending := self._call(t.FORWARD)) != t.FINISHED:
            if ending == t.FAILED:
                return None
            fill = self._fill_group if ending == t.NEEDS_GROUP else self._fill_solver
            if ending != t.PAUSED and not fill(m.needed):
                self._may_go_forward = False
                return None
        trials = slice(1, m.step + 1)
        cost = float(self._reals[t.COST])
        return Trajectory(
            nodes[trials], states[trials], weights[trials], cost, is_fair=bool(m.is_fair)
        )

    def backward(
        self, trajectory: Trajectory, left: int, residuals: Floats, new_cuts: list[CutBatch]
    ) -> int:
        """Cut at the first `left` trials, last first, for as long as it can. Returns how many are
        left, and writes the others' `residuals`."""
        if self._run is None or self._layer_of(trajectory.nodes[left - 1]) in self._declined:
            return left
        m = self._memory
        if not isinstance(trajectory.states, np.ndarray):
            states = np.zeros((len(trajectory.nodes), self._width))
            for row, state in zip(states, trajectory.states, strict=True):
                row[: len(state)] = state
            trajectory.nodes, trajectory.states = np.array(trajectory.nodes), states
        # The compiled code counts the root's trial too, and never reads it here.
        m.nodes, m.residuals = (address_of(x) - x.strides[0] for x in (trajectory.nodes, residuals))
        m.states, m.step = address_of(trajectory.states) - 8 * self._width, left
        while True:
            ending = self._call(t.BACKWARD)
            if ending == t.NEEDS_LAYER and self._fill_layer(
                int(self._group_rows[m.needed, t.LAYER])
            ):
                continue
            if m.cut_count:
                new_cuts.append(self._taken_cuts())
            if ending != t.PAUSED:
                return int(m.step)

    def add_work_to(self, tally: Tally) -> None:
        for name, rows in self._names.items():
            tally.counts[name] += int(
                self._solves[rows].sum() if len(self._names) > 1 else self._solves.sum()
            )
        tally.effort += float(self._solves @ self._efforts)
        self._solves[:] = 0

    def _call(self, direction: int) -> int:
        assert self._run is not None
        deadline.check()
        self._memory.solves_left = _SOLVES_A_CALL
        self._run(ctypes.addressof(self._memory), direction)
        return int(self._memory.ending)

    def _taken_cuts(self) -> CutBatch:
        m, (groups, coefficients, intercepts) = self._memory, self._cuts
        groups, intercepts = groups[: m.cut_count], intercepts[: m.cut_count].copy()
        widths = self._group_rows[groups, t.STATES] + 1
        batch = CutBatch(
            self._group_names[groups], widths, coefficients[: m.cut_numbers].copy(), intercepts
        )
        m.cut_count = m.cut_numbers = 0
        return batch

    def _layer_of(self, node: int) -> int:
        return int(self._group_rows[self._group_of[node], t.LAYER])

    def _fill_layer(self, number: int) -> bool:
        layer, row = self._layers[number], self._layer_rows[number]
        members = [self._number[group.name] for group in layer.groups]
        if (
            number in self._declined
            or (not row[t.MEMBER_COUNT] and any(map(self._is_hooked, layer.groups)))
            or not all(map(self._fill_group, members))
            or not all(self._fill_solver(2 * child + t.FOR_CUTS) for child in layer.picks)
        ):
            self._declined.add(number)
            row[t.MEMBER_COUNT] = 0
            return False
        if not row[t.MEMBER_COUNT]:
            own = self._group_rows[number, t.ARCS : t.LAYER].tolist()
            arcs = own if layer.picks is layer.groups[0].picks else self._arcs(layer.picks)
            row[:] = self._keep(np.array(members)), len(members), *arcs
        return True

    def _fill_group(self, number: int) -> bool:
        """With room for one more cut."""
        group, row = self._groups[number], self._group_rows[number]
        one = self._costs_to_go.get(group.name)
        if not row[t.ROOM]:
            tail = _as_cvar(group.risk)
            if tail is None or (one is not None and one.lifted + one.parts > group.states + 1):
                return False
            self._group_reals[number] = (one.lower_bound if one else 0.0, *tail)
            factor = np.ascontiguousarray(one.factor) if one else np.empty(0)
            row[t.STATES : t.LAYER] = (
                group.states,
                self._keep(factor) if len(factor) else 0,
                len(factor),
                address_of(group.probabilities),
                len(group.probabilities),
                *self._arcs(group.picks),
            )
        if one is None:
            row[t.ROOM] = 1
        elif (count := one.cuts.count) >= row[t.ROOM]:
            is_full = 0 < count == one.cuts.room
            one.cuts.reserve(4 * count if is_full and count < _SMALL_POOL else count + 1)
            row[: t.STATES] = (
                address_of(one.cuts.counter),
                one.cuts.room,
                *map(address_of, one.cuts.storage),
            )
        return True

    def _fill_solver(self, number: int) -> bool:
        node, purpose = divmod(number, 2)
        subproblem, row = self._subproblems[node], self._solver_rows[number]
        like = None if row[t.FUNCTION] else self._alike.get(node)
        if like is not None and not self._fill_like_solvers(like, purpose):
            for other in like.nodes:
                del self._alike[other]
        if number in self._like_solvers:
            self._follow_pool(number)
            return True
        solver = subproblem.policy if purpose == t.FOR_POLICY else subproblem.exact
        if not row[t.FUNCTION]:
            program, group = solver.program, self._group_of[node]
            if solver.effort > _MOST_EFFORT or solver.compiled is None:
                return False
            if group >= 0 and not self._group_rows[group, t.ROOM] and not self._fill_group(group):
                return False
            row[t.OUTCOMES :] = (
                len(solver.table),
                address_of(solver.order) if purpose == t.FOR_CUTS and len(solver.table) > 2 else 0,
                *_shape(program),
                *(
                    map(address_of, (subproblem.outgoing, subproblem.tie_costs))
                    if purpose
                    else (0, 0)
                ),
            )
            self._efforts[number] = solver.effort
            self._names.setdefault(solver.compiled[0], []).append(number)
        assert solver.compiled is not None
        row[: t.OUTCOMES] = solver.compiled[1].entry_point(solver.table)
        return True

    def _fill_like_solvers(self, like: LikeSubproblems, purpose: int) -> bool:
        groups = self._group_of[like.nodes]
        groups = groups[(groups >= 0) & (self._group_rows[groups, t.ROOM] == 0)]
        if not all(map(self._fill_group, groups.tolist())):
            return False
        if (solvers := like.policy if purpose == t.FOR_POLICY else like.exact) is None:
            return False
        program, ties, rows = like.first.program, like.tie_costs, self._solver_rows
        numbers = 2 * np.array(like.nodes) + purpose
        rows[numbers, : t.OUTCOMES] = solvers.entry_points()
        rows[numbers, t.OUTCOMES] = like.outcome_counts
        rows[numbers, t.INCOMING : t.TIE_COSTS] = *_shape(program), address_of(like.first.outgoing)
        rows[numbers, t.TIE_COSTS] = self._keep(ties) + ties[0].nbytes * np.arange(len(ties))
        self._efforts[numbers] = like.first.exact.effort
        self._names.setdefault(KERNEL.name, []).extend(numbers.tolist())
        orders: dict[tuple, int] = {}
        for member, number in enumerate(numbers.tolist()):
            self._like_solvers[number] = solvers, member
            self._follow_pool(number)
            if purpose == t.FOR_CUTS and len(table := like.members[member].stage.table) > 2:
                if (content := (len(table), table.tobytes())) not in orders:
                    orders[content] = self._keep(outcome_order(table))
                rows[number, t.ORDER] = orders[content]
        return True

    def _follow_pool(self, number: int) -> None:
        """For one of `LikeSolvers`, whose node's cuts may have moved."""
        if (later := self._subproblems[number // 2].cost_to_go) is None:
            return
        if later.cuts.count > self._solver_rows[number, t.POOL_ROOM]:
            solvers, member = self._like_solvers[number]
            solvers.point_at_pool(member, later.cuts)
            self._solver_rows[number, t.POOL_ROOM] = later.cuts.room

    def _arcs(self, picks: dict[int, Ints]) -> tuple[int, int]:
        for own in picks.values():
            if id(own) not in self._addresses:
                self._addresses[id(own)] = address_of(own)
        rows = [x for child, own in picks.items() for x in (child, self._addresses[id(own)])]
        return self._keep(np.array(rows)), len(picks)

    def _keep(self, array: np.ndarray) -> int:
        self._kept.append(array)
        return address_of(array)


def _shape(program: Program) -> tuple[int, int, int]:
    """A solver's row from `INCOMING` to `THETA`."""
    width = 3 + program.incoming + program.columns + program.rows
    return program.incoming, width, program.columns - 1


def _as_cvar(measure: risk.Measure) -> tuple[float, float] | None:
    """The tail and its weight."""
    if type(measure) is risk.CVaR:
        return measure.tail, measure.weight
    if type(measure) is risk.WorstCase:
        return np.finfo(float).tiny, 1.0
    return (1.0, 0.0) if type(measure) is risk.Expectation else None
