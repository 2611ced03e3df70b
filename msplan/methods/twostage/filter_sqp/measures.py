"""How far a point of the extensive form, with its multipliers, is from a KKT point."""

from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.filter_sqp.form import Iterate


def steepness(at: Iterate) -> float:
    """The most that a unit of one column changes the cost of its own scenario."""
    return float((np.abs(at.gradient) * at.scale / at.form.column_weights).max(initial=0.0))


def infeasibility(at: Iterate) -> Floats:
    """Each row's excess against its terms, times ten: rows are held tighter than the residual."""
    return 10 * at.excess / (1 + abs(at.jacobian) @ np.abs(at.point))


def residual(at: Iterate, duals: Floats, cost_unit: float, *, by_chance: bool = False) -> float:
    """The worst of stationarity and complementarity, each entry against the terms that it sums.

    A scenario counts fully however unlikely it is, unless it is weighed `by_chance`.
    """
    form, sizes = at.form, abs(at.jacobian)
    size = np.bincount(form.slot_columns, np.abs(at.slopes[0]), len(at.point))
    size = size + np.abs(duals) @ sizes
    size += cost_unit * (1.0 if by_chance else form.column_weights) / at.scale
    pull = (at.gradient - duals @ at.jacobian) / size
    room = np.where(pull > 0, at.point - form.lower, form.upper - at.point) / at.scale
    slack, share = (np.abs(at.rows) - at.excess) / at.reach, np.abs(duals) * (sizes @ (1 / size))
    return float(np.append(np.minimum(np.abs(pull), room), np.minimum(slack, share)).max(initial=0))


def details(first: FirstStage, at: Iterate, duals: Floats, solves: int) -> dict[str, Any]:
    """The measures that all two-stage methods report, widened to the scenarios' own variables."""
    form, count = at.form, at.form.nodes[0].own.size
    by_slot = at.slopes[0] - duals @ at.slopes[1]
    pull = np.bincount(form.slot_columns[count:], by_slot[count:], len(at.point)).astype(float)
    point = first.point(form.decision(at.point))
    found = first.details(point, pull[form.passed], solves)
    stepped = np.clip(at.point - pull, form.lower, form.upper)
    if found["stationarity"] is not None:
        later = float(np.abs(stepped - at.point)[count:].max(initial=0.0))
        found["stationarity"] = max(found["stationarity"], later)
    return found | {"violation": at.violation}
