"""`ms.train`: from a model to a policy."""

import logging
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import fields, replace
from typing import Any

from msplan.core.method import Job, Result
from msplan.deadline import Deadline, Stopped
from msplan.errors import InputError, ModelError, SolverError, warn
from msplan.garbage import collecting_rarely
from msplan.lowering.model import LoweredModel
from msplan.methods import registry
from msplan.model.definition import ModelDefinition
from msplan.model.model import Model, define
from msplan.parallel import open_executor
from msplan.policy.diagnostics import ineffective_input, scaling_warning
from msplan.policy.earlier_run import require_cuts, warm_start_from
from msplan.policy.failed_stage import saving_failed_stage
from msplan.policy.kinks import kinked_equality
from msplan.policy.monitor import Monitor, Row, stopping_on_signals
from msplan.policy.policy import Policy, trained
from msplan.policy.trained import NO_PLAN
from msplan.runs.folder import Folder, RunWriter, load_run, require_same_model
from msplan.runs.run import Run
from msplan.settings import positive, whole
from msplan.solvers.names import SOLVERS
from msplan.validation import brief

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
    out: Folder | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[Row], None] | None = None,
    warm_start: Policy | Folder | None = None,
    shift: int = 0,
    **method_options: Any,
) -> Policy:
    """Train a policy. With no limit given, this stops by itself. Ctrl-C returns the policy so far.

    Parameters
    ----------
    model : Model
        The model to solve.
    method : str
        "auto" picks from the model's structure. The others are "sddp", "dasc", "extensive",
        "sampled-sqp", "robust-sqp", "filter-sqp", "proximal", "qcc" and "qb".
    iterations : int, optional
        The most iterations. With no other limit, exactly that many.
    time_limit : float, optional
        In seconds.
    gap : float, optional
        Stop at this relative gap: 0.01 is 1%.
    seed : int
        The seed of the samples and the forward paths.
    forward_paths : int
        The paths in each iteration of `sddp` or `dasc`, which `workers` share.
    workers : int
        The number of cores to use. It changes only how long training takes.
    solver : str
        "auto", or the solver to try first: "highs", "daqp", "piqp", "gurobi" or "ipopt".
    scheduler : str, optional
        The address of a Dask scheduler, whose workers are then used.
    out : str or Path, optional
        A folder in which the run is saved as it goes.
    resume : bool
        Continue the run in `out`, for up to the limits given now.
    overwrite : bool
        Replace the run in `out`.
    progress : callable, optional
        Called with each row of the log. `print` will do.
    warm_start : Policy, str or Path, optional
        An earlier policy or run. Its cuts count in the bound where they are proven to hold. The
        others only guide the search.
    shift : int
        Stage `t` here was stage `t + shift` of `warm_start`.
    **method_options
        The method's own options, such as `textbook`, `stopping` or `curvature`.

    Examples
    --------
    >>> policy = ms.train(dam(), gap=0.001)
    >>> policy.method, policy.status, round(policy.bound)
    ('sddp', 'optimal', 8333)
    """
    settings = _checked(iterations, time_limit, gap, seed, forward_paths, solver)
    deadline = Deadline(settings["time_limit"])
    workers = whole(workers, "workers")
    if progress is not None and not callable(progress):
        raise InputError("progress is a function that takes each row of the log, such as print.")
    if resume and (out is None or overwrite):
        raise InputError("To resume, give the run's folder as out, and leave overwrite off.")
    earlier, shift = _earlier_run(warm_start, shift)
    with stopping_on_signals(deadline, saves=out is not None), deadline, ExitStack() as stack:
        stack.enter_context(collecting_rarely())
        writer = saved = lowered = None
        if out is not None:
            writer = stack.enter_context(RunWriter(out, overwrite=overwrite, resume=resume))
            saved = writer.existing() if resume else None
        if saved is not None:
            _logger.info("Resuming %s after iteration %s.", out, f"{len(saved.log):,}")
            method, method_options = _as_before(saved, method, method_options)
            kept = ("seed", "reason")
            settings |= {name: saved.settings[name] for name in kept if name in saved.settings}
        if method != "auto":
            registry.options_for(method, method_options)  # A slip need not wait for a large model.
        executor = stack.enter_context(open_executor(workers, scheduler))
        definition, log = define(model, settings["seed"]), list(saved.log) if saved else []

        def run_with(result: Result) -> Run:
            result = result if lowered is None else result.in_users_units(lowered)
            return Run(definition, method, settings, log, result)

        try:
            iterates = iterations is not None or forward_paths > 1 or earlier is not None
            if saved is None:  # A resumed run has had its warnings.
                _warn_of(*ineffective_input(definition), kinked_equality(definition))
            lowered, method, options = _prepare(
                definition, method, method_options, settings, iterates
            )
            if saved is None:
                _warn_of(scaling_warning(lowered))
            definition = lowered.original.definition
            if saved is not None:
                require_same_model(saved.definition, definition, _if_changed(saved))
            warm = None
            if earlier is not None and saved is None:
                if "warm_start" not in registry.method_named(method).takes:
                    raise InputError(
                        f"The method {method} has no use for cuts, so it takes no warm start. "
                        "Leave that out, or use sddp or dasc."
                    )
                warm = warm_start_from(earlier, lowered, shift)
            monitor = Monitor(
                log,
                definition.sign * lowered.units.cost,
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
                resumed=saved.result.in_scaled_units(lowered) if saved else None,
                warm_start=warm,
                **{name: settings[name] for name in _JOB_SETTINGS},
            )
            with saving_failed_stage(out):
                run = run_with(registry.method_named(method).train(job, options))
        except SolverError:
            if (kink := kinked_equality(definition)) is not None:
                raise ModelError(kink) from None
            raise
        except Stopped as stop:
            # Nothing was gained, so the folder stays as it was.
            if saved is not None:
                return Policy(replace(saved, result=replace(saved.result, status=stop.reason)))
            return Policy(run_with(Result(stop.reason, notes=[NO_PLAN])), lowered)
        if writer is not None:
            writer.write(run)
    if run.result.status == "infeasible":
        warn(run.result.details["message"])
    return Policy(run, lowered)


