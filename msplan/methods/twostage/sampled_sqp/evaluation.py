"""What a search reports: its decision, and that decision's value as well as it is known."""

import numpy as np

from msplan.core.failures import Failure
from msplan.core.method import Result
from msplan.core.statistics import mean_interval
from msplan.methods.twostage.common.samples import Recourse
from msplan.methods.twostage.sampled_sqp.centre import Centre
from msplan.random_streams import Stream, generator

PRECISION = 1e-3  # Of the estimate's 95% interval, either way, where solves are cheap enough.
EVALUATION_NUMBERS = 10_000_000
FIRST_DRAWS, MOST_PASSES = 1_000, 60


def set_objective(result: Result, centre: Centre, known: Recourse) -> None:
    cost, sample = centre.first.values(centre.point)[0], known.sample
    result.objective, result.interval = cost + known.mean, None
    if sample.draws > 1:
        repeats = np.rint(sample.weights * sample.draws / sample.weights.sum()).astype(int)
        low, high = mean_interval(np.repeat(known.values, repeats) * sample.weights.sum())
        result.interval = (cost + low, cost + high)


def evaluate(result: Result, centre: Centre) -> None:
    """Puts an objective that is free of the training sample's bias in the result."""
    oracle, solves = centre.oracle, centre.oracle.solves
    found = _evaluate(centre)
    result.details["evaluation_solves"] = oracle.solves - solves
    if isinstance(found, Failure):
        result.notes.append(
            "The decision fails on an outcome it was not trained on, so its objective covers "
            f"the training sample alone. {oracle.report(found)}"
        )
    else:
        set_objective(result, centre, found)


def _evaluate(centre: Centre) -> Recourse | Failure:
    """On all outcomes where they are listed and few enough, and otherwise on new draws."""
    oracle, asked = centre.oracle, centre.options.evaluation_samples
    every, rng = oracle.every, generator(centre.job.seed, Stream.SAMPLED_SQP_ESTIMATE)
    cap = centre.sampling.cap
    affordable = min(EVALUATION_NUMBERS // oracle.size, max(MOST_PASSES * cap, FIRST_DRAWS))
    most = asked or max(affordable * oracle.is_compiled, cap, 2)
    if not oracle.can_draw_fresh and (centre.at.sample is every or len(every) <= most):
        return centre.at if centre.at.sample is every else oracle.attempt(centre.outgoing, every)
    count = asked or min(FIRST_DRAWS, most)
    found = oracle.attempt(centre.outgoing, oracle.draw(rng, count))
    if isinstance(found, Recourse) and count < most:
        variance = float(found.sample.weights @ (found.values - found.mean) ** 2)
        needed = 4 * variance / (PRECISION * max(abs(centre.objective), centre.negligible)) ** 2
        if needed > count:
            found = oracle.attempt(centre.outgoing, oracle.draw(rng, int(min(needed, most))))
    return found


def why_stalled(centre: Centre) -> str:
    if not centre.sampling.is_final:
        return (
            f"The steps are down to the noise of {centre.sampling.size} samples. For a more "
            "accurate decision, raise sample_size or choose sampling=adaptive."
        )
    if centre.last_failure is not None:
        return (
            "The decision is not shown to be stationary: nearby decisions that seem better have "
            f"no recourse. {centre.oracle.report(centre.last_failure)}"
        )
    return (
        "The objective has stopped falling, but the decision is not shown to be stationary to "
        "the tolerance. The recourse may jump nearby, or be solved less accurately than that."
    )
