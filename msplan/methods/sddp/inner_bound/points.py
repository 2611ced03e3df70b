"""The states at which to bound each cost-to-go: where the policy goes, and corners around that."""

from collections import defaultdict
from dataclasses import replace
from itertools import product
from math import prod

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.cut_values import is_cut_off
from msplan.core.sample_paths import by_node
from msplan.lowering.intervals import Range
from msplan.lowering.model import ROOT, LoweredModel
from msplan.lowering.program import Program, Varying
from msplan.lowering.variants import nearest_state, with_free_state, without_cost
from msplan.methods.sddp.gap_estimate import populations
from msplan.methods.sddp.worker import SddpWorker
from msplan.solvers.stage_solver import StageSolver

_FEW_CORNERS, _MOST_CORNERS = 16, 1024


def visited_points(worker: SddpWorker, count: int, rng: np.random.Generator) -> dict[int, Floats]:
    """By group, about `count` a stage, drawn by the risk measures' weights. If the policy reaches
    no more than that, they are all of them."""
    found = defaultdict(list)
    for population, _ in populations(worker, 0.0, 1, count, rng):
        if population.groups[0] != ROOT:
            for name, at in by_node(population.groups):
                found[name].append(population.states[at, : worker.setup.groups[name].states])
    return {name: np.vstack(states) for name, states in found.items()}


def reachable_boxes(model: LoweredModel, visited: dict[int, Floats]) -> dict[int, Range]:
    """By node, a finite box of outgoing states. From anywhere in it, the children can mostly stay
    in theirs. Where a decision has no limit, the box ends where the policy has gone."""
    boxes, incoming = {}, dict(model.hull({ROOT: Range(model.initial, model.initial)}))
    for node, stage in model.stages.items():
        if not model.children(node):
            continue
        columns = model.outgoing_columns(node)
        symbols = model.links[node].symbols
        ends = np.array([stage.definition.lower[symbols], stage.definition.upper[symbols]])
        bare, kept = without_cost(stage.program)
        if np.isinf(ends).any() and bare.nonlinear is None:
            free = with_free_state(bare, incoming[node])
            free = replace(free, varying=Varying(free.varying.positions | {"cost": columns}))
            sides, elements = np.nonzero(np.isinf(ends))
            outcomes, signs = np.unique(stage.table[:, kept], axis=0), 1.0 - 2.0 * sides
            costs = np.repeat(
                signs[:, None] * np.eye(len(columns))[elements], len(outcomes), axis=0
            )
            table = np.hstack([np.tile(outcomes, (len(sides), 1)), costs])
            found = StageSolver(free, table, workload=len(table)).solve_all(np.empty(0))
            least = np.where(found.status == 0, found.objective, -np.inf)
            ends[sides, elements] = signs * least.reshape(len(sides), -1).min(axis=1)
        seen = visited.get(node, np.clip(0.0, *ends)[None])
        boxes[node] = Range(*np.where(np.isinf(ends), [seen.min(axis=0), seen.max(axis=0)], ends))
        for child, (low, high) in model.hull({node: boxes[node]}).items():
            before = incoming.get(child, Range(low, high))
            incoming[child] = Range(np.minimum(low, before.low), np.maximum(high, before.high))
    return boxes


def corner_points(box: Range, rays: Floats, function: CostToGo) -> Floats:
    """With the rays, they cover the box. One that the feasibility cuts rule out moves inside."""
    ends = [sorted({low, high}) for low, high in zip(*box, strict=True)]
    if prod(map(len, ends)) > _FEW_CORNERS:
        rises, falls = rays.max(axis=0, initial=0) > 0, rays.min(axis=0, initial=0) < 0
        ends = [
            own[:1] if up else own[-1:] if down else own
            for own, up, down in zip(ends, rises, falls, strict=True)
        ]
    if prod(map(len, ends)) > _MOST_CORNERS:
        return np.array(box)
    corners = np.array(list(product(*ends)))
    if (is_out := is_cut_off(function, corners)).any():
        states, cuts = function.states, function.feasibility
        inside = Program.of(
            np.zeros(states),
            np.vstack([np.eye(states), function.cuts.coefficients[cuts, :states]]),
            row_lower=np.append(box.low, function.cuts.intercepts[cuts]),
            row_upper=np.append(box.high, np.full(len(cuts), np.inf)),
            incoming=states,
        )
        solver = StageSolver(nearest_state(inside), np.empty((1, 0)))
        found = solver.solve(corners[is_out], np.zeros(is_out.sum(), np.int64))
        moved = found.primal[found.status == 0, states : 2 * states]
        corners = np.vstack([corners[~is_out], moved])
    return corners
