"""Opening the runs that a command line names."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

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


def by_name(policies: dict[Path, "Policy"]) -> dict[str, "Policy"]:
    """Under their folders' last names, if those differ."""
    short = {run.resolve().name: policy for run, policy in policies.items()}
    if len(short) == len(policies):
        return short
    return {str(run): policy for run, policy in policies.items()}
