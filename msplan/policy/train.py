"""`ms.train`: from a model to a policy."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

from msplan.core.method import Job, Result
from msplan.deadline import Deadline, Stopped
from msplan.errors import Error, InputError, warn
from msplan.lowering.model import LoweredModel
from msplan.methods import registry
from msplan.model.model import Model, define
from msplan.parallel import open_executor
from msplan.policy import storing
from msplan.policy.diagnostics import scaling_warning
from msplan.policy.monitor import Monitor, Row, stopping_on_signals
from msplan.policy.policy import Policy
from msplan.policy.tiny_costs import allowing_for_tiny_costs
from msplan.runs.run import Run
from msplan.settings import positive, whole
from msplan.solvers.names import SOLVERS

MAX_FORWARD_PATHS = 4096
_logger = logging.getLogger("msplan")


def train(
    model: Model,
    method: str = "auto",
    iterations: int | None = None,
    time_limit: float | None = None,
    gap: float | None = None,
    seed: int = 0,
    forward_paths: int = 1,
    workers: int = 1,
    solver: str = "auto",
    *,
    scheduler: str | None = None,
    out: storing.Folder | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[Row], None] | None = None,
    **method_options: Any,
) -> Policy:
    """Train a policy. With no limit given, this stops by itself.

    `iterations` alone runs exactly that many, `time_limit` is in seconds, and `gap` is relative
    (0.01 is 1%). `workers`, or a Dask `scheduler`, change only how long it takes. With `out`, the
    run is saved in that folder as it goes, and `resume` continues it for up to the limits given
    now. `progress` is called with each row of the log. Ctrl-C returns the policy so far.
    """
    settings = _checked(iterations, time_limit, gap, seed, forward_paths, solver)
    deadline = Deadline(settings["time_limit"])
    workers = whole(workers, "workers")
    if progress is not None and not callable(progress):
        raise InputError("progress is a function that takes each row of the log, such as print.")
    if resume and (out is None or overwrite):
        raise InputError("To resume, give the run's folder as out, and leave overwrite off.")
    with stopping_on_signals(deadline, saves=out is not None), deadline, ExitStack() as stack:
        writer = saved = None
        if out is not None:
            writer = stack.enter_context(storing.writer(out, overwrite=overwrite, resume=resume))
            saved = writer.existing() if resume else None
        if saved is not None:
            _logger.info("Resuming %s after iteration %s.", out, f"{len(saved.log):,}")
            method, method_options = _as_before(saved, method, method_options)
            kept = ("seed", "reason")
            settings |= {name: saved.settings[name] for name in kept if name in saved.settings}
        executor = stack.enter_context(open_executor(workers, scheduler))
        lowered, method, options = _prepare(model, method, method_options, settings)
        definition, log = lowered.definition, list(saved.log) if saved else []
        if saved is not None:
            remedy = "Resume with the model and settings as they were, or train a new run."
            storing.require_same_model(saved.definition, definition, remedy)

        def run_with(result: Result) -> Run:
            return Run(definition, method, settings, log, result)

        monitor = Monitor(
            log,
            definition.sign,
            deadline,
            iterations=iterations,
            show=progress,
            save=(lambda result: writer.write(run_with(result))) if writer else None,
        )
        job = Job(
            lowered,
            monitor,
            executor,
            stops_itself=iterations is None or gap is not None,
            resumed=saved.result if saved else None,
            **{name: settings[name] for name in _JOB_SETTINGS},
        )
        try:
            result = registry.method_named(method).train(job, options)
        except Stopped as stop:
            result = Result(stop.reason)
        except Error as error:
            storing.save_failed_stage(error, out)
            raise
        run = run_with(allowing_for_tiny_costs(lowered, result, solver))
        if writer is not None:
            writer.write(run)
    if run.result.status == "infeasible":
        warn(run.result.details["message"])
    return Policy(run, lowered)


_JOB_SETTINGS = ("iterations", "time_limit", "gap", "seed", "forward_paths", "solver")


def _checked(
    iterations: Any, time_limit: Any, gap: Any, seed: Any, forward_paths: Any, solver: Any
) -> dict[str, Any]:
    if solver not in SOLVERS:
        raise InputError(f"There is no solver {solver!r}. Choose one of: {', '.join(SOLVERS)}.")
    if gap is not None and positive("gap", gap) >= 1:
        raise InputError(f"gap is a fraction, so 0.01 means 1%. It must be below 1, not {gap}.")
    return {
        "iterations": None if iterations is None else whole(iterations, "iterations"),
        "time_limit": None if time_limit is None else positive("time_limit", time_limit),
        "gap": None if gap is None else float(gap),
        "seed": whole(seed, "seed", 0),
        "forward_paths": whole(forward_paths, "forward_paths", most=MAX_FORWARD_PATHS),
        "solver": solver,
    }


def _prepare(
    model: Model, name: str, given: dict[str, Any], settings: dict[str, Any]
) -> tuple[LoweredModel, str, Any]:
    """The lowered model, and the method that will train it with its options."""
    if name != "auto":
        registry.options_for(name, given)  # A misspelt option should not wait for a large model.
    lowered = LoweredModel(define(model, settings["seed"]))
    if name == "auto":
        name, settings["reason"] = registry.choose(lowered, given)
        _logger.info("Picked %s: %s.", name, settings["reason"])
    method, options = registry.method_named(name), registry.options_for(name, given)
    for setting, default in (("gap", None), ("forward_paths", 1)):
        if settings[setting] != default and setting not in method.takes:
            raise InputError(f"The method {name} has no use for {setting}. Leave it out.")
    if method.rewrite is not None:
        rewritten = method.rewrite(lowered.definition, options)
        lowered = lowered if rewritten is lowered.definition else LoweredModel(rewritten)
    registry.require_fit(name, lowered, options)
    if (trouble := scaling_warning(lowered)) is not None:
        warn(trouble)
    settings["options"] = asdict(options)
    return lowered, name, options


def _as_before(saved: Run, method: str, given: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if method not in ("auto", saved.method):
        raise InputError(f"The run was trained by {saved.method}, so {method} cannot resume it.")
    before = saved.settings["options"]
    options = before | {name.replace("-", "_"): value for name, value in given.items()}
    old, new = (asdict(registry.options_for(saved.method, x)) for x in (before, options))
    for name in new:
        if old[name] != new[name] and not name.startswith("stall"):
            raise InputError(
                f"The run was trained with {name}={old[name]}, which resuming cannot change. "
                "Leave the option out, or train a new run."
            )
    return saved.method, options
