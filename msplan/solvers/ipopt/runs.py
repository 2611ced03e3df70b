"""Single runs of Ipopt: its settings, and the arrays that go in and come out."""

from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from msplan import deadline
from msplan.arrays import Floats, Ints
from msplan.lowering.derivatives import Call, Derivatives
from msplan.solvers.interface import CutPool, Status

FIRST_SLOTS = 8  # For lazy rows. Their number doubles as needed, so rebuilds are few.
LONG_SOLVE = 300  # Columns and rows. A smaller program ends well within a second.

_COMMON = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # Or a stray ipopt.opt in the working folder would change results.
    "tol": 1e-10,
    "compl_inf_tol": 1e-7,
    "acceptable_tol": 1e-7,
    "acceptable_iter": 4,
    "max_iter": 500,
    "bound_relax_factor": 0.0,
    "diverging_iterates_tol": 1e15,
    "mumps_pivot_order": 6,
    "mumps_mem_percent": 50,
}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
SETTINGS: dict[str, dict[str, Any]] = {
    "warm": {"warm_start_init_point": "yes", "mu_init": 1e-6, "max_iter": 40}
    | {f"warm_start_{push}": 1e-6 for push in _PUSHES},
    "cold": {},
    "patient": {"max_iter": 3000},
    "far": {"diverging_iterates_tol": 1e30},
    "relaxed": {"bound_relax_factor": 1e-9},
    "adaptive": {"mu_strategy": "adaptive", "nlp_scaling_method": "none"},
}
_ENDS = {"Infeasible_Problem_Detected": Status.INFEASIBLE, "Diverging_Iterates": Status.UNBOUNDED}


@dataclass(frozen=True)
class Instance:
    """One solve's numbers. The bounds fix the incoming state."""

    outcome: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats


@dataclass(frozen=True)
class Iterate:
    """Duals are rates of change in a bound. `lazy_duals` belong to the pool's `lazy_rows`."""

    point: Floats
    column_duals: Floats
    duals: Floats
    lazy_rows: Ints
    lazy_duals: Floats

    @classmethod
    def at(cls, point: Floats, rows: int) -> "Iterate":
        return cls(point, np.zeros(len(point)), np.zeros(rows), np.empty(0, int), np.empty(0))


class _DeadlineWatch(casadi.Callback):
    """Ipopt calls this at each iteration, and stops if it answers 1."""

    def __init__(self) -> None:
        super().__init__()
        self.construct("deadline", {})

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, number: int) -> Any:
        return casadi.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[int]:
        return [int(not deadline.remaining())]


class Runner:
    """Lazy rows fill slots whose coefficients are parameters, so a new row needs no new solver."""

    def __init__(self, derivatives: Derivatives, lazy: CutPool) -> None:
        self._derivatives = derivatives
        self._lazy = lazy
        self._solvers: dict[tuple[str, int], Call] = {}
        self._problems: dict[int, dict[str, Any]] = {}
        self._watch = _DeadlineWatch()
        self.iterations = 0

    def run(
        self, settings: str, instance: Instance, held: Ints, start: Iterate
    ) -> tuple[Status, Iterate]:
        """The status is only Ipopt's own view, and failed where it has no diagnosis."""
        lazy, rows, count = self._lazy, len(instance.row_lower), len(held)
        slots = max(FIRST_SLOTS, 1 << (count - 1).bit_length()) if count else 0
        coefficients, intercepts = np.zeros((slots, len(lazy.columns))), np.full(slots, -1.0)
        coefficients[:count], intercepts[:count] = lazy.coefficients[held], lazy.intercepts[held]
        known, lazy_duals = np.zeros(lazy.count), np.zeros(slots)
        known[start.lazy_rows] = start.lazy_duals
        lazy_duals[:count] = known[held]
        solver = self._solver(settings, slots)
        deadline.check()
        point, _, _, column_duals, duals, _ = solver(
            np.clip(start.point, instance.lower, instance.upper),
            np.append(self._derivatives.numbers(instance.outcome), coefficients),
            instance.lower,
            instance.upper,
            np.append(instance.row_lower, intercepts),
            np.append(instance.row_upper, intercepts + np.inf),
            -start.column_duals,
            -np.append(start.duals, lazy_duals),
        )
        stats = solver.stats()
        if not stats["success"]:
            deadline.check()
        self.iterations += stats.get("iter_count", 0)
        end = Status.OPTIMAL if stats["success"] else Status.FAILED
        point = np.clip(point, instance.lower, instance.upper)
        found = Iterate(point, -column_duals, -duals[:rows], held, -duals[rows : rows + count])
        return _ENDS.get(stats["return_status"], end), found

    def _solver(self, settings: str, slots: int) -> Call:
        if slots not in self._problems:
            self._problems[slots] = self._problem(slots)
        if (settings, slots) not in self._solvers:
            options: dict[str, Any] = self._problems[slots] | {
                "ipopt": _COMMON | SETTINGS[settings],
                "print_time": False,
                "show_eval_warnings": False,
                "error_on_fail": False,
                "inputs_check": False,
                "no_nlp_grad": True,
                "calc_lam_p": False,
            }
            problem = options["problem"]
            if problem["x"].numel() + problem["g"].numel() >= LONG_SOLVE:
                options["iteration_callback"] = self._watch
            solver = casadi.nlpsol("stage", "ipopt", options.pop("problem"), options)
            self._solvers[settings, slots] = Call(solver)
        return self._solvers[settings, slots]

    def _problem(self, slots: int) -> dict[str, Any]:
        own, columns = self._derivatives.symbolic, self._lazy.columns.tolist()
        width = len(columns)
        pool = casadi.MX.sym("pool", width, slots)
        spread = casadi.DM.triplet(
            columns, list(range(width)), casadi.DM.ones(width), own.point.numel(), width
        )
        pool_gradients = spread @ pool
        rows = casadi.densify(casadi.vertcat(own.rows, pool_gradients.T @ own.point))
        jacobian = casadi.horzcat(own.row_gradients, pool_gradients).T
        inputs = [own.point, casadi.vertcat(own.numbers, casadi.vec(pool))]
        weights = casadi.vertcat(own.row_weights, casadi.MX.sym("unused", slots))
        hessian = [casadi.triu(own.hessian)]
        return {
            "problem": {"x": inputs[0], "p": inputs[1], "f": own.cost, "g": rows},
            "grad_f": casadi.Function("gradient", inputs, [own.cost, own.gradient]),
            "jac_g": casadi.Function("jacobian", inputs, [rows, jacobian]),
            "hess_lag": casadi.Function("hessian", [*inputs, own.cost_weight, weights], hessian),
        }
