"""What a search reports: its decision, and that decision's value as well as it is known."""

import numpy as np

from msplan.core.failures import Failure
from msplan.core.method import Result
from msplan.core.statistics import mean_interval
from msplan.methods.twostage.common.samples import Recourse
from msplan.methods.twostage.sampled_sqp.sampling import STREAM
from msplan.methods.twostage.sampled_sqp.search import Search

PRECISION = 1e-3  # Of the estimate's 95% interval, either way, where solves are cheap enough.
EVALUATION_NUMBERS = 10_000_000
FIRST_DRAWS, MOST_PASSES = 1_000, 60


def snapshot(search: Search) -> Result:
    details = {"recourse_solves": search.oracle.solves, "sample_size": search.sampling.size}
    decision = search.first.decision(search.point)
    return Result(decision=decision, details=details, memory=search.memory())


def final_result(search: Search, status: str) -> Result:
    has_time = status not in ("interrupted", "time_limit")
    if has_time and not search.screen.is_current:
        search.review()
        search.subgradient = search.at.gradient
    result, oracle, first = snapshot(search), search.oracle, search.first
    result.status, solves = status, oracle.solves
    result.details |= first.details(search.point, search.subgradient, solves)
    known = search.at if search.screen.is_current else None
    if has_time and search.options.evaluation_samples != 0:
        found = _evaluate(search)
        result.details["evaluation_solves"] = oracle.solves - solves
        if isinstance(found, Failure):
            report = str(oracle.report(found))
            result.notes.append(
                "The decision fails on an outcome it was not trained on, so its objective covers "
                f"the training sample alone. {report}"
            )
        else:
            known = found
    if known is not None:
        cost, sample = first.values(search.point)[0], known.sample
        result.objective = cost + known.mean
        if sample.draws > 1:
            repeats = np.rint(sample.weights * sample.draws / sample.weights.sum()).astype(int)
            low, high = mean_interval(np.repeat(known.values, repeats) * sample.weights.sum())
            result.interval = (cost + low, cost + high)
    if status == "stalled":
        result.notes.append(_why_stalled(search))
    return result


def _evaluate(search: Search) -> Recourse | Failure:
    """On all outcomes where they are listed and few enough, and otherwise on new draws."""
    oracle, asked = search.oracle, search.options.evaluation_samples
    every, rng = oracle.every, np.random.default_rng([search.job.seed, STREAM + 1])
    cap = search.sampling.cap
    affordable = min(EVALUATION_NUMBERS // oracle.size, max(MOST_PASSES * cap, FIRST_DRAWS))
    most = asked or max(affordable * oracle.is_compiled, cap, 2)
    if not oracle.can_draw_fresh and (search.at.sample is every or len(every) <= most):
        return search.at if search.at.sample is every else oracle.attempt(search.passed, every)
    count = asked or min(FIRST_DRAWS, most)
    found = oracle.attempt(search.passed, oracle.draw(rng, count))
    if isinstance(found, Recourse) and count < most:
        variance = float(found.sample.weights @ (found.values - found.mean) ** 2)
        needed = 4 * variance / (PRECISION * max(abs(search.objective), search.negligible)) ** 2
        if needed > count:
            found = oracle.attempt(search.passed, oracle.draw(rng, int(min(needed, most))))
    return found


def _why_stalled(search: Search) -> str:
    if not search.sampling.is_final:
        return (
            f"The steps are down to the noise of {search.sampling.size} samples. For a more "
            "accurate decision, raise sample_size or choose sampling=adaptive."
        )
    if search.last_failure is not None:
        return (
            "The decision is not shown to be stationary: nearby decisions that promise more have "
            f"no recourse. {search.oracle.report(search.last_failure)}"
        )
    return (
        "The objective has stopped falling, but the decision is not shown to be stationary to "
        "the tolerance. The recourse may jump nearby, or be solved less accurately than that."
    )
