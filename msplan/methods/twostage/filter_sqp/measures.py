"""How far a point of the extensive form, with its multipliers, is from a KKT point."""

import numpy as np

from msplan.arrays import Floats
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.filter_sqp.form import BlockForm, FormPoint
from msplan.tolerances import SIGNIFICANT


def steepness(at: FormPoint) -> float:
    """The most that a unit of one column changes the cost of its own scenario."""
    return float((np.abs(at.gradient) * at.scale / at.form.column_weights).max(initial=0.0))


def infeasibility(at: FormPoint) -> Floats:
    """Each row's excess against its terms, times ten: rows are held tighter than the residual."""
    return 10 * at.excess / (1 + abs(at.jacobian) @ np.abs(at.point))


def feasible_cost(form: BlockForm, point: Floats) -> float:
    at = form.at(point)
    return np.inf if (infeasibility(at) > SIGNIFICANT).any() else at.cost


def residual(at: FormPoint, duals: Floats, cost_unit: float, *, by_chance: bool = False) -> float:
    """The worst of stationarity and complementarity, each entry against the terms that it sums.

    A scenario counts fully however unlikely it is, unless it is weighed `by_chance`.
    """
    form, sizes = at.form, abs(at.jacobian)
    size = np.bincount(form.slot_columns, np.abs(at.slopes[0]), len(at.point))
    size = size + np.abs(duals) @ sizes
    size += cost_unit * (1.0 if by_chance else form.column_weights) / at.scale
    gradient = (at.gradient - duals @ at.jacobian) / size
    room = np.where(gradient > 0, at.point - form.lower, form.upper - at.point) / at.scale
    slack, share = (np.abs(at.rows) - at.excess) / at.reach, np.abs(duals) * (sizes @ (1 / size))
    return float(
        np.append(np.minimum(np.abs(gradient), room), np.minimum(slack, share)).max(initial=0)
    )


def stationarity(first: FirstStage, at: FormPoint, duals: Floats) -> float | None:
    """The measure that all two-stage methods report, widened to the scenarios' own variables."""
    form, count = at.form, at.form.nodes[0].own.size
    by_slot = at.slopes[0] - duals @ at.slopes[1]
    gradient = np.bincount(form.slot_columns[count:], by_slot[count:], len(at.point)).astype(float)
    found = first.stationarity(first.point(form.decision(at.point)), gradient[form.outgoing])
    later = np.abs(np.clip(at.point - gradient, form.lower, form.upper) - at.point)[count:]
    return None if found is None else float(later.max(initial=found))
