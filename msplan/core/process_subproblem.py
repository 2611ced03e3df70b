"""The subproblem of a stage whose numbers follow its prices or beliefs."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints, changed
from msplan.core.cost_to_go import CostToGo
from msplan.core.failures import Failure
from msplan.core.saddle import SaddleCostToGo
from msplan.core.subproblem import Subproblem
from msplan.errors import InputError
from msplan.lowering.exogenous.price_stages import AtPrices
from msplan.lowering.program import Varying
from msplan.lowering.stage import LoweredStage
from msplan.model.tape import Op
from msplan.solvers.interface import Solutions, Status
from msplan.solvers.stage_solver import StageSolver


def subproblem_for(
    stage: LoweredStage,
    outgoing: Ints,
    cost_to_go: CostToGo | None,
    discount: float,
    **settings: Any,
) -> Subproblem:
    is_plain = stage.process is None and not isinstance(cost_to_go, SaddleCostToGo)
    kind = Subproblem if is_plain else ProcessSubproblem
    return kind(stage, outgoing, cost_to_go, discount, **settings)


class ProcessSubproblem(Subproblem):
    """Each solve gets its own row of numbers, which include the costs of any multipliers."""

    def __init__(
        self,
        stage: LoweredStage,
        outgoing: Ints,
        cost_to_go: CostToGo | None,
        discount: float,
        **settings: Any,
    ) -> None:
        self._saddle = saddle = cost_to_go if isinstance(cost_to_go, SaddleCostToGo) else None
        if stage.process is None or (
            saddle is not None and not np.array_equal(saddle.concave, stage.process.passed)
        ):
            raise InputError(
                f"In {stage.definition.title}, the policy's price or belief states are not the "
                "model's, or reach values at which it is not convex. Train on this model."
            )
        self._process = stage.process
        if saddle is not None:
            saddle.solver_settings = settings
            stage = _with_multipliers(stage, saddle)
            self._place = stage.program.varying.span("cost").stop - len(saddle.concave)
        super().__init__(stage, outgoing, cost_to_go, discount, **settings)

    def _with_weights(self, table: Floats, following: Floats) -> Floats:
        if self._saddle is None:
            return table
        weights = self.discount * self._saddle.weights(following)
        return np.hstack([table[:, : self._place], weights, table[:, self._place :]])

    def _listed(self, incoming: Floats, which: Ints) -> tuple[Floats, Floats]:
        table, following = self._process.listed_step(incoming[:, self._process.incoming], which)
        return self._with_weights(table, following), following

    def _moved(self, solutions: Solutions, following: Floats) -> Solutions:
        solutions.primal[:, self._process.columns] = following
        return solutions

    def solve(self, incoming: Floats, which: Ints, table: Floats | None = None) -> Solutions:
        table, following = self._listed(incoming, which)
        return self._moved(super().solve(incoming, np.arange(len(table)), table), following)

    def solve_unlisted(self, incoming: Floats, outcomes: Floats) -> Solutions:
        table, following = self._process.step(incoming[:, self._process.incoming], outcomes)
        table = self._with_weights(table, following)
        return self._moved(super().solve(incoming, np.arange(len(table)), table), following)

    def solve_all(self, incoming: Floats, solver: StageSolver) -> Solutions:
        every = np.arange(len(self.stage.table))
        table, following = self._listed(incoming[None], every)
        solutions = solver.solve(incoming[None], every, table=table)
        if np.count_nonzero(solutions.status):
            self._snap_to_feasible(solver, solutions, incoming[None], every, table)
        if self._saddle is not None:
            solutions.bound[~self._saddle.covers(following)] = -np.inf
        return solutions

    def solve_within(
        self, radius: float, incoming: Floats, which: Ints, table: Floats | None = None
    ) -> Solutions:
        table, following = self._listed(incoming[None], which)
        found = super().solve_within(radius, incoming, np.arange(len(which)), table)
        return self._moved(found, following)

    def nearest_feasible(
        self, incoming: Floats, which: Ints, table: Floats | None = None
    ) -> Solutions:
        if table is None:
            table, which = self._listed(incoming, which)[0], np.arange(len(which))
        return super().nearest_feasible(incoming, which, table)

    def cost_to_go_value(self, primal: Floats, outgoing: Floats) -> Floats:
        theta = super().cost_to_go_value(primal, outgoing)
        if self._saddle is None:
            return theta
        weights = self._saddle.weights(outgoing[..., self._saddle.concave])
        return theta + np.vecdot(primal[..., -1 - weights.shape[-1] : -1], weights)

    def failure(self, status: int, outcome: int | Floats, incoming: Floats) -> Failure:
        found = super().failure(status, outcome, incoming)
        if not isinstance(numbers := self.stage.tabulate, AtPrices):
            return found
        numbers = replace(numbers, prices=incoming[self._process.incoming])
        data = self.stage.analysis.tape.symbols(Op.RANDOM)
        low, high = (side[data] for side in self.stage.analysis.ranges)
        given, has_kinks = (
            np.append(found.outcome, numbers.prices),
            Op.MAX in self.stage.definition.tape.ops,
        )
        if status == Status.UNBOUNDED and has_kinks and ((given < low) | (given > high)).any():
            raise InputError(
                f"In {self.stage.definition.title}, a price multiplies a maximum, minimum or abs. "
                "That is shown convex only for the prices that training could reach, and this one "
                "lies beyond. Write the term with variables that have bounds, or train from here."
            )
        return replace(found, stage=changed(self.stage, tabulate=numbers))


def _with_multipliers(stage: LoweredStage, saddle: SaddleCostToGo) -> LoweredStage:
    """They are the program's last columns, and their costs are the last that vary."""
    count, first = len(saddle.concave), stage.program.columns
    program = stage.program.with_columns(np.zeros(count), *saddle.slopes)
    costs = np.append(program.varying.at("cost"), first + np.arange(count))
    varying = Varying(program.varying.positions | {"cost": costs})
    forms, place = stage.tabulate.forms, varying.span("cost").stop - count
    zeros = sparse.csr_array((count, forms.shape[1]))
    forms = sparse.vstack([forms[:place], zeros, forms[place:]], "csr")
    return changed(
        stage,
        program=changed(program, varying=varying),
        tabulate=replace(stage.tabulate, forms=forms),
        table=np.insert(stage.table, [place] * count, 0.0, axis=1),
    )