_JOB_SETTINGS = ("iterations", "time_limit", "gap", "seed", "forward_paths", "solver")


def _warn_of(*troubles: str | None) -> None:
    for trouble in filter(None, troubles):
        warn(trouble)


def _earlier_run(source: Any, shift: Any) -> tuple[Run | None, int]:
    shift = whole(shift, "shift", 0)
    if source is None:
        if shift:
            raise InputError("shift counts from an earlier run. Give --from RUN (warm_start=).")
        return None, 0
    if not isinstance(source, Policy | str | os.PathLike):
        raise InputError(f"warm_start is a policy or a run's folder, not {brief(source)}.")
    run = trained(source if isinstance(source, Policy) else Policy(load_run(source))).with_cuts.run
    require_cuts(run, shift)
    return run, shift


def _if_changed(saved: Run) -> str:
    remedy = "Resume with the model and settings as they were, or train a new run"
    if saved.result.costs_to_go:
        remedy += ", which can start from this one's cuts with --from RUN (warm_start=)"
    return f"{remedy}."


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
    definition: ModelDefinition,
    name: str,
    given: dict[str, Any],
    settings: dict[str, Any],
    iterates: bool,
) -> tuple[LoweredModel, str, Any]:
    """The lowered model, and the method that will train it with its options."""
    lowered = LoweredModel(definition)
    if name == "auto":
        lowered = lowered.scaled()
        name, settings["reason"] = registry.choose(lowered, given, iterates=iterates)
        _logger.info("Picked %s: %s.", name, settings["reason"])
        if settings["gap"] is None and settings["time_limit"] is None and not given:
            settings["gap"], given = registry.default_limits(name, lowered)
    method, options = registry.method_named(name), registry.options_for(name, given)
    for setting, default in (("gap", None), ("forward_paths", 1)):
        if settings[setting] != default and setting not in method.takes:
            raise InputError(f"The method {name} has no use for {setting}. Leave it out.")
    if method.rewrite and (rewritten := method.rewrite(definition, options)) is not definition:
        lowered = LoweredModel(rewritten)
    lowered = registry.as_solved_by(name, lowered)
    registry.require_fit(name, lowered, options)
    saved = (one.name for one in fields(options) if one.metadata.get("is_saved", True))
    settings["options"] = {name: getattr(options, name) for name in saved}
    return lowered, name, options


def _as_before(saved: Run, method: str, given: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if method not in ("auto", saved.method):
        raise InputError(f"The run was trained by {saved.method}, so {method} cannot resume it.")
    before = saved.settings["options"]
    options = before | {name.replace("-", "_"): value for name, value in given.items()}
    old, new = (registry.options_for(saved.method, x) for x in (before, options))
    for one in fields(new):
        was = getattr(old, one.name)
        if was != getattr(new, one.name) and not one.metadata.get("is_changeable"):
            raise InputError(
                f"The run was trained with {one.name}={was}, which resuming cannot change. "
                "Leave the option out, or train a new run."
            )
    return saved.method, options
