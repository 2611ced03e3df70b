"""Units for the rows, the variables and the cost, read off the data around a point.

A row is measured by how much it varies from outcome to outcome, a variable by the step that moves
the rows one unit, and the cost by what such a step changes. The user's own units then drop out.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from msplan import deadline
from msplan.arrays import Floats
from msplan.methods.twostage.common.scales import propagate_scales
from msplan.methods.twostage.proximal.convexified import Convexified
from msplan.methods.twostage.proximal.rows import RowFunctions
from msplan.methods.twostage.proximal.statement import DesignProblem, Requirement
from msplan.random_streams import Stream, generator

SPREAD_OUTCOMES = 2000
SLOPE_OUTCOMES = 128
FARTHEST = 10.0  # No row starts more than this many units from its edge.
PROBE = 0.03


@dataclass(frozen=True)
class ProblemUnits:
    rows: list[Floats]  # For each requirement.
    variables: Floats
    cost: float

    def differ_from(self, other: "ProblemUnits") -> bool:
        pairs = zip(self.rows, other.rows, strict=True)
        rows_differ = any(np.abs(np.log(one / two)).max() > np.log(3) for one, two in pairs)
        return rows_differ or not 1 / 30 < self.cost / other.cost < 30


def measure(statement: DesignProblem, point: Floats) -> ProblemUnits:
    rng, requirements = generator(0, Stream.PROXIMAL), statement.requirements
    spreads = [_spread(requirement, point) for requirement in requirements]
    models = [Convexified.around(_some(r.tail.rows, SLOPE_OUTCOMES), point) for r in requirements]
    sensitivity = np.zeros(len(point))
    for model, (spread, distance) in zip(models, spreads, strict=True):
        unit = np.where(spread > 0, np.maximum(spread, distance), np.inf)
        sensitivity = np.maximum(sensitivity, _sensitivity(model, unit, point, rng))
    cost = next(statement.cost(point).models([], False))
    cost_slope = np.nan_to_num(cost(point)[1][0], posinf=0.0, neginf=0.0)
    scale = _variable_scale(statement, sensitivity, cost_slope, point)

    rows = []
    for model, (spread, distance) in zip(models, spreads, strict=True):
        if not spread.all():
            moved = _variation(lambda y, at=model: at(y).values, point, scale, rng)  # type: ignore
            spread = np.where(spread > 0, spread, moved if len(spread) > 1 else moved.max())
        unit = np.maximum(spread, distance)
        rows.append(np.where(unit > 0, unit, 1.0))

    # A penalty that pins its variable to a bound says nothing of what there is to save.
    region = statement.region

    def total(design: Floats) -> Floats:
        return np.array([[_cost_near(statement, design)]])

    pinned = point == np.where(cost_slope > 0, region.lower, region.upper)
    for steps in (np.where(pinned, 0.0, scale), scale):
        if moved_cost := float(_variation(total, point, steps, rng)[0]):
            break
    return ProblemUnits(rows, scale, moved_cost or 1.0)


def _some(rows: RowFunctions, most: int) -> RowFunctions:
    return rows.on(np.linspace(0, rows.outcomes - 1, min(most, rows.outcomes)).astype(np.int64))


@np.errstate(invalid="ignore")
def _spread(requirement: Requirement, point: Floats) -> tuple[Floats, Floats]:
    """Each row's mean deviation, and the least unit that keeps it near enough to its edge.

    A buffered constraint changes if its rows are scaled apart, so they share one unit.
    """
    values = _some(requirement.tail.rows, SPREAD_OUTCOMES)(point)
    values = np.where(np.isfinite(values), values, 0.0)
    if requirement.kind == "buffered":
        values = values.max(axis=0, keepdims=True)
    spread = np.abs(values - values.mean(axis=1, keepdims=True)).mean(axis=1)
    spread[spread <= 1e-12 * np.abs(values).max(axis=1)] = 0.0
    distance = np.maximum(np.maximum(values.min(axis=1), -values.max(axis=1)), 0.0)
    return spread, distance / FARTHEST


def _sensitivity(
    model: Convexified, unit: Floats, point: Floats, rng: np.random.Generator
) -> Floats:
    """For each variable, the typical length of the rows' slopes in it."""
    signs = rng.choice([-1.0, 1.0], (model.rows.count, SLOPE_OUTCOMES))
    outcomes = np.arange(SLOPE_OUTCOMES) % model.rows.outcomes
    slopes = model(point).slopes(signs / unit[:, None], outcomes)
    return np.sqrt((np.where(np.isfinite(slopes), slopes, 0.0) ** 2).mean(axis=0))


def _variation(
    values: Callable[[Floats], Floats], point: Floats, scale: Floats, rng: np.random.Generator
) -> Floats:
    """How much each row of `values` typically changes under a step of `scale`."""
    steps = PROBE * scale * rng.normal(size=(6, len(point)))
    with np.errstate(all="ignore"):
        changes = np.array([values(point + step) for step in steps]) - values(point)
        changes = np.where(np.isfinite(changes), changes, 0.0)
    return np.sqrt((changes**2).mean(axis=(0, 2))) / PROBE


def _variable_scale(
    statement: DesignProblem, sensitivity: Floats, cost_slope: Floats, point: Floats
) -> Floats:
    region = statement.region
    width = np.where(region.upper > region.lower, region.upper - region.lower, np.inf)
    with np.errstate(divide="ignore"):
        scale = np.where(sensitivity > 0, np.minimum(1 / sensitivity, width), np.nan)
    rows = region.around(point).matrix
    for links in (rows, sparse.csr_array(cost_slope[None]), rows):
        scale = propagate_scales(links, scale)
    usual = np.where(width < np.inf, width, np.maximum(1.0, np.abs(point)))
    scale = np.minimum(np.where(np.isnan(scale), usual, scale), width)
    effect = np.abs(cost_slope) * scale
    if not effect.any():
        return scale
    # A variable that has next to no slope just here must not swamp the others in the cost.
    most = 100 * float(np.exp(np.median(np.log(effect[effect > 0]))))
    scale *= most / np.maximum(effect, most)
    return _within_curvature(statement, point, scale, most)


def _within_curvature(
    statement: DesignProblem, point: Floats, scale: Floats, most: float
) -> Floats:
    """Shrinks each scale until a step of it changes the cost by no more than about `most`."""
    if not any(rows.steps for rows in (statement.cost.first, *statement.cost.later)):
        return scale
    here = _cost_near(statement, point)

    def change(step: Floats) -> float:
        changes = np.array([_cost_near(statement, point + side) for side in (step, -step)]) - here
        return float(np.abs(changes[np.isfinite(changes)]).max(initial=0.0))

    for at in range(len(scale)) if change(scale) > most else []:
        for _ in range(4):
            if (changed := change(scale * (np.arange(len(scale)) == at))) <= 2 * most:
                break
            scale[at] *= max(np.sqrt(most / changed), 1e-4)
    return scale


def _cost_near(statement: DesignProblem, point: Floats) -> float:
    deadline.check()
    return statement.cost(np.clip(point, statement.region.lower, statement.region.upper)).value
