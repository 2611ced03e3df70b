"""How each command's result is shown: in words and tables, or as JSON."""

import shlex
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msplan.cli import decisions
from msplan.cli.output import say, say_json, say_table
from msplan.policy import text
from msplan.policy.policy import trained
from msplan.report.roles import roles_of

if TYPE_CHECKING:
    from msplan.policy.check import Check
    from msplan.policy.policy import Policy
    from msplan.simulation.compare import Comparison
    from msplan.simulation.result import Simulation
    from msplan.simulation.vss_evpi import Information

_MOST_STAGE_ROWS = 14
_POLICY = ("method", "reason", "status", "sense", "iterations", "seconds", "bound", "objective")


def _attributes(source: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def show_check(check: "Check", *, as_json: bool) -> None:
    if as_json:
        names = ("method", "reason", "scenarios", "ranges", "warnings", "stages")
        return say_json(_attributes(check, *names))
    title, facts, warnings = text.summary_of(check)
    say(text.plain(title, facts) + "\n")
    rows = []
    counts = ["variables", "states", "constraints", "outcomes"]
    nodes = check.stages.to_dict("records")
    for (kind, *sizes, curved), alike in groupby(
        nodes, lambda n: (n["class"], *(n[c] for c in counts), n["most_curvature"] > 0)
    ):
        run = list(alike)
        first, last = run[0]["t"], run[-1]["t"]
        least, most = min(n["least_curvature"] for n in run), max(n["most_curvature"] for n in run)
        when = f"{first}" if first == last else f"{first}-{last}"
        curvature = f"{least:.3g} to {most:.3g}" if curved else "none"
        rows.append([when, kind, *map(text.number, (len(run), *sizes)), curvature])
    say_table(["stage", "class", "nodes", *counts, "curvature"], rows[:_MOST_STAGE_ROWS], left=2)
    if len(rows) > _MOST_STAGE_ROWS:
        say(f"  and {len(rows) - _MOST_STAGE_ROWS:,} more rows, which --json has")
    return say("\n" + "\n".join(warnings or ["No warnings."]))


def _show_first_stage(policy: "Policy") -> None:
    source = trained(policy)
    roles, count = roles_of(source.definition), len(source.first_stage_weights)
    means = [
        decisions.Quantity(block.name, block.labels, mean)
        for block, mean in source.first_stage_means()
        if roles.is_decision(block.name)
    ]
    title = f"First stage, as a mean over its {count:,} outcomes" if count > 1 else "First stage"
    if means:
        say(f"\n{title}")
        say(decisions.tables(means, source.definition.unit_names, brief=True), wrap=False)


def show_policy(policy: "Policy", run: Path, *, as_json: bool) -> None:
    if as_json:
        more = ("interval", "gap", "first_stage", "details", "notes")
        return say_json(_attributes(policy, *_POLICY, *more) | {"run": run})
    say(text.plain(f"Policy by {policy.method}", text.summary_of(policy)[1], policy.notes))
    if not trained(policy).has_plan:
        return None
    _show_first_stage(policy)
    quoted = shlex.quote(str(run))
    resume = (
        "To go on, repeat the command with --resume." if policy.status == "interrupted" else None
    )
    return say(f"\nSaved in {run}. {resume or f'Next: msplan simulate {quoted}'}")


def _simulated(result: "Simulation") -> dict[str, Any]:
    reliability = {name: asdict(estimate) for name, estimate in result.reliability.items()}
    names = ("mean", "interval", "paths", "exact", "risk_adjusted", "notes")
    return _attributes(result, *names) | {"cvar": result.cvar(), "reliability": reliability}


def show_simulation(
    policy: "Policy | None",
    rule: str | None,
    result: "Simulation",
    worth: "Information | None",
    run: Path | None,
    out: Path | None,
    *,
    worth_paths: int,
    as_json: bool,
) -> None:
    """Of a `policy`, or of the `rule` of that name. `worth` is from `worth_paths` sampled paths."""
    from msplan.simulation.result import records_of

    records = records_of(result)
    bound = policy.bound if policy and records.subject.is_as_trained else None
    if as_json:
        sense = "minimize" if records.definition.sign > 0 else "maximize"
        followed = {"method": policy.method if policy else "rule", "sense": sense, "bound": bound}
        extra = {"run": run, "out": out, "information": worth and asdict(worth)}
        return say_json(followed | _simulated(result) | extra)
    title, facts, notes = text.summary_of(result)
    if bound is not None:
        side = "lower" if records.definition.sign > 0 else "upper"
        facts.append((f"{side} bound from training", text.number(bound)))
    under = f"the policy in {run}" if policy else f"the rule {rule}"
    say(text.plain(f"{title}, under {under}", facts, notes))
    if worth is not None:
        title, facts, notes = text.summary_of(worth)
        source = "all paths" if result.exact else f"{worth_paths:,} sampled paths"
        say("\n" + text.plain(f"{title}, on {source}", facts, notes))
    if out is not None:
        return say(f"\nWrote costs.csv, summary.csv and table.csv in {out}.")
    report = f", or see: msplan report {shlex.quote(str(run))}" if policy else "."
    return say(f"\nAdd --out FOLDER for the tables{report}")


def show_comparison(comparison: "Comparison", report: Path | None, *, as_json: bool) -> None:
    from msplan.simulation.compare import text_tables

    if as_json:
        of_rule = dict.fromkeys((*_POLICY, "details")) | {"method": "rule"}
        policies = {
            name: (of_rule if callable(policy) else _attributes(policy, *_POLICY, "details"))
            | _simulated(comparison.simulations[name])
            for name, policy in comparison.policies.items()
        }
        rest = _attributes(comparison, "differences", "levels", "verdict", "notes")
        return say_json({"policies": policies, **rest, "report": report})
    for title, header, rows in text_tables(comparison):
        say(title)
        say_table(header, rows)
        say()
    wrote = [f"Wrote {report}."] if report else []
    return say("\n".join([comparison.verdict, *comparison.notes, *wrote]))
