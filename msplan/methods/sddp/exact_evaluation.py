"""A policy's exact value, by following it along every path of a small tree."""

from dataclasses import replace

import numpy as np

from msplan.core.decision_rule import DecisionRule, Stuck
from msplan.core.method import Result
from msplan.core.rollout import RolloutStep, TreeNodes, nested_value, rollout
from msplan.core.sample_paths import every_path, tree_size
from msplan.errors import InputError
from msplan.lowering.model import LoweredModel
from msplan.methods.sddp.trajectory import Trial
from msplan.methods.sddp.worker import Evaluation, Setup
from msplan.solvers.stage_solver import effort
from msplan.tolerances import NEGLIGIBLE, SIGNIFICANT

MOST_SHORTFALLS = 300
_MOST_EFFORT = 1e5  # In solves of a small linear program.
_ALWAYS_AFFORDABLE = 30  # Iterations.


def solves_an_iteration(model: LoweredModel, overhead: float = 0.0) -> float:
    """`overhead` is added for each step."""
    by_time: dict[int, list[int]] = {}
    outcomes = [len(stage.probabilities) for stage in model.definition.stages]
    for node in model.definition.reachable:
        branches = sum(outcomes[child] for child, _ in model.children(node))
        by_time.setdefault(model.graph.nodes[node].t, []).append(1 + branches)
    first = sum(outcomes[node] for node, _ in model.graph.root)
    solves = sum(overhead + sum(counts) / len(counts) for counts in by_time.values())
    cycles = 1 + model.definition.discounted_stages / len(by_time) if model.graph.is_cyclic else 1
    return first + solves * cycles


def exact_cost(model: LoweredModel) -> float:
    """Of one exact evaluation, in iterations of one path; infinite if that is out of reach."""
    definition = model.definition
    cost = tree_size(definition) / solves_an_iteration(model)
    if cost <= _ALWAYS_AFFORDABLE or cost == np.inf:
        return cost
    efforts = [0.0] * len(definition.stages)
    for node, stage in model.stages.items():
        efforts[node] = max(effort(stage.program), 1.0)
    return cost if tree_size(definition, efforts) <= _MOST_EFFORT else np.inf


def evaluate_exactly(setup: Setup, policy: Result) -> Evaluation:
    model = setup.model
    paths, steps = every_path(model.definition), list[RolloutStep]()
    try:
        for step in rollout(DecisionRule(model, policy, **setup.solver_settings), paths):
            steps.append(replace(step, decisions=replace(step.decisions, symbols=np.empty(0))))
    except Stuck:
        leading = [
            Trial(step.node, state / model.outgoing_units(step.node))
            for step in steps
            if step.depth >= steps[-1].depth - 1 and model.children(step.node)
            for state in step.outgoing
        ]
        return Evaluation(np.inf, None, leading[:: -1 - len(leading) // (3 * MOST_SHORTFALLS)])
    value, tree = nested_value(model, paths, steps)
    for nodes in tree:
        check_users_bound(model, nodes.node, float(nodes.later.min()) / model.units.cost)
    negligible = NEGLIGIBLE / 10 * (abs(value) + model.units.cost)
    return Evaluation(value / model.units.cost, None, _shortfalls(model, tree, negligible))


def _shortfalls(model: LoweredModel, tree: list[TreeNodes], negligible: float) -> list[Trial]:
    found = {
        (nodes.node, nodes.outgoing[row].tobytes()): (nodes.shortfall[row], nodes, row)
        for nodes in tree
        for row in np.argsort(-nodes.shortfall)[:MOST_SHORTFALLS]
        if nodes.shortfall[row] > negligible
    }
    worst = sorted(found.values(), key=lambda entry: -entry[0])[:MOST_SHORTFALLS]
    worst.sort(key=lambda entry: -entry[1].depth)
    return [
        Trial(nodes.node, nodes.outgoing[row] / model.outgoing_units(nodes.node))
        for _, nodes, row in worst
    ]


def check_users_bound(model: LoweredModel, node: int, attained: float) -> None:
    """`attained` is a cost that some policy really has after this node."""
    definition = model.definition
    bound, unit = definition.bound, definition.sign * model.units.cost
    if bound is not None and attained < bound - SIGNIFICANT * (1 + abs(bound)):
        raise InputError(
            f"A future {'cost' if unit > 0 else 'profit'} broke the bound: what follows "
            f"{definition.stages[node].title} can reach {unit * attained:.8g}, beyond "
            f"bound={unit * bound + 0:g}. Leave bound out, and msplan derives one."
        )
