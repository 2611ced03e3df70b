"""Sound slopes where the multipliers are not unique.

A state on the edge of its range often leaves the rows no interior. The multipliers then form an
unbounded set, and an interior method returns some from far out in it. Those with the least slope
give the rate at which the cost changes just inside the edge.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.lowering.program import Program
from msplan.solvers.highs.lp import Highs
from msplan.solvers.interface import Batch, CutPool, Status
from msplan.solvers.ipopt.runs import Instance, Iterate
from msplan.solvers.ipopt.verification import Verification
from msplan.tolerances import NEGLIGIBLE


class BindingSet:
    """The rows and bounds that bind at a verified point: those whose multipliers have no limit."""

    def __init__(self, case: Instance, found: Verification, states: int) -> None:
        self._found, self._states = found, states
        point, (_, _, rows, jacobian) = found.iterate.point, found.tangent
        sizes = abs(jacobian) @ np.abs(point)
        self._rows = _limits(rows, case.row_lower, case.row_upper, sizes, found.iterate.duals)
        self._columns = _limits(point, case.lower, case.upper, np.abs(point), found.reduced)

    @property
    def is_degenerate(self) -> bool:
        """Whether a binding row reads the state, and some have too few variables to move."""
        from scipy.sparse.csgraph import structural_rank

        binding = self._found.tangent.jacobian[np.flatnonzero(np.isinf(self._rows).any(axis=0))]
        binding.eliminate_zeros()
        if not (binding.indices < self._states).any():
            return False
        movable = binding[:, np.flatnonzero(np.isfinite(self._columns).all(axis=0))]
        return not movable.nnz or structural_rank(_narrow(movable)) < binding.shape[0]

    def least_steep(self, lazy: CutPool) -> Iterate | None:
        """The same point, with the multipliers that minimise the sum of the slopes' sizes."""
        iterate, states = self._found.iterate, self._states
        _, gradient, rows, jacobian = self._found.tangent
        gradient = gradient.copy()
        pushed = iterate.lazy_duals @ lazy.coefficients[iterate.lazy_rows]
        np.subtract.at(gradient, lazy.columns, pushed)
        unit = np.abs(gradient[states:]).max(initial=0.0) or 1.0
        # The state's reduced costs are two more columns each: their positive and negative parts.
        parts = sparse.eye_array(len(gradient), states)
        least, most = (np.append(np.zeros(states), side[states:]) for side in self._columns)
        program = Program.of(
            np.append(np.zeros(len(rows)), np.ones(2 * states)),
            sparse.hstack([jacobian.T, parts, -parts], "csr"),
            row_lower=(gradient - most) / unit - NEGLIGIBLE,
            row_upper=(gradient - least) / unit + NEGLIGIBLE,
            lower=np.append(self._rows[0] / unit, np.zeros(2 * states)),
            upper=np.append(self._rows[1] / unit, np.full(2 * states, np.inf)),
        )
        batch = Batch(np.empty((1, 0)), np.empty((1, 0)), np.zeros(1, np.int64), True)
        solution = Highs(program, CutPool(np.empty(0, np.int64))).solve(batch)
        if solution.status[0] != Status.OPTIMAL:
            return None
        duals = unit * solution.primal[0, : len(rows)]
        return replace(iterate, duals=duals, column_duals=gradient - duals @ jacobian)


def _limits(
    values: Floats, lower: Floats, upper: Floats, sizes: Floats, duals: Floats
) -> tuple[Floats, Floats]:
    """A side that binds may have any multiplier, and another what the barrier has left it."""
    near = NEGLIGIBLE * (1 + sizes)
    least, most = (
        np.where(slack <= near, np.inf, np.clip(own, 0.0, near / np.maximum(slack, near)))
        for slack, own in ((upper - values, -duals), (values - lower, duals))
    )
    is_fixed = lower == upper
    return np.where(is_fixed, -np.inf, -least), np.where(is_fixed, np.inf, most)


def _narrow(matrix: sparse.sparray) -> sparse.csr_matrix:
    """With 32-bit indices, which older scipy's graph routines insist on."""
    own = sparse.csr_array(matrix)
    parts = own.data, own.indices.astype(np.int32), own.indptr.astype(np.int32)
    return sparse.csr_matrix(parts, own.shape)
