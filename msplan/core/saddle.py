"""A cost-to-go that is convex in some states and concave in the others: prices, or beliefs.

Downward, Dowson and Baucke, "Stochastic dual dynamic programming with stagewise-dependent objective
uncertainty" (2020), and Dowson, Morton and Pagnoncelli, "Partially observable multistage
stochastic programming" (2020).
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from msplan.arrays import Bools, Floats, Ints
from msplan.core.cost_to_go import CostToGo, row_sizes
from msplan.errors import SolverError
from msplan.lowering.intervals import Range
from msplan.lowering.program import Program, Varying
from msplan.solvers.interface import CutPool, Solutions
from msplan.solvers.stage_solver import StageSolver
from msplan.tolerances import NEGLIGIBLE


@dataclass(eq=False)
class SaddleCostToGo(CostToGo):
    """With `y = x[concave]`, it is the least `multipliers @ y + theta` that the cuts allow.

    A cut is `coefficients @ [x, multipliers, theta] >= intercept`, and its coefficients on the
    multipliers are the `y` at which it was made. So the cuts are interpolated in `y`, which a
    concave function allows. The multipliers stay within `slopes`, which holds the function's
    slopes in `y`. Where that is unlimited, cuts surround `domain`, and `y` is clipped to it.
    """

    concave: Ints = field(kw_only=True)
    slopes: Range = field(kw_only=True)
    domain: Range = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.lifted = self.states + len(self.concave)
        self.cuts = CutPool(np.arange(self.lifted + 1))
        self.solver_settings: dict[str, Any] = {}  # For finding its values.
        self._solver: StageSolver | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"solver_settings": {}, "_solver": None}

    def copy(self) -> "SaddleCostToGo":
        twin = replace(self)
        twin.extend(self.cuts.coefficients, self.cuts.intercepts)
        return twin

    def in_units(self, states: Floats, cost: float) -> "SaddleCostToGo":
        own = states[self.concave]
        twin = replace(
            self,
            slopes=Range(*(side * own / cost for side in self.slopes)),
            domain=Range(*(side / own for side in self.domain)),
        )
        rows = self.cuts.coefficients * np.concatenate([states / cost, 1 / own, [1.0]])
        sizes = np.ones(len(rows))
        sizes[self.feasibility] = row_sizes(rows[self.feasibility])
        twin.extend(rows / sizes[:, None], self.cuts.intercepts / cost / sizes)
        return twin

    def lift(self, state: Floats) -> Floats:
        return np.append(state, np.zeros(len(self.concave)))

    def place_cut(self, state: Floats, slopes: Floats) -> None:
        """Turn slopes in the lifted state into those of a cut that holds at this state's `y`."""
        slopes[..., self.concave], slopes[..., self.states :] = 0.0, -state[self.concave]

    def weights(self, states: Floats) -> Floats:
        """Of the multipliers, at these values of `y`."""
        return np.minimum(np.maximum(states, self.domain.low), self.domain.high)

    def covers(self, states: Floats) -> Bools:
        """Whether each `y` needs no clipping. Elsewhere the value is a guess, and no bound."""
        return np.abs(self.weights(states) - states).max(axis=1) <= NEGLIGIBLE

    def thetas(self, point: Floats) -> Floats:
        """Here the whole value, with the multipliers' part."""
        if self.cuts.count == len(self.feasibility):
            return np.array([-np.inf])
        found = self._solved(point[None, : self.states])
        return np.where(found.status == 0, found.objective, -np.inf)

    def values_and_slopes(self, states: Floats) -> tuple[Floats, Floats]:
        found = self._solved(states)
        if found.status.any():
            raise SolverError("The cost-to-go could not be found at this state. Try another.")
        found.slope[:, self.concave] = found.primal[:, self.states : self.lifted]
        return found.objective, found.slope

    def _solved(self, states: Floats) -> Solutions:
        """As ever, feasibility cuts take no part in a value."""
        count = len(self.concave)
        if self._solver is None:
            free = np.full(self.states, np.inf)
            program = Program.of(
                np.eye(1, self.lifted + 1, self.lifted)[0],
                lower=np.concatenate([-free, self.slopes.low, [-np.inf]]),
                upper=np.concatenate([free, self.slopes.high, [np.inf]]),
                incoming=self.states,
                varying=Varying({"cost": self.states + np.arange(count)}),
            )
            pool = CutPool(self.cuts.columns)
            self._solver = StageSolver(program, np.empty((0, count)), pool, **self.solver_settings)
            self._taken = 0
        rows, intercepts = (
            self.cuts.coefficients[self._taken :],
            self.cuts.intercepts[self._taken :],
        )
        self._solver.lazy.extend(rows[rows[:, -1] != 0], intercepts[rows[:, -1] != 0])
        self._taken = self.cuts.count
        table = self.weights(states[:, self.concave])
        return self._solver.solve(np.ascontiguousarray(states), np.arange(len(states)), table=table)
