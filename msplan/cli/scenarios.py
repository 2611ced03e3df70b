"""`msplan scenarios ...`: from tables of history to models, paths, graphs and outcomes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from msplan.cli import output
from msplan.cli.options import PATH, together
from msplan.errors import InputError, ModelError

COUNT = click.IntRange(min=1)


def _words(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    return None if text is None else [word.strip() for word in text.split(",")]


def _counts(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    counts = [COUNT(word, option, context) for word in text.split(",")]
    return counts if len(counts) > 1 else counts[0]


def _new_file(context: click.Context, option: click.Parameter, path: Path) -> Path:
    if path.exists() and not context.params["overwrite"]:
        raise InputError(f"{path} exists. Choose another --out, or add --overwrite.")
    return path


def writes(what: str) -> Callable[[Any], Any]:
    return together(
        click.option("--out", type=PATH, required=True, callback=_new_file, help=what),
        click.option("--overwrite", is_flag=True, is_eager=True, help="Replace that file."),
    )


files = click.argument("files", nargs=-1, required=True, type=PATH)
seeded = click.option("--seed", type=click.IntRange(min=0), default=0, help="Seeds the draws.")
in_season = click.option("--season", type=COUNT, help="This season; 1 is January, or Monday.")
reads = together(
    click.option("--series", callback=_words, metavar="A,B", help="Use only these series."),
    click.option("--names", callback=_words, metavar="A,B", help="Rename the series, in order."),
    click.option("--period", type=COUNT, help="The number of seasons in a cycle; 1 for none."),
    click.option("--seasons", metavar="STEP-of-CYCLE", help="As hour-of-week or month-of-year."),
    click.option("--resample", type=click.Choice(["sum", "mean"]), help="How to join steps."),
    click.option("--timezone", metavar="ZONE", help="The seasons' clock, as Europe/Oslo."),
    click.option("--sheet", help="The sheet of a workbook."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if unclear."),
    click.option("--encoding", help="The text encoding, if unclear."),
    output.as_json,
)
along_paths = together(
    click.option("--stages", type=COUNT, help="The paths' length.  [default: one cycle, or all]"),
    click.option(
        "--start", type=COUNT, default=1, help="The first season; 1 is January, or Monday."
    ),
    click.option("--paths", "count", type=COUNT, default=5000, help="Paths to draw from a model."),
    seeded,
)


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except ModelError as error:
            # It starts with the line of a model file, and these commands have none.
            message = str(error).partition(": ")[2]
            raise InputError(message[:1].upper() + message[1:]) from None


@click.group(cls=_Commands, context_settings={"show_default": True})
def scenarios() -> None:
    """Build uncertainty from history.

    Tables are CSV, TSV or xlsx, long or wide. The usual way through:

    \b
      msplan scenarios history inflows.csv
      msplan scenarios fit inflows.csv --nonnegative --out par.json
      msplan scenarios check par.json inflows.csv
      msplan scenarios lattice par.json --stages 24 --nodes 30 --out lattice.json
      msplan scenarios paths inflows.csv --stages 24 --out years.csv
      msplan scenarios lattice load.csv --seasons hour-of-week --nodes 5 --out week.json
    """


@scenarios.command()
@files
@reads
def history(files: tuple[Path, ...], as_json: bool, **reading: Any) -> None:
    """Show how FILES are read: series, years, gaps and seasonal means."""
    from msplan.cli.scenario_summaries import of_history
    from msplan.scenarios import read_history

    of_history(read_history(files, **reading)).show(as_json)


@scenarios.command()
@files
@click.option("--order", type=COUNT, help="Lags in every season.  [default: chosen by BIC]")
@click.option("--max-order", type=COUNT, default=3, help="The most lags to choose.")
@click.option("--nonnegative", is_flag=True, help="Keep values from going negative.")
@writes("The model's JSON file.")
@reads
def fit(
    files: tuple[Path, ...],
    order: int | None,
    max_order: int,
    nonnegative: bool,
    out: Path,
    overwrite: bool,
    as_json: bool,
    **reading: Any,
) -> None:
    """Fit a periodic autoregression to the history in FILES."""
    from msplan.cli.scenario_summaries import of_par
    from msplan.scenarios import fit_par, read_history

    model = fit_par(
        read_history(files, **reading), order, max_order=max_order, nonnegative=nonnegative
    )
    model.save(out)
    of_par(model).show(as_json, out)


@scenarios.command()
@click.argument("model", type=PATH)
@files
@along_paths
@reads
def check(model: Path, files: tuple[Path, ...], as_json: bool, **options: Any) -> None:
    """Compare MODEL's means, deviations and lag-one correlations with the history in FILES.

    MODEL is a saved autoregression, tree or lattice, or a table of paths.
    """
    from msplan.cli.scenario_summaries import of_moments
    from msplan.scenarios import compare_moments, read_history
    from msplan.scenarios.sources import open_source, paths_from

    walk = _walk(options)
    simulated = paths_from(open_source([model]), **walk, cycles=2)
    recorded = read_history(files, **options)
    moments = compare_moments(recorded, simulated, start=walk["start"], seed=walk["seed"])
    of_moments(moments).show(as_json)


@scenarios.command()
@files
@along_paths
@writes("A CSV file with the columns path, t, and one a series.")
@reads
def paths(
    files: tuple[Path, ...], out: Path, overwrite: bool, as_json: bool, **options: Any
) -> None:
    """Write paths for `msplan simulate --scenarios`.

    FILES is history, which gives a path a year (or week, or day), or a saved model or graph,
    which is simulated.
    """
    from msplan.cli.scenario_summaries import of_paths

    table = _paths(files, options)
    _write_csv(table, out)
    of_paths(table).show(as_json, out)


@scenarios.command()
@files
@click.option("--nodes", required=True, callback=_counts, help="Nodes a stage: 30, or 1,10,30.")
@click.option("--repeat", type=COUNT, help="Repeat this many last stages for ever.")
@click.option("--plain", is_flag=True, help="Do not match deviations and lag-one correlations.")
@along_paths
@writes("The graph's JSON file.")
@reads
def lattice(
    files: tuple[Path, ...],
    nodes: Any,
    repeat: int | None,
    plain: bool,
    out: Path,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Build a Markov lattice from FILES: a saved model, a table of paths, or history."""
    from msplan.cli.scenario_summaries import of_graph
    from msplan.scenarios import lattice

    if isinstance(nodes, list) and not repeat:
        options["stages"] = options["stages"] or len(nodes)
    seed, table = options["seed"], _paths(files, options, cycles=3 if repeat else 1)
    graph = lattice(table, nodes, period=repeat, match_moments=not plain, seed=seed)
    graph.save(out)
    of_graph(graph).show(as_json, out)


