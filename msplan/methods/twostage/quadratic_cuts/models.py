"""The paper's three models of f, and the quadratic programs that minimise them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.errors import InfeasibleError, InputError, SolverError
from msplan.lowering.program import Program, Varying
from msplan.methods.twostage.quadratic_cuts.search import Cut, Search
from msplan.solvers.interface import CutPool, Status
from msplan.solvers.stage_solver import StageSolver

MODELS = ("all", "two", "one")
SHORT_RUN = 1000  # A run that outlasts this many solves is worth a compiled solver.
LONG_RUN = 1_000_000


@dataclass(frozen=True)
class Minimum:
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
        self, search: Search, cuts: str, tau: float | None, solver: str, earlier: Sequence[Cut] = ()
    ) -> None:
        check_model(cuts, tau)
        self._search, self._cuts, self._tau, self._solver = search, cuts, tau, solver
        self.rows = list(earlier)
        self._updates = self._solves = 0
        self._stages: dict[bool, tuple[float, StageSolver]] = {}

    def update(self, cut: Cut, last: Minimum | None) -> None:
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

    def _safe_share(self, cut: Cut, last: Minimum) -> float:
        """The share of the new cut that is sure to raise the last minimum most."""
        assert last.point is not None
        problem, old = self._search.problem, self.rows[0]
        curvature, turn = problem.modulus + 1 / last.step_size, cut.slope - old.slope
        if curvature == 0:
            return 2 / (self._updates + 1)
        rise = cut.height - old.height + float(turn @ last.point[problem.columns])
        gain, loss = curvature * max(rise, 0.0), float(turn @ turn)
        return 1.0 if gain >= loss else gain / loss

    def minimise(self, centre: Floats | None = None, step_size: float = np.inf) -> Minimum:
        """The model plus h, plus `|x - centre|^2 / (2 step_size)`."""
        self._solves += 1
        if self._solves == SHORT_RUN:
            self._stages.clear()
        near = centre is not None
        if near not in self._stages or self._stages[near][0] != step_size:
            self._stages[near] = step_size, self._stage(step_size)
        stage, outcome = self._stages[near][1], np.empty((1, 0))
        if self._cuts == "all":
            for cut in self.rows[stage.lazy.count :]:
                stage.lazy.append(np.append(-cut.slope, 1.0), cut.height)
        else:
            slopes = [-cut.slope for cut in self.rows]
            outcome = np.concatenate([*slopes, [cut.height for cut in self.rows]])[None]
        incoming = np.empty(0) if centre is None else centre
        answers = stage.solve(incoming[None], np.zeros(1, np.int64), table=outcome)

        if answers.status[0] == Status.UNBOUNDED:
            return Minimum(None, -np.inf, np.empty(0), step_size)
        if answers.status[0] == Status.INFEASIBLE:
            raise InfeasibleError("No point meets the bounds and constraints.")
        if answers.status[0] == Status.FAILED:
            raise SolverError(
                f"No solver could minimise the model after {self._search.calls} oracle calls. "
                "Ask for a wider gap, or rescale the variables so that they are of like size. "
                "If the cost is infinite at a bound, as 1/x is at 0, move that bound inward."
            )
        weights = answers.duals[0, self._search.problem.simple.rows :]
        point = answers.primal[0, len(incoming) : -1]
        return Minimum(point, float(answers.bound[0]), weights, step_size)

    def _stage(self, step_size: float) -> StageSolver:
        program = _master(self._search, step_size)
        columns = np.append(program.incoming + self._search.problem.columns, program.columns - 1)
        if self._cuts != "all":
            program = _with_varying_cuts(program, columns, len(self.rows))
        return StageSolver(
            program,
            np.zeros((1, program.varying.width)),
            CutPool(columns) if self._cuts == "all" else None,
            solver=self._solver,
            workload=LONG_RUN if self._solves >= SHORT_RUN else 0,
        )


def check_model(cuts: Any, tau: Any) -> None:
    if cuts not in MODELS:
        raise InputError(f"cuts is {cuts!r}. Choose 'all', 'two' or 'one'.")
    if tau is not None and (cuts != "one" or not isinstance(tau, float) or not 0 < tau < 1):
        raise InputError(f"tau is {tau!r}. It lies between 0 and 1, and needs cuts='one'.")


def _master(search: Search, step_size: float) -> Program:
    """Its columns are the centre if there is one, h's own, and the height of the cuts' rows."""
    problem, simple = search.problem, search.problem.simple
    count = len(problem.columns)
    pick = sparse.eye_array(simple.columns, format="csr")[problem.columns]
    program = simple.with_squares(problem.root @ pick, np.ones(problem.root.shape[0]))
    program = replace(program, offset=np.append(simple.offset, -(problem.root @ search.origin)))
    if step_size < np.inf:
        program = _with_incoming(program, count)
        distance = sparse.hstack([-sparse.eye_array(count), pick])
        program = program.with_squares(distance, np.full(count, 1 / step_size))
    return program.with_columns(np.ones(1), np.full(1, -np.inf), np.full(1, np.inf))


def _with_incoming(program: Program, count: int) -> Program:
    vectors: dict[str, Any] = {
        name: np.pad(getattr(program, name), (count, 0))
        for name in ("cost", "lower", "upper", "integer")
    }
    matrix, factor = (
        sparse.csr_array((old.data, old.indices + count, old.indptr), np.add(old.shape, (0, count)))
        for old in (program.matrix, program.factor)
    )
    return replace(program, incoming=count, matrix=matrix, factor=factor, **vectors)


def _with_varying_cuts(program: Program, columns: np.ndarray, count: int) -> Program:
    """Rows whose slopes and heights are written in as an outcome, so that nothing is rebuilt."""
    width = len(columns)
    parts = (np.ones(count * width), np.tile(columns, count), width * np.arange(count + 1))
    rows = sparse.csr_array(parts, (count, program.columns))
    entries = program.matrix.nnz + np.arange(count * width).reshape(count, width)
    varying = Varying(
        {"matrix": entries[:, :-1].ravel(), "row_lower": program.rows + np.arange(count)}
    )
    program = program.with_rows(rows, np.zeros(count), np.full(count, np.inf))
    return replace(program, varying=varying)
