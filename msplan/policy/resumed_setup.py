"""A policy's cuts as the start of more work by the engine."""

from msplan.core.method import Job
from msplan.deadline import Deadline
from msplan.methods.registry import options_for
from msplan.methods.sddp.initialisation import set_up
from msplan.methods.sddp.worker import Setup
from msplan.parallel.executor import SerialExecutor
from msplan.policy.monitor import Monitor
from msplan.policy.trained import TrainedModel


def resumed_setup(source: TrainedModel, cuts: int) -> Setup:
    """`cuts` is how many to expect for a stage, by which the solvers are chosen."""
    run, settings = source.run, source.run.settings
    job = Job(
        source.model,
        Monitor([], 1.0, Deadline(None), iterations=None, show=None, save=None),
        SerialExecutor(),
        seed=settings["seed"],
        iterations=cuts,
        solver=settings["solver"],
        resumed=source.result.in_scaled_units(source.model),
    )
    return set_up(job, options_for(run.method, settings["options"]))
