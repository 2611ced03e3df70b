"""Small dense quadratic programs on DAQP, whose workspace is kept while the matrices stay."""

from typing import Any

import daqp
import numpy as np

from msplan import deadline
from msplan.arrays import Floats
from msplan.solvers.qp.library import Attempt, LibraryQp, Matrices

EQUALITY = 5
SOLVED = 1
INFINITY = 1e30


class Daqp(LibraryQp):
    """A singular Hessian is met by proximal steps, run until the duals carry no trace of them."""

    dense = True
    attempts = (
        Attempt(True, {"primal_tol": 1e-10, "eps_prox": -1e-4, "eta_prox": 1e-11}),
        Attempt(False, {"primal_tol": 1e-9, "eps_prox": -1e-4, "eta_prox": 1e-10}),
        Attempt(True, {"primal_tol": 1e-8, "eps_prox": 1e-2, "eta_prox": 1e-9}),
    )
    _workspace: Any = None
    _set_up_for: tuple[Matrices, Attempt, bytes]

    def _run(
        self, matrices: Matrices, cost: Floats, lower: Floats, upper: Floats, attempt: Attempt
    ) -> tuple[Floats, Floats] | None:
        if not len(cost):
            return cost, np.zeros(len(lower))
        sense = np.where(lower == upper, EQUALITY, 0).astype(np.intc)
        lower, upper = np.maximum(lower, -INFINITY), np.minimum(upper, INFINITY)
        wanted = (matrices, attempt, sense.tobytes())
        workspace, self._workspace = self._workspace, None
        if workspace is not None and self._set_up_for == wanted:
            flag = workspace.update(f=cost, bupper=upper, blower=lower)
        else:
            workspace = daqp.Model()
            workspace.settings = attempt.settings | {"iter_limit": 1000 + 10 * len(lower)}
            hessian, rows = map(np.ascontiguousarray, (matrices.hessian, matrices.rows))
            flag, _ = workspace.setup(hessian, cost, rows, upper, lower, sense)
        if flag < 0:
            return None
        if (seconds := deadline.remaining()) < np.inf:
            workspace.settings = {"time_limit": seconds + 0.01}
        point, _, flag, info = workspace.solve()
        if flag != SOLVED:
            return None
        self._workspace, self._set_up_for = workspace, wanted
        return point, -info["lam"][len(cost) :]
