"""How the proximity, the metric and the constraints' weight respond to each step.

`reduction_ratio` is the actual reduction in H over the predicted one. `slope_error` is how far
the models' slopes were off at the trial point, weighed by the multipliers.
"""

from dataclasses import replace

import numpy as np

from msplan.arrays import Floats
from msplan.methods.twostage.proximal.bundle import Controls, ProximalStep
from msplan.methods.twostage.proximal.problem import PointValues

LEAST_PROXIMITY = 1e-14
LEAST_REACH = 1e-4
WEIGHTS = (1e-8, 1e8)
NO_SHARE = 1e-6


@np.errstate(all="ignore")
def slope_error_of(
    trial: ProximalStep, candidate: PointValues, weight: float, scale: Floats
) -> Floats:
    slope_error = np.zeros(len(scale))
    if weight == np.inf or not candidate.is_defined:
        return slope_error
    for at in np.flatnonzero(trial.shares > NO_SHARE).tolist():
        foreseen = trial.models[at](trial.point)[1]
        if len(foreseen) == 1:  # Several cuts cannot be matched with their successors.
            found = next(iter(candidate.functions[at].models([], False)))(trial.point)[1]
            factor = trial.shares[at] * (1.0 if at < len(candidate.objectives) else weight)
            slope_error += factor * (found[0] - foreseen[0]) * scale
    return slope_error if np.isfinite(slope_error).all() else np.zeros(len(scale))


def after_serious_step(
    controls: Controls,
    trial: ProximalStep,
    reduction_ratio: float,
    slope_error: Floats,
    was_feasible: bool,
) -> Controls:
    proximity, weight, share = controls.proximity, controls.weight, trial.cost_share
    if trial.is_unfinished:
        proximity *= 1.5
    elif reduction_ratio > 0.6 and trial.proximal_share > 0.02:
        proximity = max(proximity / (4 if reduction_ratio > 0.85 else 2), LEAST_PROXIMITY)
    if weight < np.inf and share < 1 - NO_SHARE and (share > NO_SHARE or was_feasible):
        # A step closes about `share` of the gap to the constraints' edge, so that should be near 1.
        # But the weight also magnifies the error of their model, where there is one.
        odds = 50 if reduction_ratio > 0.99 and trial.proximal_share < 0.02 else 4
        factor = np.clip(odds * (1 - share) / max(share, NO_SHARE), 0.5, 4)
        weight = float(np.clip(weight * factor, *WEIGHTS))
    metric = controls.metric.updated(trial.step, slope_error / proximity)
    return Controls(proximity, weight, max(trial.length, LEAST_REACH), metric)


def held_back(trial: ProximalStep, before: Controls, after: Controls) -> bool:
    """Whether a step was short only because of controls that have since been loosened."""
    too_near = after.proximity < before.proximity / 3 and trial.proximal_share > 0.5
    return too_near or (trial.cost_share < 0.5 and after.weight > before.weight)


def after_null_step(
    controls: Controls,
    trial: ProximalStep,
    reduction_ratio: float,
    slope_error: Floats,
    in_a_row: int,
) -> Controls:
    """If curvature along the step explains the miss, only that direction is shortened."""
    if in_a_row <= 3 and 2 < slope_error @ trial.step / trial.closeness < 1e4:
        metric = controls.metric.updated(trial.step, slope_error / controls.proximity)
        if metric is not controls.metric:
            return replace(controls, metric=metric)
    return shortened(controls, 2 if reduction_ratio > -1 else 4)


def shortened(controls: Controls, factor: float) -> Controls:
    reach = max(controls.reach / factor, LEAST_REACH)
    return replace(controls, proximity=controls.proximity * factor, reach=reach)
