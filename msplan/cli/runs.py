"""The commands about runs: `train`, `simulate` and `compare`."""

import re
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from msplan.cli import options, output
from msplan.cli.opening import by_name, open_runs, start_of, with_rules
from msplan.methods.names import HOMES

_EXIT_CODES = {"interrupted": 130, "infeasible": 3}
method_options = options.named_values("--option", "chosen", "An option of the method. Repeatable.")


@click.command()
@click.argument("model")
@options.settings
@click.option("--method", default="auto", metavar="M", help=f"auto, {', '.join(HOMES)}.")
@method_options
@options.limits
@options.seed
@options.risk
@options.executor
@click.option("--out", type=options.PATH, metavar="RUN", help="[default: a new folder in runs/]")
@click.option("--resume", is_flag=True, help="Continue that run, for up to the limits given now.")
@click.option(
    "--from", "warm_start", type=options.PATH, metavar="RUN", help="Start from this run's cuts."
)
@click.option(
    "--shift", type=int, default=0, metavar="N", help="Stage 0 here was stage N in that run."
)
@options.overwrite
@output.as_json
def train(
    model: str,
    settings: dict[str, str],
    chosen: dict[str, str],
    risk: str | None,
    out: Path | None,
    as_json: bool,
    **arguments: Any,
) -> int:
    """Train a policy and save it as a run.

    With no limit given, training stops by itself. Ctrl-C stops it and saves.
    """
    from msplan.cli import views
    from msplan.formats.model_source import build_model, short_name
    from msplan.policy.train import train as train_model
    from msplan.runs import names

    for name in chosen.keys() & {*arguments, "model", "out", "progress"}:
        flag = "from" if name == "warm_start" else name.replace("_", "-")
        raise click.UsageError(f"{name} is not an option of a method. Try --{flag}.")
    built = build_model(model, settings, risk)
    if out is None:
        name = short_name(model)
        reuse = arguments["resume"] or (arguments["overwrite"] and (names.RUNS / name).exists())
        out = names.latest_run(name) if reuse else names.unused_folder(name)
    arguments.update(chosen)
    with output.progress() as show, _reporting_on_sigterm():
        policy = train_model(built, out=out, progress=show, **arguments)
    views.show_policy(policy, out, as_json=as_json)
    return _EXIT_CODES.get(policy.status, 0)


@click.command()
@click.argument("run", type=options.PATH, required=False)
@options.paths()
@options.seed
@click.option("--stages", type=int, metavar="N", help="How far to follow an infinite horizon.")
@click.option("--in-sample", is_flag=True, help="Keep to the training sample: no fresh draws.")
@options.other_model
@options.rules
@options.starting
@click.option("--information", is_flag=True, help="Add the VSS and the EVPI.")
@options.executor
@click.option("--out", type=options.PATH, metavar="FOLDER", help="Write the tables as CSV here.")
@options.overwrite
@output.as_json
def simulate(
    run: Path | None,
    paths: int | None,
    exact: bool,
    scenarios: Path | None,
    in_sample: bool,
    model: str | None,
    settings: dict[str, str],
    rules: tuple[str, ...],
    information: bool,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
    **arguments: Any,
) -> None:
    """Follow a trained policy, or your own rule, along many paths.

    RUN is by default the latest in runs/. A rule decides in --model, or else in RUN's model.
    """
    import msplan as ms
    from msplan.cli import views
    from msplan.formats.model_source import build_model
    from msplan.simulation import export
    from msplan.simulation.simulate import Plan, follow
    from msplan.simulation.subject import subject_of

    choice = options.path_choice(paths, exact, scenarios)
    begin = start_of(arguments["start"], arguments["state"], arguments["regime"])
    if information and scenarios:
        raise click.UsageError("--information takes sampled paths or --exact, not --scenarios.")
    if len(rules) > 1 or (rules and model and run):
        raise click.UsageError("simulate follows one RUN or one --rule. For several, use compare.")
    if settings and model is None:
        raise click.UsageError("--set goes with --model.")
    if out is not None:
        export.require_room(out, overwrite=overwrite)
    policy = None
    if not (rules and model):
        ((run, policy),) = open_runs([run] if run else []).items()
    name, followed = next(iter(with_rules({}, rules, model).items()), (None, policy))
    subject = subject_of(followed, model and build_model(model, settings), **begin, beside=policy)
    if information and (rules or not subject.is_as_trained):
        raise click.UsageError("--information is for a policy in its own model, from its start.")
    plan = Plan(seed=arguments["seed"], fresh=not in_sample, stages=arguments["stages"], **choice)
    result = follow(subject, plan, arguments["workers"], arguments["scheduler"], keep_records=True)
    worth, worth_paths = None, paths or 200
    if information:
        worth = ms.information(ms.Policy(subject.trained.run), worth_paths, plan.seed, exact=exact)
    if out is not None:
        export.write_simulation(result, out)
    views.show_simulation(
        None if rules else policy,
        name,
        result,
        worth,
        run,
        out,
        worth_paths=worth_paths,
        as_json=as_json,
    )


