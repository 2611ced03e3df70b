"""Verifies a point and its multipliers against a nonlinear program's own derivatives."""

from dataclasses import dataclass, replace

import numpy as np

from msplan.arrays import Floats
from msplan.lowering.derivatives import Derivatives
from msplan.lowering.tangent import Tangent
from msplan.solvers.interface import CutPool
from msplan.solvers.ipopt.runs import Instance, Iterate
from msplan.solvers.verification import within_reach
from msplan.tolerances import FEASIBILITY

GAP = 1e-6  # Any gap is taken off the bound, so a wider one than the linear solvers' is safe.
STEEP = 1e4  # Multipliers this far beyond the cost's gradient do little but cancel each other.


@dataclass(frozen=True)
class Verification:
    """`reduced` is the Lagrangian's gradient, and `bound` the least value of its tangent within
    the bounds: a lower bound if the program is convex."""

    iterate: Iterate
    is_feasible: bool
    is_optimal: bool
    is_steep: bool
    objective: float
    bound: float
    reduced: Floats
    tangent: Tangent


@np.errstate(all="ignore")
def verify(derivatives: Derivatives, lazy: CutPool, case: Instance, found: Iterate) -> Verification:
    point = found.point
    cost, gradient, rows, jacobian = tangent = derivatives.tangent(point, case.outcome)
    sizes = abs(jacobian)
    excess = np.maximum(case.row_lower - rows, rows - case.row_upper)
    feasible = (excess <= FEASIBILITY * (1 + np.abs(rows) + sizes @ np.abs(point))).all()
    slack = lazy.coefficients @ point[lazy.columns] - lazy.intercepts
    terms = np.abs(lazy.coefficients) @ np.abs(point[lazy.columns])
    feasible &= (slack >= -FEASIBILITY * (1 + terms)).all()

    active_bound = np.where(found.duals > 0, case.row_lower, case.row_upper)
    duals = np.where(np.isinf(active_bound), 0.0, found.duals)
    lazy_duals = np.maximum(found.lazy_duals, 0.0)
    gap = (
        duals @ np.where(duals == 0, 0.0, rows - active_bound) + lazy_duals @ slack[found.lazy_rows]
    )
    reduced, dual_activity = gradient - duals @ jacobian, np.abs(duals) @ sizes
    np.subtract.at(reduced, lazy.columns, lazy_duals @ lazy.coefficients[found.lazy_rows])
    pushed = np.abs(gradient)
    np.add.at(pushed, lazy.columns, lazy_duals @ np.abs(lazy.coefficients[found.lazy_rows]))

    free = case.lower < case.upper
    slope = np.abs(gradient[free]).max(initial=0.0)
    steepest = max(1.0, slope)
    room = np.where(reduced > 0, point - case.lower, case.upper - point)
    near = np.minimum(room, 1 + np.abs(point))
    allowed = GAP * (steepest + abs(cost) + np.abs(gradient) @ np.abs(point))
    negligible = np.abs(reduced) <= FEASIBILITY * (pushed + dual_activity + slope / 10)
    is_faint = np.abs(reduced) <= FEASIBILITY * (pushed + dual_activity + steepest / 10)
    room = np.where(is_faint, within_reach(room, point), room)
    loss = np.abs(reduced) * np.where(negligible, near, room)
    if feasible and not abs(gap + loss.sum()) <= allowed:
        # Terms that cancel within one function show only in its curvature.
        curvature = abs(derivatives.hessian(point, -duals, case.outcome)) @ np.abs(point)
        negligible |= np.abs(reduced) <= FEASIBILITY / 100 * curvature
        allowed += FEASIBILITY**2 * curvature @ np.abs(point)
        loss = np.abs(reduced) * np.where(negligible, near, room)
    gap += loss.sum()
    optimal = feasible and np.isfinite(cost + reduced.sum()) and abs(gap) <= allowed
    steep = np.abs(reduced[~free]).max(initial=0.0) > STEEP * max(steepest, pushed.max(initial=0))
    iterate = replace(found, duals=duals, lazy_duals=lazy_duals)
    verdicts = bool(feasible), bool(optimal), bool(steep)
    return Verification(iterate, *verdicts, cost, float(cost - gap), reduced, tangent)
