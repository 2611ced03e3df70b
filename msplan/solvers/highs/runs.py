"""Single runs of HiGHS: its settings, loading a program, and what its statuses mean."""

from typing import Any

import highspy
import numpy as np

from msplan.lowering.program import Program
from msplan.solvers.interface import Status

TIGHT: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    # At the default 1e-7, warm starts have been seen to give invalid cuts.
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-9,
    "mip_rel_gap": 1e-8,
    "mip_abs_gap": 1e-9,
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
    "ipm_iteration_limit": 500,
}
LOOSE = TIGHT | {
    "primal_feasibility_tolerance": 1e-7,
    "dual_feasibility_tolerance": 1e-7,
    "mip_feasibility_tolerance": 1e-6,
}

_Model = highspy.HighsModelStatus
_STATUSES = {
    _Model.kOptimal: Status.OPTIMAL,
    _Model.kInfeasible: Status.INFEASIBLE,
    _Model.kUnbounded: Status.UNBOUNDED,
}


def opened(options: dict[str, Any]) -> Any:
    highs = highspy.Highs()
    for name, value in options.items():
        highs.setOptionValue(name, value)
    return highs


def load(highs: Any, program: Program) -> None:
    matrix, integer = program.matrix, program.integer.astype(np.int32)
    integer[: program.incoming] = 0
    if not integer.any():
        most = min(10_000 + 50 * (program.rows + program.columns), 2**30)
        highs.setOptionValue("simplex_iteration_limit", most)
    highs.passModel(
        program.columns, program.rows, matrix.nnz,
        int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0,
        program.cost, program.lower, program.upper, program.row_lower, program.row_upper,
        matrix.indptr, matrix.indices, matrix.data, integer,
    )  # fmt: skip


def run(highs: Any) -> Status:
    highs.run()
    found = highs.getModelStatus()
    if found == _Model.kNotset:
        # Other code in this thread has started HiGHS's shared pool with another size.
        highs.setOptionValue("threads", 0)
        highs.run()
        found = highs.getModelStatus()
    if found == _Model.kUnboundedOrInfeasible:
        return _unbounded_or_infeasible(highs)
    if found == _Model.kModelEmpty and not highs.getNumCol():
        rows = highs.getLp()
        met = max(rows.row_lower_, default=0) <= 0 <= min(rows.row_upper_, default=0)
        return Status.OPTIMAL if met else Status.INFEASIBLE
    return _STATUSES.get(found, Status.FAILED)


def _unbounded_or_infeasible(highs: Any) -> Status:
    count = highs.getNumCol()
    columns, cost = np.arange(count, dtype=np.int32), np.array(highs.getLp().col_cost_)
    highs.changeColsCost(count, columns, np.zeros(count))
    highs.run()
    found = _STATUSES.get(highs.getModelStatus(), Status.FAILED)
    highs.changeColsCost(count, columns, cost)
    return Status.UNBOUNDED if found == Status.OPTIMAL else found