@click.command()
@click.argument("sources", nargs=-1, required=True, metavar="MODEL | RUN RUN...")
@click.option("--methods", metavar="A,B", help="Such as sddp,dasc,dasc:curvature=scalar.")
@options.settings
@method_options
@options.limits
@options.risk
@options.paths()
@options.seed
@options.rules
@click.option("--model", "judge", metavar="MODEL", help="Let all RUNs and rules decide in this.")
@options.starting
@options.executor
@click.option("--out", type=options.PATH, metavar="FOLDER", help="Save each method's run in here.")
@click.option("--report", type=options.PATH, metavar="FILE", help="Write an HTML report.")
@options.overwrite
@output.as_json
def compare(
    sources: tuple[str, ...],
    paths: int | None,
    exact: bool,
    scenarios: Path | None,
    rules: tuple[str, ...],
    judge: str | None,
    report: Path | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Compare methods on a model, or saved runs and your own rules, on the same paths.

    Each method gets the same limits: by default 20 seconds, or a gap of 0.01%.
    """
    import msplan as ms
    from msplan.cli import views
    from msplan.formats.model_source import build_model
    from msplan.runs.names import is_run

    choice = options.path_choice(paths, exact, scenarios)
    shared = {name: given[name] for name in ("seed", "workers", "scheduler")}
    shared |= start_of(given.pop("start"), given.pop("state"), given.pop("regime"))
    if report is not None:
        from msplan.report.page import require_room

        require_room(report, overwrite=given["overwrite"])
    if len(sources) == 1 and not is_run(sources[0]):
        if judge is not None:
            raise click.UsageError("--model goes with RUNs. Train first, with --out FOLDER.")
        baselines = with_rules({}, rules, sources[0])  # A slip need not wait for training.
        policies = _train_each(sources[0], **given) | baselines
    else:
        unused = ("methods", "chosen", "iterations", "time_limit", "gap", "risk", "out")
        is_stray = any(given[name] for name in unused) or (given["settings"] and judge is None)
        if len({*sources, *rules}) < 2 or is_stray:
            raise click.UsageError(
                "Give one MODEL to train, or two or more RUNs and rules with no training flags."
                + (" Join methods with commas, as in sddp,dasc." if given["methods"] else "")
            )
        policies = with_rules(by_name(open_runs([Path(one) for one in sources])), rules, judge)
        shared["model"] = judge and build_model(judge, given["settings"])
    comparison = ms.compare(policies, **choice, **shared)
    if report is not None:
        ms.write_report(comparison, report, overwrite=given["overwrite"])
    views.show_comparison(comparison, report, as_json=as_json)


def _train_each(
    model: str,
    methods: str | None,
    settings: dict[str, str],
    chosen: dict[str, str],
    risk: str | None,
    out: Path | None,
    **budget: Any,
) -> dict[str, Any]:
    from msplan.formats.model_source import build_model
    from msplan.policy.train import train as train_model
    from msplan.simulation.compare_methods import candidates

    built, policies = build_model(model, settings, risk), {}
    for candidate in candidates(built, methods, chosen, budget):
        folder = out and out / re.sub(r"[^\w.-]", "-", candidate.label)
        with (
            output.progress(f"{candidate.label}: ") as show,
            _reporting_on_sigterm(saves=bool(out)),
        ):
            policies[candidate.label] = train_model(
                built, out=folder, progress=show, **candidate.arguments
            )
        if policies[candidate.label].status == "interrupted":
            _say_progress(policies, out)
            raise click.Abort
    return policies


@contextmanager
def _reporting_on_sigterm(*, saves: bool = True) -> Iterator[None]:
    """`train` saves on SIGTERM and passes it on. A command then prints its result, and exits."""
    if not saves or threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _say_progress(policies: dict[str, Any], out: Path | None) -> None:
    """Budgets are unequal after an interruption, so a comparison would mislead."""
    from msplan.policy import text

    for label, policy in policies.items():
        output.say(text.plain(f"Policy by {label}", text.summary_of(policy)[1]), err=True)
    kept = f"These runs are saved in {out}." if out else "Add --out FOLDER to keep the runs."
    output.say(f"Nothing was compared. {kept}", err=True)
