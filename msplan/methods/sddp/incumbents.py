"""The best first-stage decision so far of a two-stage model with integers.

There a backward pass that solves the second stage with its integers has evaluated a decision
exactly, so the policy needs no evaluation of its own.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msplan.arrays import Floats
from msplan.lowering.model import ROOT, LoweredModel
from msplan.lowering.variants import at_state
from msplan.model.tape import Op
from msplan.solvers.interface import Solutions
from msplan.solvers.stage_solver import StageSolver


class IntegerIncumbent(NamedTuple):
    """A value for each of the first stage's variable symbols, and the true cost of taking them."""

    decision: Floats
    cost: float


def has_incumbents(model: LoweredModel) -> bool:
    """Whether there are two stages, both with integers, and the first has only one outcome."""
    (first, _), *others = model.graph.root
    stage, children = model.stages[first], model.children(first)
    if others or len(stage.table) > 1 or any(model.children(child) for child, _ in children):
        return False
    return stage.program.is_integer and any(model.stages[c].program.is_integer for c, _ in children)


class Incumbents:
    """One worker's record, which stays empty in other models. `settings` are `StageSolver`'s."""

    def __init__(self, model: LoweredModel, settings: dict[str, Any]) -> None:
        self.best: IntegerIncumbent | None = None
        self._recourse: dict[bytes, dict[int, Solutions]] = {}
        self._is_kept = has_incumbents(model)
        self._model = model
        self._settings: dict[str, Any] = settings | {"workload": 0}  # Each solver solves once.

    def can_win(self, state: Floats, later: float) -> bool:
        """`later` is a lower bound on the cost-to-go at this state."""
        if self.best is None:
            return True
        return (found := self._with(state, later)) is None or found.cost < self.best.cost

    def recourse(self, state: Floats) -> dict[int, Solutions] | None:
        """The second stage's solutions, if it was searched at this state before."""
        return self._recourse.get(state.tobytes())

    def note(self, state: Floats, recourse: dict[int, Solutions], later: float) -> None:
        """`later` is the true cost-to-go at this state."""
        if not self._is_kept or self.recourse(state):
            return
        self._recourse[state.tobytes()] = recourse
        if (found := self._with(state, later)) and (not self.best or found.cost < self.best.cost):
            self.best = found

    def _with(self, state: Floats, later: float) -> IntegerIncumbent | None:
        """The cheapest decision that passes on this state, if there is one."""
        model, node = self._model, self._model.graph.root[0][0]
        stage, columns = model.stages[node], model.outgoing_columns(node)
        program = at_state(
            stage.program, model.initial[model.links[ROOT].picks[node]], stage.table[0]
        )
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[columns] = np.maximum(lower[columns], state)
        upper[columns] = np.minimum(upper[columns], state)
        fixed = replace(program, lower=lower, upper=upper)
        solver = StageSolver(fixed, np.empty((1, 0)), **self._settings)
        found = solver.solve_all(state[:0], wants_solution=True)
        if found.status[0]:
            return None
        decision = found.primal[0, stage.column_of[stage.definition.tape.symbols(Op.VARIABLE)]]
        return IntegerIncumbent(
            decision, float(found.objective[0] + model.definition.discounts[node] * later)
        )
