"""Objectives in units so small that the solvers' absolute tolerances swamp them."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from msplan.core.decision_rule import DecisionRule, Stuck
from msplan.core.method import Result
from msplan.core.rollout import rollout
from msplan.core.sample_paths import sampled_paths
from msplan.errors import Error, warn
from msplan.lowering.model import LoweredModel
from msplan.model.tape import Op

TINY = 1e-4
ALLOWANCE = 1e-6  # For each stage: the widest gap that a solve's check lets pass as rounding.
_PATHS = 3


def allowing_for_tiny_costs(model: LoweredModel, result: Result, solver: str) -> Result:
    """The result; or, if all costs are tiny, one that claims only what tolerances can prove."""
    if result.bound is None or abs(result.bound) >= TINY:
        return result
    if not 0 < (cost := _cost_size(model, result, solver)) < TINY:
        return result
    discount, graph = model.definition.discount, model.graph
    stages = 1 / (1 - discount) if graph.is_cyclic else max(node.t for node in graph.nodes) + 1
    loss = stages * ALLOWANCE
    note = (
        f"The costs are only about {cost:.0e}, too small for the solvers' tolerances. The plan may "
        f"be far from the best, and the bound is loosened by {loss:.0e}. Multiply each stage's "
        f"objective by 1e{3 - round(math.log10(cost))} and train again."
    )
    warn(note)
    status = "stalled" if result.status in ("optimal", "gap") else result.status
    return replace(result, status=status, bound=result.bound - loss, notes=[*result.notes, note])


def _cost_size(model: LoweredModel, result: Result, solver: str) -> float:
    """The largest stage cost along a few paths; zero if unknown.

    Costs are also taken with each decision doubled, which tells small units from an optimum that
    happens to be zero.
    """
    definition, cost = model.definition, 0.0
    depths = len(definition.stages) + 1 if model.graph.is_cyclic else None
    paths = sampled_paths(definition, 0, 0, depths, fresh=False).part(0, _PATHS)
    with suppress(Stuck, Error):
        for step in rollout(DecisionRule(model, result, solver, 0), paths):
            stage, moved = definition.stages[step.node], step.decisions.symbols.copy()
            decided = np.isin(stage.tape.ops, (Op.VARIABLE, Op.INCOMING))
            lengths = np.abs(moved[decided])
            moved[decided] += np.where(lengths > ALLOWANCE, lengths, 1.0)
            costs = np.append(step.decisions.cost, stage.cost @ stage.tape.evaluate(moved))
            cost = max(cost, float(np.abs(costs[np.isfinite(costs)]).max(initial=0.0)))
            if cost >= TINY:
                break
        return cost
    return 0.0
