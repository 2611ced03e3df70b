"""Opening the runs that a command line names."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from msplan.cli.options import numbers
from msplan.errors import InputError

if TYPE_CHECKING:
    from msplan.policy.policy import Policy


def open_runs(
    runs: Sequence[Path], model: str | None = None, settings: dict[str, str] | None = None
) -> dict[Path, "Policy"]:
    """By folder. With none named, the latest. `model` is for its own draw functions."""
    if settings and model is None:
        raise click.UsageError("--set goes with --model.")
    if len({run.resolve() for run in runs}) < len(runs):
        raise click.UsageError("Give each RUN once.")
    from msplan.formats.model_source import build_model
    from msplan.policy.policy import load
    from msplan.runs import names

    runs = runs or [names.latest_run()]
    built = None if model is None else build_model(model, settings or {})
    policies = {}
    for run in runs:
        try:
            policies[run] = load(run, built)
        except InputError as error:
            if names.is_run(run):
                raise
            raise InputError(f"{error}{names.similar_run(run)}") from None
    return policies


def with_rules(
    policies: dict[str, Any], rules: Sequence[str], model: str | None = None
) -> dict[str, Any]:
    """The policies, and each `FILE:NAME` under its name. A bare name is in the file of `model`."""
    from msplan.formats.model_source import read_rule

    found = dict(policies)
    for rule in rules:
        source, _, name = rule.rpartition(":")
        if not (name.isidentifier() and (source or model)):
            raise click.UsageError(f"Write --rule as FILE:NAME, such as dam.py:steady, not {rule}.")
        found[rule if name in found else name] = read_rule(source or model or "", name)
    return found


def start_of(start: int, state: dict[str, str], regime: str | None) -> dict[str, Any]:
    """`--start`, `--state` and `--regime` as arguments of `simulate`."""
    values = {name: numbers(text) for name, text in state.items()}
    return {
        "start": start,
        "state": {name: x if len(x) > 1 else x[0] for name, x in values.items()} or None,
        "regime": int(regime) if regime and regime.isdecimal() else regime,
    }


def by_name(policies: dict[Path, "Policy"]) -> dict[str, "Policy"]:
    """Under their folders' last names, if those differ."""
    short = {run.resolve().name: policy for run, policy in policies.items()}
    if len(short) == len(policies):
        return short
    return {str(run): policy for run, policy in policies.items()}
