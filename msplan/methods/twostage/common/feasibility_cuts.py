"""Feasibility cuts: half-spaces that keep the first stage from states with no feasible recourse."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.core.failures import Failure
from msplan.core.subproblem import Subproblem
from msplan.lowering.model import LoweredModel
from msplan.lowering.variants import without_cost
from msplan.methods.twostage.common.master import NO_GROUP, LinearCuts
from msplan.methods.twostage.common.memory import Memory, Resumable
from msplan.methods.twostage.common.oracle import RecourseFailure
from msplan.solvers.interface import Status
from msplan.tolerances import FEASIBILITY

MOST_CUTS = 1000
MOST_MISSES = 3  # In a row. A solve that fails is slow, as every solver has a try.


class FeasibilityCuts(Resumable):
    """The cuts so far. Each of `rows` is `[normal, limit]`, for `normal @ outgoing <= limit`.

    Unless the second stage's rows are convex, cuts are local: they may shut out feasible states.
    """

    def __init__(self, model: LoweredModel, width: int) -> None:
        self.rows: Floats = np.empty((0, width + 1))
        self._are_local, self._dropped_at = False, np.inf
        self.cause: Failure | None = None  # Of the newest cut.
        self._misses = 0
        self._model = model
        self._subproblems: dict[int, Subproblem] = {}

    @property
    def cuts(self) -> LinearCuts:
        return LinearCuts(np.full(len(self.rows), NO_GROUP), self.rows[:, :-1], -self.rows[:, -1])

    def add(self, outgoing: Floats, failure: RecourseFailure, centre: Floats | None = None) -> bool:
        """Says whether a cut could be made. A local one must not shut out `centre`.

        It is that of the outcome farthest from feasible. A milder one's would cut off slivers.
        """
        is_spent = len(self.rows) >= MOST_CUTS or self._misses >= MOST_MISSES
        if failure.status != Status.INFEASIBLE or is_spent:
            return False
        found = [self._farthest(*clash) for clash in failure.infeasible]
        node, distance, slope, cause = max(found, key=lambda one: one[1])
        self._misses = self._misses + 1 if distance == -np.inf else 0
        if not distance > 0:
            return False
        model, normal = self._model, np.zeros(len(outgoing))
        normal[model.links[model.graph.root[0][0]].picks[node]] = slope
        limit, is_convex = normal @ outgoing - distance, self._is_convex(node)
        beyond = -np.inf if is_convex or centre is None else normal @ centre - limit
        if beyond > FEASIBILITY * (1 + abs(limit)):
            return False
        if self._is_curved(node):
            # Tangents close in on a curved edge from outside, and would never quite reach it.
            limit -= FEASIBILITY * np.abs(normal) @ np.abs(outgoing)
        self.rows = np.vstack([self.rows, np.append(normal, limit)])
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
        stage, which = self._model.stages[node], np.arange(len(outcomes))
        if node not in self._subproblems:
            if not self._is_convex(node):  # It must not settle on a state that cannot occur.
                incoming = sparse.eye_array(len(state), stage.program.columns)
                ranges = self._model.incoming_ranges[node]
                stage = replace(stage, program=stage.program.with_rows(incoming, *ranges))
            self._subproblems[node] = Subproblem(
                stage, which[:0], None, 1, solver="auto", workload=0
            )
        found = self._subproblems[node].nearest_feasible(
            state[None], which, stage.tabulate(outcomes)
        )
        unsolved = np.where(found.status == Status.FAILED, -np.inf, 0.0)
        distances = np.where(found.status == Status.OPTIMAL, found.bound, unsolved)
        at = distances.argmax()
        cause = Failure(self._model.given_state(node), Status.INFEASIBLE, outcomes[at], state)
        return node, float(distances[at]), found.slope[at], cause

    def drop_local(self, objective: float, negligible: float) -> bool:
        """They may be all that holds a point, so they go for as long as that brings a gain."""
        if not self._are_local or objective > self._dropped_at - negligible:
            return False
        self.rows, self._are_local, self._dropped_at = self.rows[:0], False, objective
        return True

    def memory(self) -> Memory:
        return {"walls": self.rows[:0] if self._are_local else self.rows}

    def recall(self, memory: Memory) -> None:
        self.rows = memory["walls"]
