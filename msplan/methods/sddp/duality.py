"""Which kind of cut to take where children have integers: the cheapest that makes progress."""

from typing import Literal

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.node_groups import NodeGroup
from msplan.core.subproblem import Subproblem
from msplan.lowering.model import LoweredModel
from msplan.methods.sddp.cuts import Proposal, Tangents, propose
from msplan.methods.sddp.lagrangian import LagrangianDual, WholeStates
from msplan.solvers.interface import Status

Kind = Literal["auto", "benders", "strengthened", "lagrangian"]
_ENOUGH = 0.3  # Under "auto", a cut must close this share of the gap to the true value.
_CLOSED = 1e-9


class DualityHandler:
    def __init__(self, model: LoweredModel, solvers: dict[int, Subproblem], kind: Kind) -> None:
        self._model = model
        self._solvers = solvers
        self._kind = kind
        self.states = WholeStates(model)
        self._duals: dict[tuple[int, int, bool], LagrangianDual] = {}

    def tighten(
        self,
        group: NodeGroup,
        cost_to_go: CostToGo,
        state: Floats,
        benders: Tangents,
        exact: Floats,
    ) -> list[Tangents]:
        """Tangents that add to those of the relaxation. `exact` has each outcome's true value."""
        if self._kind == "benders":
            return []
        true = propose(group, cost_to_go, state, Tangents(exact, benders.slopes))
        found: list[Tangents] = []
        for step in ("strengthened", "lagrangian"):
            latest = found[-1] if found else benders
            if self._kind == "auto" and _is_enough(propose(group, cost_to_go, state, latest), true):
                break
            found.append(self._raised(group, cost_to_go, state, latest, exact, step))
            if step == self._kind:
                break
        return found

    def _raised(
        self,
        group: NodeGroup,
        cost_to_go: CostToGo,
        state: Floats,
        start: Tangents,
        exact: Floats,
        step: str,
    ) -> Tangents:
        values, slopes, row = start.values.copy(), start.slopes.copy(), -1
        for child in group.children:
            dual = self._dual(group, cost_to_go, child)
            at = dual.positions
            point = cost_to_go.lift(state)[at]
            for outcome in range(len(self._solvers[child].stage.table)):
                row += 1
                if exact[row] - values[row] <= _CLOSED * (1 + abs(exact[row])):
                    continue
                if step == "lagrangian":
                    cut = values[row], slopes[row, at]
                    values[row], slopes[row, at] = dual.maximise(outcome, point, *cut, exact[row])
                elif found := dual.evaluate(outcome, point, slopes[row, at]):
                    values[row] = max(values[row], found[0])
        return Tangents(values, slopes)

    def _dual(
        self, group: NodeGroup, cost_to_go: CostToGo, child: int, *, costless: bool = False
    ) -> LagrangianDual:
        if (key := (group.name, child, costless)) not in self._duals:
            self._duals[key] = LagrangianDual(
                self._solvers[child],
                self._model.incoming_ranges[child],
                group.picks[child],
                self.states.whole(group.name),
                cost_to_go.bits,
                costless,
            )
        return self._duals[key]

    def is_never_feasible(
        self, group: NodeGroup, cost_to_go: CostToGo, child: int, outcome: int
    ) -> bool:
        dual = self._dual(group, cost_to_go, child, costless=True)
        return bool(dual.solve(outcome, 0.0).status[0] == Status.INFEASIBLE)

    def exclusion(
        self, group: NodeGroup, cost_to_go: CostToGo, child: int, outcome: int, state: Floats
    ) -> tuple[Floats, float] | None:
        """A row that cuts off a lifted state at which only its integers make a child infeasible.

        There is none if the state lies between feasible ones, which no binary state does.
        """
        dual = self._dual(group, cost_to_go, child, costless=True)
        point, row = cost_to_go.lift(state)[dual.positions], np.zeros(cost_to_go.lifted)
        intercept, slope = dual.maximise(outcome, point, 0.0, np.zeros(len(point)), 1.0)
        if intercept > _CLOSED * (size := np.abs(slope).max(initial=0)):
            row[dual.positions] = -slope / size
            return row, (intercept - float(slope @ point)) / size
        picks = group.picks[child]
        if self.states.binary(group.name)[picks].all():
            row[picks] = 1 - 2 * np.round(state[picks])
            return row, 1 + float(row[picks] @ np.round(state[picks]))
        return None


def _is_enough(proposal: Proposal, true: Proposal) -> bool:
    missing = true.after - max(proposal.after, proposal.before)
    closed = missing <= _CLOSED * (1 + abs(true.after))
    return closed or proposal.after - proposal.before >= _ENOUGH * (true.after - true.before)