@scenarios.command()
@files
@click.option("--branching", callback=_counts, help="Children of a node, by stage: 1,5,3,2.")
@click.option("--leaves", type=COUNT, help="Or the number of leaves, and msplan branches.")
@along_paths
@writes("The graph's JSON file.")
@reads
def tree(
    files: tuple[Path, ...],
    branching: Any,
    leaves: int | None,
    out: Path,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Build a scenario tree from FILES: a saved model, a table of paths, or history."""
    from msplan.cli.scenario_summaries import of_graph
    from msplan.scenarios import tree

    if isinstance(branching, list):
        options["stages"] = options["stages"] or len(branching)
    seed, table = options["seed"], _paths(files, options)
    graph = tree(table, branching, leaves=leaves, seed=seed)
    graph.save(out)
    of_graph(graph).show(as_json, out)


@scenarios.command()
@click.argument("files", nargs=-1, type=PATH)
@click.option("--distribution", help="As in scipy.stats, in place of FILES: 'gamma(2, scale=30)'.")
@in_season
@click.option("--count", type=COUNT, required=True, help="How many outcomes to draw.")
@click.option(
    "--method",
    type=click.Choice(["monte-carlo", "latin-hypercube", "sobol"]),
    default="monte-carlo",
)
@seeded
@writes("A CSV file with an outcome a row.")
@reads
def sample(
    files: tuple[Path, ...],
    distribution: str | None,
    season: int | None,
    count: int,
    method: Any,
    seed: int,
    out: Path,
    overwrite: bool,
    as_json: bool,
    **reading: Any,
) -> None:
    """Draw outcomes from a distribution, a season of history, or a table of outcomes."""
    from msplan.scenarios import sample
    from msplan.scenarios.sources import named_distribution, outcomes_from

    if bool(files) == bool(distribution):
        raise click.UsageError("Give either FILES or --distribution.")
    if distribution:
        source = named_distribution(distribution)
    else:
        source = outcomes_from(files, season and season - 1, **reading)
    drawn = sample(source, count, method=method, seed=seed)
    _write_outcomes(drawn, reading["names"], out, as_json)


@scenarios.command()
@files
@in_season
@click.option("--count", type=COUNT, required=True, help="How many outcomes to keep.")
@click.option("--method", type=click.Choice(["forward", "kmeans"]), default="forward")
@click.option("--standardize", is_flag=True, help="Measure each series in standard deviations.")
@seeded
@writes("A CSV file with an outcome a row.")
@reads
def reduce(
    files: tuple[Path, ...],
    season: int | None,
    count: int,
    method: Any,
    standardize: bool,
    seed: int,
    out: Path,
    overwrite: bool,
    as_json: bool,
    **reading: Any,
) -> None:
    """Reduce a table of outcomes, or a season of history, and report the distance lost."""
    from msplan.scenarios import reduce
    from msplan.scenarios.sources import outcomes_from

    given = outcomes_from(files, season and season - 1, **reading)
    kept = reduce(given, count, method=method, standardize=standardize, seed=seed)
    _write_outcomes(kept, None, out, as_json)


def _walk(options: dict[str, Any]) -> dict[str, Any]:
    """Take out the options of `along_paths`. Seasons count from 1 here, and from 0 in Python."""
    walk = {name: options.pop(name) for name in ("stages", "count", "start", "seed")}
    return walk | {"start": walk["start"] - 1}


def _paths(files: tuple[Path, ...], options: dict[str, Any], cycles: int = 1) -> Any:
    from msplan.scenarios.sources import open_source, paths_from

    walk = _walk(options)
    return paths_from(open_source(files, **options), **walk, cycles=cycles)


def _write_outcomes(outcomes: Any, names: list[str] | None, out: Path, as_json: bool) -> None:
    from msplan.cli.scenario_summaries import of_outcomes
    from msplan.scenarios.sources import outcome_table

    table = outcome_table(outcomes, names)
    _write_csv(table, out)
    of_outcomes(table, outcomes.distance).show(as_json, out)


def _write_csv(table: Any, out: Path) -> None:
    from msplan.simulation.export import write_csv

    if out.suffix.lower() in (".xlsx", ".xls", ".tsv", ".json"):
        raise InputError(f"{out} would hold CSV, so give it the suffix .csv.")
    out.parent.mkdir(parents=True, exist_ok=True)
    write_csv([table], out)
