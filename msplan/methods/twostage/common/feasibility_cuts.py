"""Half-spaces that keep the first stage away from states with no feasible recourse."""

import numpy as np

from msplan.arrays import Floats
from msplan.core.failures import Failure
from msplan.lowering.model import LoweredModel
from msplan.lowering.variants import nearest_state, without_cost
from msplan.methods.twostage.common.oracle import Rejection
from msplan.solvers.interface import Status
from msplan.solvers.stage_solver import StageSolver

MOST_WALLS = 1000
MOST_MISSES = 3  # In a row. A solve that fails is slow, as every solver has a try.
ROUNDING = 1e-7
MARGIN = 1e-7


class Walls:
    """Each of `rows` is `[normal, height]`, for `normal @ passed <= height`.

    Unless the second stage's rows are convex, walls are local: they may shut out feasible states.
    """

    def __init__(self, model: LoweredModel, width: int) -> None:
        self.rows: Floats = np.empty((0, width + 1))
        self._are_local, self._dropped_at = False, np.inf
        self.cause: Failure | None = None  # Of the newest wall.
        self._misses = 0
        self._model = model
        self._solvers: dict[int, StageSolver] = {}

    def add(self, passed: Floats, failure: Rejection, centre: Floats | None = None) -> bool:
        """Says whether a wall could be built. A local one must not shut out `centre`.

        It is that of the outcome farthest from feasible. A milder one's would cut off slivers.
        """
        is_spent = len(self.rows) >= MOST_WALLS or self._misses >= MOST_MISSES
        if failure.status != Status.INFEASIBLE or is_spent:
            return False
        found = [self._farthest(*clash) for clash in failure.infeasible]
        node, distance, slope, cause = max(found, key=lambda one: one[1])
        self._misses = self._misses + 1 if distance == -np.inf else 0
        if not distance > 0:
            return False
        model, normal = self._model, np.zeros(len(passed))
        normal[model.links[model.graph.root[0][0]].picks[node]] = slope
        height, is_convex = normal @ passed - distance, self._is_convex(node)
        beyond = -np.inf if is_convex or centre is None else normal @ centre - height
        if beyond > ROUNDING * (1 + abs(height)):
            return False
        if self._is_curved(node):
            # Tangents close in on a curved edge from outside, and would never quite reach it.
            height -= MARGIN * np.abs(normal) @ np.abs(passed)
        self.rows = np.vstack([self.rows, np.append(normal, height)])
        self._are_local, self.cause = self._are_local or not is_convex, cause
        return True

    def _is_curved(self, node: int) -> bool:
        return without_cost(self._model.stages[node].program)[0].nonlinear is not None

    def _is_convex(self, node: int) -> bool:
        return self._model.doubts[node] is None or not self._is_curved(node)

    def _farthest(
        self, node: int, state: Floats, outcomes: Floats
    ) -> tuple[int, float, Floats, Failure]:
        """The largest distance to a feasible state, its slope and its cause. It is -inf if all
        solves failed."""
        stage = self._model.stages[node]
        bare, columns = without_cost(stage.program)
        table = stage.tabulate(outcomes)[:, columns]
        if node not in self._solvers:
            nearest = nearest_state(bare)
            if not self._is_convex(node):  # It must not settle on a state that cannot occur.
                found = slice(bare.incoming, 2 * bare.incoming)
                nearest.lower[found], nearest.upper[found] = self._model.incoming_ranges[node]
            self._solvers[node] = StageSolver(nearest, table)
        answers = self._solvers[node].solve(state[None], np.arange(len(table)), table=table)
        unsolved = np.where(answers.status == Status.FAILED, -np.inf, 0.0)
        distances = np.where(answers.status == Status.OPTIMAL, answers.bound, unsolved)
        at = distances.argmax()
        cause = Failure(self._model.given_state(node), Status.INFEASIBLE, outcomes[at], state)
        return node, float(distances[at]), answers.slope[at], cause

    def drop_local(self, objective: float, negligible: float) -> bool:
        """They may be all that holds a point, so they go for as long as that brings a gain."""
        if not self._are_local or objective > self._dropped_at - negligible:
            return False
        self.rows, self._are_local, self._dropped_at = self.rows[:0], False, objective
        return True

    @property
    def proven(self) -> Floats:
        """The rows that a resumed run may keep."""
        return self.rows[: 0 if self._are_local else None]
