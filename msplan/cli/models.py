"""The commands about models: `cases`, `init`, `check` and `convert`."""

import shlex
import warnings
from dataclasses import replace
from pathlib import Path

import click

from msplan.cli import options, output
from msplan.cli.opening import open_runs
from msplan.errors import InputError


@click.command()
@output.as_json
def cases(as_json: bool) -> None:
    """List the bundled cases and their settings."""
    from msplan.formats.cases import bundled_cases

    described = {name: case.describe() for name, case in bundled_cases().items()}
    if as_json:
        listed = [{"name": n, "description": d, "settings": s} for n, (d, s) in described.items()]
        return output.say_json({"cases": listed})
    width = max(map(len, described))
    for name, (description, settings) in described.items():
        output.say(f"  {name:<{width}}  {description}")
        output.say(f"  {'':<{width}}  --set {', '.join(settings)}")
    return output.say(
        "\nTrain one with `msplan train CASE`, or copy it with `msplan init CASE FOLDER`."
    )


@click.command()
@click.argument("case")
@click.argument("folder", type=options.PATH)
@output.as_json
def init(case: str, folder: Path, as_json: bool) -> None:
    """Copy a bundled case and its tables into a folder, to edit."""
    from msplan.formats.cases import case_named

    model, *tables = case_named(case).copy_to(folder)
    if as_json:
        return output.say_json({"model": model, "files": [model, *tables]})
    also = f", and {len(tables)} files in {folder / 'data'}" if tables else ""
    return output.say(f"Wrote {model}{also}.\nNext: msplan train {shlex.quote(str(model))}")


@click.command()
@click.argument("model")
@options.settings
@options.risk
@output.as_json
def check(model: str, settings: dict[str, str], risk: str | None, as_json: bool) -> None:
    """Look for trouble in a model without training it."""
    from msplan.cli import views
    from msplan.formats.model_source import build_model
    from msplan.policy.check import check as check_model

    with warnings.catch_warnings(record=True) as caught:
        found = check_model(build_model(model, settings, risk))
    raised = [str(one.message) for one in caught]
    views.show_check(
        replace(found, warnings=[*dict.fromkeys(raised + found.warnings)]), as_json=as_json
    )


@click.command()
@click.argument("model", metavar="MODEL|RUN")
@click.argument("out", type=options.PATH)
@options.settings
@options.seed
@options.overwrite
@output.as_json
def convert(
    model: str, out: Path, settings: dict[str, str], seed: int, overwrite: bool, as_json: bool
) -> None:
    """Write a model as StochOptFormat, or its extensive form as MPS; or a run's cuts.

    For a MODEL, OUT ends in .sof.json or .mps, and may end in .gz as well. For a RUN it ends in
    .csv or .xlsx for a table, or in .json for SDDP.jl's cuts file.
    """
    from msplan.formats.cuts import is_for_cuts, write_cuts
    from msplan.formats.model_source import build_model
    from msplan.formats.models import write_model
    from msplan.runs.names import is_run

    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another name, or add --overwrite.")
    if is_run(model) or is_for_cuts(out):
        if settings or seed:
            raise click.UsageError("--set and --seed go with a MODEL. Cuts come from a RUN.")
        write_cuts(open_runs([Path(model)])[Path(model)], out)
    else:
        write_model(build_model(model, settings), out, seed=seed)
    return output.say_json({"out": out}) if as_json else output.say(f"Wrote {out}.")
