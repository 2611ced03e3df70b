"""Options that several commands share."""

import string
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from msplan.solvers.names import SOLVERS

PATH = click.Path(path_type=Path)
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600}


def together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def pairs(texts: Iterable[str]) -> dict[str, str]:
    found = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not (equals and name.strip()):
            raise click.BadParameter(f"write {text!r} as NAME=VALUE.")
        found[name.strip()] = value
    return found


def named_values(flag: str, name: str, help: str) -> Callable[[Any], Any]:
    return click.option(
        flag,
        name,
        multiple=True,
        metavar="NAME=VALUE",
        callback=lambda _, __, x: pairs(x),
        help=help,
    )


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.removesuffix(",").split(",")]
    except ValueError:
        raise click.BadParameter(f"write numbers such as 30 or 30,12.5, not {text!r}.") from None


def share(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise click.BadParameter(f"write a share such as 0.01 or 1%, not {text!r}.") from None


def duration(text: str) -> float:
    number = text.rstrip(string.ascii_letters)
    try:
        return float(number) * _SECONDS[text[len(number) :].lower()]
    except (KeyError, ValueError):
        raise click.BadParameter(f"write a time such as 90, 90s, 5m or 2h, not {text!r}.") from None


def paths(default: str = "1000") -> Callable[[Any], Any]:
    return together(
        click.option(
            "--paths", type=int, metavar="N", help=f"Sample this many paths. [default: {default}]"
        ),
        click.option("--exact", is_flag=True, help="Follow every path of the tree."),
        click.option("--scenarios", type=PATH, metavar="TABLE", help="Follow this table's paths."),
    )


settings = named_values("--set", "settings", "A setting of the model's build(). Repeatable.")
risk = click.option(
    "--risk",
    metavar="R",
    help="Replace the model's risk measure: expectation, worst-case, cvar:tail=0.1,weight=0.5, "
    "entropic:aversion=0.01, ambiguity:radius=0.2 or wasserstein:radius=5.",
)
seed = click.option(
    "--seed", type=int, default=0, metavar="N", help="Seeds all draws. [default: 0]"
)
limits = together(
    click.option("--iterations", type=int, metavar="N", help="Run this many iterations."),
    click.option(
        "--time-limit", type=duration, metavar="S", help="Stop after: 90 (seconds), 5m, 2h."
    ),
    click.option("--gap", type=share, metavar="G", help="Stop at this gap: 0.01, or 1%."),
    click.option("--solver", type=click.Choice(SOLVERS), default="auto", help="Try this first."),
    click.option("--forward-paths", type=int, default=1, metavar="N", help="Paths an iteration."),
)
executor = together(
    click.option("--workers", type=int, default=1, metavar="N", help="Use this many cores."),
    click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster."),
)
model_again = together(
    click.option("--model", metavar="MODEL", help="The model again, for its own draw functions."),
    settings,
)
other_model = together(
    click.option(
        "--model", metavar="MODEL", help="Decide in this model: a finer one, or the same."
    ),
    settings,
)
rules = click.option(
    "--rule",
    "rules",
    multiple=True,
    metavar="FILE:NAME",
    help="Your own function NAME(t, state, outcome) in FILE, as a baseline.",
)
starting = together(
    click.option("--start", type=int, default=0, metavar="T", help="Begin in this stage."),
    named_values("--state", "state", "The state to begin with. Repeatable."),
    click.option("--regime", metavar="R", help="The node to begin in. [default: by chance]"),
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace what is there.")


def path_choice(paths: int | None, exact: bool, scenarios: Path | None) -> dict[str, Any]:
    if (paths is not None) + exact + (scenarios is not None) > 1:
        raise click.UsageError("Give only one of --paths, --exact and --scenarios.")
    return {"paths": 1000 if paths is None else paths, "exact": exact, "scenarios": scenarios}
