"""The backward sweep that gives the inner bound, and what it costs."""

from collections.abc import Iterable

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.node_groups import NodeGroup, distinct
from msplan.deadline import watched
from msplan.lowering.intervals import Range
from msplan.lowering.model import ROOT, LoweredModel
from msplan.lowering.program import Program
from msplan.methods.sddp.inner_bound.interpolation import Interpolation, recession
from msplan.methods.sddp.inner_bound.points import corner_points, reachable_boxes, visited_points
from msplan.methods.sddp.sweeps import sharing_cuts
from msplan.methods.sddp.worker import SddpWorker, Setup
from msplan.random_streams import Stream, generator
from msplan.solvers.stage_solver import StageSolver, effort
from msplan.tolerances import NEGLIGIBLE

FEWEST_POINTS, MOST_POINTS = 30, 10_000  # A stage.
_ENTRIES_AN_EFFORT = 400  # Of the points' columns, in a linear program.


def inner_refusal(model: LoweredModel) -> str | None:
    """Why the model can have no inner bound, as a clause."""
    if model.graph.is_cyclic:
        return "it needs a finite horizon"
    if model.has_processes:
        return "it is not supported together with price states or hidden regimes"
    if any(stage.program.is_integer for stage in model.stages.values()):
        return "it needs a convex cost-to-go, and so no integer variables"
    return None if model.doubt is None else "it needs stages that are shown to be convex"


def sweep_effort(setup: Setup, points: int) -> float:
    """In solves of a small linear program."""
    total = 0.0
    for child in {child for group in distinct(setup.groups) for child in group.children}:
        stage, later = setup.model.stages[child], setup.groups.get(child)
        added = 0 if later is None else points * (later.states + 2) / _ENTRIES_AN_EFFORT
        own = effort(stage.program)
        each = own + added if stage.program.is_linear else own * (1 + added) ** 2
        total += points * len(stage.table) * each
    return total


def affordable_points(setup: Setup, allowance: float) -> int:
    points = FEWEST_POINTS
    while points < MOST_POINTS and sweep_effort(setup, more := points * 5 // 4) <= allowance:
        points = more
    return min(points, MOST_POINTS)


def inner_bound(setup: Setup, points: int) -> float:
    """From about this many states a stage, where the cuts of `setup` lead. It may be infinite."""
    model, groups = setup.model, setup.groups
    rng = generator(setup.seed, Stream.INNER_BOUND, points)
    visited = visited_points(SddpWorker(setup, 0), points, rng)
    boxes = reachable_boxes(
        model, {n: visited[g.name] for n, g in groups.items() if g.name in visited}
    )
    sweep = _Sweep(setup)
    for nodes in watched(sharing_cuts(setup), "Finding the inner bound"):
        layer = list(dict.fromkeys(groups[node] for node in nodes))
        rays, rates = sweep.rays(layer)
        ends = np.array([boxes[node] for node in nodes])
        box = Range(ends[:, 0].min(axis=0), ends[:, 1].max(axis=0))
        shared = rays[np.isfinite(rates).all(axis=0)]
        parts = [corner_points(box, shared, setup.costs_to_go[group.name]) for group in layer]
        parts += [visited[group.name] for group in layer if group.name in visited]
        states = np.unique(np.vstack(parts), axis=0)
        for group, values, own in zip(layer, sweep.values(layer, states), rates, strict=True):
            is_point, is_ray = np.isfinite(values), np.isfinite(own)
            sweep.found[group.name] = Interpolation(
                states[is_point], values[is_point], rays[is_ray], own[is_ray]
            )
    return float(sweep.values([groups[ROOT]], model.initial[None])[0, 0])


class _Sweep:
    """`found` has the interpolations so far, by group name."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self.found: dict[int, Interpolation] = {}

    def values(self, layer: list[NodeGroup], states: Floats) -> Floats:
        """[group, state]: the risk of the children's values, or infinity if one has none."""
        costs = {}
        for child, picks in _picks(layer).items():
            program, table = self._program(child), self._setup.model.stages[child].table
            costs[child] = self._solved(program, table, states[:, picks])
            if program is not None and program.nonlinear is not None:
                low, high = self._setup.model.incoming_ranges[child]  # Where it is shown convex.
                is_out = (states[:, picks] < low - NEGLIGIBLE) | (
                    states[:, picks] > high + NEGLIGIBLE
                )
                costs[child][is_out.any(axis=1)] = np.inf
        values = np.full((len(layer), len(states)), np.inf)
        for own, group in zip(values, layer, strict=True):
            branches = np.hstack([costs[child] for child in group.children])
            for at in np.flatnonzero(np.isfinite(branches).all(axis=1)):
                own[at] = group.weigh(branches[at])[1]
        return values

    def rays(self, layer: list[NodeGroup]) -> tuple[Floats, Floats]:
        """Both ways along each axis, and each group's rate on them, which may be infinite.

        No risk measure rises faster than its steepest branch.
        """
        rays = np.vstack([np.eye(layer[0].states), -np.eye(layer[0].states)])
        rates = {}
        for child, picks in _picks(layer).items():
            program, rates[child] = self._program(child, is_far=True), np.full(len(rays), np.inf)
            if program is not None and program.is_linear and len(rays):
                program, table = recession(program, self._setup.model.stages[child].table)
                rates[child] = self._solved(program, np.unique(table, axis=0), rays[:, picks]).max(
                    1
                )
        return rays, np.array([np.max([rates[c] for c in group.children], 0) for group in layer])

    def _program(self, node: int, *, is_far: bool = False) -> Program | None:
        """The stage with its interpolation; `is_far` takes that for its recession program."""
        model, group = self._setup.model, self._setup.groups.get(node)
        program = model.stages[node].program
        if group is None:
            return program
        if (later := self.found.get(group.name)) is None or not len(later.points):
            return None
        later = later.recession() if is_far else later
        return later.attach(program, model.outgoing_columns(node), model.definition.discounts[node])

    def _solved(self, program: Program | None, table: Floats, states: Floats) -> Floats:
        """[state, outcome]. Only an optimum counts, so a failed solve loosens the bound."""
        costs = np.full((len(states), len(table)), np.inf)
        if program is not None:
            solver = StageSolver(program, table, **self._setup.solver_settings)
            for own, state in zip(costs, states, strict=True):
                found = solver.solve_all(state)
                own[found.status == 0] = found.objective[found.status == 0]
        return costs


def _picks(layer: Iterable[NodeGroup]) -> dict[int, Ints]:
    return {child: picks for group in layer for child, picks in group.picks.items()}
