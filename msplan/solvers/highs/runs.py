"""Single runs of HiGHS: its settings, loading a program, and what its statuses mean."""

from typing import Any

import highspy
import numpy as np

from msplan import deadline
from msplan.arrays import Floats
from msplan.lowering.program import Program
from msplan.solvers.interface import Status

TIGHT: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    # At the default 1e-7, warm starts have been seen to give invalid cuts.
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-9,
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

_LONG_SOLVE = 20_000  # Entries. A smaller LP ends within milliseconds.
_LATE = 0.01  # Seconds, so that the deadline has passed by our clock too.

_Model = highspy.HighsModelStatus
_STATUSES = {
    _Model.kOptimal: Status.OPTIMAL,
    _Model.kSolutionLimit: Status.OPTIMAL,  # Of `search`.
    _Model.kInfeasible: Status.INFEASIBLE,
    _Model.kUnbounded: Status.UNBOUNDED,
}


def opened(options: dict[str, Any]) -> Any:
    highs = highspy.Highs()
    for name, value in options.items():
        highs.setOptionValue(name, value)
    return highs


def load(highs: Any, program: Program, constant: float = 0.0) -> None:
    matrix, integer = program.matrix, program.integer.astype(np.int32)
    integer[: program.incoming] = 0
    if not integer.any():
        most = min(10_000 + 50 * (program.rows + program.columns), 2**30)
        highs.setOptionValue("simplex_iteration_limit", most)
    if (integer.any() or matrix.nnz >= _LONG_SOLVE) and not highs.cbMipInterrupt.callbacks:
        # Python handles Ctrl-C only while it runs, so a long solve must call back into it.
        for event in (highs.cbMipInterrupt, highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
            event.subscribe(_interrupt_at_deadline)
    highs.passModel(
        program.columns, program.rows, matrix.nnz,
        int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), constant,
        program.cost, program.lower, program.upper, program.row_lower, program.row_upper,
        matrix.indptr, matrix.indices, matrix.data, integer,
    )  # fmt: skip


def load_dense(highs: Any, cost: Floats, lower: Floats, rows: Floats, limits: Floats) -> None:
    """A small LP, `rows @ z <= limits` and `z >= lower`, which a `Program` takes longer to hold
    than HiGHS to solve."""
    (height, width), (row, column) = rows.shape, np.nonzero(rows)
    highs.passModel(
        width, height, len(row),
        int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0,
        cost, lower, np.full(width, np.inf), np.full(height, -np.inf), limits,
        np.searchsorted(row, np.arange(height + 1)), column, rows[row, column],
        np.zeros(width, np.int32),
    )  # fmt: skip


def _interrupt_at_deadline(event: Any) -> None:
    event.interrupt(not deadline.remaining())


def search(highs: Any, nodes: int | None) -> Status:
    """Branch and bound. After so many `nodes` it ends as optimal, as soon as it has a point."""
    most = highspy.kHighsIInf
    for limit, points in ((min(nodes or most, most), most), (most, 1)):
        highs.setOptionValue("mip_max_nodes", limit)
        highs.setOptionValue("mip_max_improving_sols", points)
        status = run(highs, is_search=True)
        if highs.getModelStatus() != _Model.kSolutionLimit or highs.getSolution().value_valid:
            break
    return status


def run(highs: Any, *, is_search: bool = False) -> Status:
    """At the deadline, a search with integers that has found a point ends as optimal."""
    deadline.check()
    if highs.cbMipInterrupt.callbacks:
        # Presolve never calls back. A search's clock starts afresh, and that of an LP runs on.
        spent = 0.0 if is_search else highs.getRunTime()
        highs.setOptionValue("time_limit", spent + deadline.remaining() + _LATE)
    found = _run_on_one_thread(highs)
    if found in (_Model.kInterrupt, _Model.kTimeLimit):
        if is_search and highs.getSolution().value_valid:
            return Status.OPTIMAL
        deadline.check()
    if found == _Model.kUnboundedOrInfeasible:
        return _unbounded_or_infeasible(highs)
    if found == _Model.kModelEmpty and not highs.getNumCol():
        rows = highs.getLp()
        met = max(rows.row_lower_, default=0) <= 0 <= min(rows.row_upper_, default=0)
        return Status.OPTIMAL if met else Status.INFEASIBLE
    return _STATUSES.get(found, Status.FAILED)


def _run_on_one_thread(highs: Any) -> Any:
    """All solves in a thread share one pool, whose size the first of them sets. A solve that asks
    for another size fails, so ours is not left behind, and the user's is used as it is."""
    if highs.run() != highspy.HighsStatus.kError or highs.getModelStatus() == _Model.kSolveError:
        highspy.Highs.resetGlobalScheduler(False)
    else:
        highs.setOptionValue("threads", 0)
        highs.run()
        highs.setOptionValue("threads", 1)
    return highs.getModelStatus()


def _unbounded_or_infeasible(highs: Any) -> Status:
    count = highs.getNumCol()
    columns, cost = np.arange(count, dtype=np.int32), np.array(highs.getLp().col_cost_)
    highs.changeColsCost(count, columns, np.zeros(count))
    found = _STATUSES.get(_run_on_one_thread(highs), Status.FAILED)
    highs.changeColsCost(count, columns, cost)
    return Status.UNBOUNDED if found == Status.OPTIMAL else found
