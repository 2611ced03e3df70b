"""The methods `sddp` and `dasc`: forward and backward passes, with affine or quadratic cuts.

Pereira and Pinto, "Multi-stage stochastic optimization applied to energy planning" (1991), and
Guigues' Dynamic Approximation for Strongly Convex problems (arXiv 2506.07314).
"""

import logging
from functools import partial

from msplan.core.method import Job, Method, Result
from msplan.deadline import Stopped
from msplan.methods.sddp.backward_pass import backward_pass, calculate_bound
from msplan.methods.sddp.convergence import stopping_rules, termination_status
from msplan.methods.sddp.forward_pass import forward_pass
from msplan.methods.sddp.initialisation import set_up
from msplan.methods.sddp.options import (
    CutOptions,
    DascOptions,
    SddpOptions,
    dasc_refusal,
    dasc_rewrite,
    sddp_refusal,
)
from msplan.methods.sddp.training import IterationRequest, IterationResult, Training
from msplan.methods.sddp.trajectory import Trajectory
from msplan.methods.sddp.trust_region import TrustRegionTraining, suits_trust_region
from msplan.methods.sddp.warm_start import warm_started
from msplan.methods.sddp.worker import SddpWorker


def train(job: Job, options: CutOptions) -> Result:
    setup, trials, counts = warm_started(set_up(job, options), job.warm_start)
    training: Training
    if suits_trust_region(setup) and not options.textbook:
        training = stabilised = TrustRegionTraining(job, setup, trials)
        iterate = stabilised.iterate
    else:
        training = Training(job, setup, trials)
        iterate = partial(training.on_each_worker, iteration)
    if job.executor.size > job.forward_paths:
        logging.getLogger("msplan").info(
            "Local workers share one path's outcomes only on large sparse stages. "
            "For other models, or on a cluster, set forward_paths to %s.",
            job.executor.size,
        )
    rules = stopping_rules(training, options)
    status = None
    try:
        training.start()
        while status is None:
            limit = training.record(iterate())
            status = termination_status(rules, training, limit)
    except Stopped as stop:
        status = stop.reason
    result = training.finish(status)
    result.details |= counts
    return result


def iteration(worker: SddpWorker, request: IterationRequest) -> IterationResult:
    """One forward path and its cuts. With several forward paths, each has a worker of its own."""
    worker.receive(request.new_cuts, request.number)
    if request.revisit:
        backward_pass(worker, Trajectory.of(request.revisit))

    sampling, smoothing = request.sampling or worker.setup.sampling, worker.smoothing
    trajectory = forward_pass(worker, sampling, smoothing=smoothing)
    residual = backward_pass(worker, trajectory)
    if smoothing is not None:
        residual = smoothing.end_pass(trajectory, residual)
    bound = calculate_bound(worker)

    return IterationResult(worker.report(), bound, trajectory.sampled_cost, residual)


_TAKES = ("gap", "forward_paths", "warm_start")
SDDP = Method(SddpOptions, sddp_refusal, train, _TAKES, is_scaled=True)
DASC = Method(DascOptions, dasc_refusal, train, _TAKES, dasc_rewrite, is_scaled=True)
