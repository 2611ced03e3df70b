"""The paper's three models of f, and the quadratic programs that minimise them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.errors import InfeasibleError, SolverError
from msplan.methods.twostage.common.master import LinearCuts, MasterProblem
from msplan.methods.twostage.quadratic_cuts.options import QccOptions
from msplan.methods.twostage.quadratic_cuts.problem import Incumbent, QuadraticCut
from msplan.solvers.interface import Status

SHORT_RUN = 1000  # A run that outlasts this many solves is worth a compiled solver.
LONG_RUN = 1_000_000


@dataclass(frozen=True)
class ModelMinimum:
    """`bound` is the dual objective. It is -inf, and there is no point, if there is no minimum."""

    point: Floats | None
    bound: float
    weights: Floats  # The multipliers of the cuts that are rows.
    step_size: float


class CutModel:
    """A minorant of f. `cuts` says which: "one" (A), "two" (B) or "all" (C).

    A keeps one cut, `tau` of the old and the rest of the new. B keeps the new cut and the mixture
    of the two before it that gave the last minimum. C keeps them all.
    """

    def __init__(
        self,
        incumbent: Incumbent,
        options: QccOptions,
        solver: str,
        earlier: Sequence[QuadraticCut] = (),
    ) -> None:
        self._incumbent, self._solver = incumbent, solver
        self._cuts, self._tau = options.cuts, options.tau
        self.rows = list(earlier)
        self._updates = self._solves = 0
        self._masters: dict[bool, tuple[float, MasterProblem]] = {}

    def update(self, cut: QuadraticCut, last: ModelMinimum | None) -> None:
        self._updates += 1
        if self._cuts == "all":
            self.rows.append(cut)
        elif last is None:
            self.rows = [cut] if self._cuts == "one" else [cut, cut]
        elif self._cuts == "one":
            share = self._safe_share(cut, last) if self._tau is None else 1 - self._tau
            self.rows = [self.rows[0].mixed(cut, share)]
        else:
            weights = np.maximum(last.weights, 0.0)
            self.rows = [self.rows[0].mixed(self.rows[1], weights[1] / weights.sum()), cut]

    def _safe_share(self, cut: QuadraticCut, last: ModelMinimum) -> float:
        """The share of the new cut that is sure to raise the last minimum most."""
        assert last.point is not None
        problem, old = self._incumbent.problem, self.rows[0]
        curvature, turn = problem.modulus + 1 / last.step_size, cut.slope - old.slope
        if curvature == 0:
            return 2 / (self._updates + 1)
        rise = cut.intercept - old.intercept + float(turn @ last.point[problem.columns])
        gain, loss = curvature * max(rise, 0.0), float(turn @ turn)
        return 1.0 if gain >= loss else gain / loss

    def minimise(self, centre: Floats | None = None, step_size: float = np.inf) -> ModelMinimum:
        """The model plus h, plus `|x - centre|^2 / (2 step_size)`."""
        self._solves += 1
        if self._solves == SHORT_RUN:
            self._masters.clear()
        near = centre is not None
        if near not in self._masters or self._masters[near][0] != step_size:
            self._masters[near] = step_size, self._master(step_size)
        master = self._masters[near][1]
        if self._cuts == "all":
            master.add(self._linear_cuts(master.pool.count))
        found = master.solve(None if self._cuts == "all" else self._linear_cuts(0), centre=centre)
        if found is Status.UNBOUNDED:
            return ModelMinimum(None, -np.inf, np.empty(0), step_size)
        if found is Status.INFEASIBLE:
            raise InfeasibleError("No point meets the bounds and constraints.")
        if isinstance(found, Status):
            raise SolverError(
                f"No solver could minimise the model after {self._incumbent.calls} oracle calls. "
                "Ask for a wider gap, or rescale the variables so that they are of like size. "
                "If the cost is infinite at a bound, as 1/x is at 0, move that bound inward."
            )
        return ModelMinimum(found.point[:-1], found.bound, found.cut_duals, step_size)

    def _linear_cuts(self, first: int) -> LinearCuts:
        cuts, width = self.rows[first:], len(self._incumbent.origin)
        slopes = np.array([cut.slope for cut in cuts]).reshape(-1, width)
        return LinearCuts(np.zeros(len(cuts), int), slopes, np.array([c.intercept for c in cuts]))

    def _master(self, step_size: float) -> MasterProblem:
        """Over h's own columns, with the term that all cuts share in its objective."""
        problem, origin = self._incumbent.problem, self._incumbent.origin
        simple, shared = problem.simple, problem.root
        pick = sparse.eye_array(simple.columns, format="csr")[problem.columns]
        program = simple.with_squares(shared @ pick, np.ones(shared.shape[0]))
        program = replace(program, offset=np.append(simple.offset, -(shared @ origin)))
        root = np.full(len(origin), step_size**-0.5) if step_size < np.inf else None
        workload = LONG_RUN if self._solves >= SHORT_RUN else 0
        return MasterProblem.summing(
            program, problem.columns, 1, -np.inf, self._solver, root=root, workload=workload
        )
