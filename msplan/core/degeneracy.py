"""Decisions that tie under the cuts need not tie in truth.

Which of them a linear solve returns depends on the solves before it, so a policy that is optimal
along one walk of the tree may not be along another. Leaning on the states finds the ties' ends.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.cost_to_go import CostToGo
from msplan.lowering.model import LoweredModel
from msplan.lowering.stage import LoweredStage

PERTURBATION = (
    1e-6  # Of the steepest cost: above the solvers' tolerances, and below real differences.
)
_DIRECTIONS = 3


def cost_perturbations(model: LoweredModel) -> Iterator[tuple[Floats, Floats]]:
    """Pairs of opposite directions, each long enough for any node's state.

    Searches with integers start afresh each time, and curved costs seldom tie, so they get none.
    """
    programs = [stage.program for stage in model.stages.values()]
    if any(p.is_integer or p.is_quadratic or p.nonlinear is not None for p in programs):
        return
    states, rng = max(len(link.elements) for link in model.links.values()), np.random.default_rng(0)
    for _ in range(min(states, _DIRECTIONS)):
        direction = rng.normal(size=states)
        direction += np.sign(direction)
        yield direction, -direction


def with_cost_perturbation(
    stage: LoweredStage, outgoing: Ints, cost_to_go: CostToGo, cost_perturbation: Floats
) -> LoweredStage:
    """The stage with a slight cost on the state that it passes on."""
    cost = stage.program.cost.copy()
    slopes = cost_to_go.cuts.coefficients[:, : cost_to_go.states]
    steepest = np.abs(np.append(cost, slopes)).max(initial=0.0)
    cost[outgoing] += PERTURBATION * (steepest or 1.0) * cost_perturbation[: len(outgoing)]
    return replace(stage, program=replace(stage.program, cost=cost))
