"""What the files on a command line hold, and the paths or outcomes that they give."""

import ast
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msplan.errors import InputError
from msplan.scenarios import distributions, storage
from msplan.scenarios.autoregression import PAR
from msplan.scenarios.graph import Graph
from msplan.scenarios.history import History, read_history
from msplan.scenarios.outcomes import Outcomes, listed
from msplan.scenarios.paths import PATH_COLUMNS, STAGE_COLUMNS
from msplan.scenarios.values import default_names
from msplan.tables.table import CellTable, read_table

Source: TypeAlias = PAR | Graph | History | pd.DataFrame
_SPELLING = ("sheet", "decimal", "encoding")
_CALENDAR = ("seasons", "resample", "timezone")
_ROW_LABELS = (*PATH_COLUMNS, "outcome", "id", "week", "day", "period", "column 1")


def open_source(files: Sequence[Path], **reading: Any) -> Source:
    """A saved model or graph, a table of paths, or history. `reading` is for `read_history`."""
    if len(files) == 1 and files[0].suffix.lower() == ".json":
        readers: dict[str, Any] = {"PAR model": PAR.from_dict, "graph": Graph.from_dict}
        if any(value is not None for value in reading.values()):
            raise InputError(
                f"{files[0]} is no table, so the options for reading one do not apply."
            )
        return storage.load(files[0], readers)
    if len(files) == 1:
        table = CellTable.read(files[0], **_spelling(reading))
        path, stage = table.find(*PATH_COLUMNS), table.find(*STAGE_COLUMNS)
        if path is not None and stage is not None:
            values = _values(files[0], table, [path, stage], reading)
            return values.assign(path=table.texts(path), t=table.whole_numbers(stage))
    return read_history(files, **reading)


def paths_from(
    source: Source, stages: int | None, count: int, start: int, seed: int, cycles: int = 1
) -> pd.DataFrame:
    """Recorded paths as they are, or `count` simulated ones.

    Without `stages`, paths from history or a PAR model are `cycles` years long.
    """
    if isinstance(source, PAR):
        return source.simulate(count, stages or cycles * source.period, start=start, seed=seed)
    if isinstance(source, History):
        return source.paths(stages or cycles * source.period, start)
    if isinstance(source, Graph):
        depth = max(node.t for node in source.nodes) + 1
        return source.simulate(
            count, stages or depth * (cycles if source.is_cyclic else 1), seed=seed
        )
    times = np.unique(source.t)
    if stages is not None and stages > len(times):
        raise InputError(f"The paths have {len(times)} stages, not {stages}.")
    return source[source.t.isin(times[:stages])]


def outcomes_from(files: Sequence[Path], season: int | None, **reading: Any) -> Outcomes:
    """One season of history, or a table with an outcome a row and perhaps its `probability`."""
    if season is not None:
        return listed("history", read_history(files, **reading).outcomes(season))
    if len(files) != 1:
        raise InputError("Give one table of outcomes, or history and the season to take from it.")
    table = CellTable.read(files[0], **_spelling(reading))
    if (time := table.find("month", "date", *STAGE_COLUMNS)) is not None and not reading["series"]:
        raise InputError(
            f"{files[0]} has the column {table.names[time]!r}, so its rows are not outcomes of one "
            "stage. Name a season of history (--season), or the columns to use (--series)."
        )
    weight = table.find("probability")
    skipped = [weight, *map(table.find, _ROW_LABELS)]
    skipped += [column for column in range(len(table.names)) if not table.holds_numbers(column)]
    values = _values(files[0], table, skipped, reading)
    return listed(files[0].name, values, None if weight is None else table.numbers(weight))


def outcome_table(outcomes: Outcomes, names: Sequence[str] | None = None) -> pd.DataFrame:
    values = outcomes.values.reshape(len(outcomes), -1)
    labels = names or (outcomes.labels[0] if len(outcomes.labels) == 1 else None)
    if labels and len(set(labels)) != values.shape[1]:
        raise InputError(f"An outcome has {values.shape[1]} values, and each needs its own name.")
    table = pd.DataFrame(values, columns=list(labels or default_names(values.shape[1])))
    return table.assign(probability=outcomes.probabilities)


def named_distribution(spelt: str) -> Any:
    """The scipy distribution in text such as `gamma(2, scale=30)`. Nothing in it is run."""
    try:
        call: Any = ast.parse(spelt.strip(), mode="eval").body
        family = call.func.id
        args = [ast.literal_eval(arg) for arg in call.args]
        keywords = {word.arg: ast.literal_eval(word.value) for word in call.keywords}
    except (SyntaxError, ValueError, TypeError, AttributeError, RecursionError, MemoryError):
        raise InputError(
            f"{spelt!r} is not a distribution. Write it as in scipy.stats: 'gamma(2, scale=30)'."
        ) from None
    return distributions.make(family, args, keywords)


def _spelling(reading: dict[str, Any]) -> dict[str, Any]:
    return {option: reading.get(option) for option in _SPELLING}


def _values(
    file: Path, table: CellTable, skipped: Sequence[int | None], reading: dict[str, Any]
) -> pd.DataFrame:
    """The chosen series, or else all columns but the skipped, under any new names."""
    if given := [option for option in _CALENDAR if reading.get(option)]:
        raise InputError(f"{file} is not read as history here, so --{given[0]} does not apply.")
    if reading.get("series"):
        series = reading["series"]
        values = read_table(file, numbers=series, **_spelling(reading))[series]
    else:
        kept = [column for column in range(len(table.names)) if column not in skipped]
        values = pd.DataFrame({table.names[c]: table.numbers(c) for c in table.filled(kept)})
    if values.empty:
        raise InputError(f"{file} has no column of values.")
    names = reading.get("names") or list(values)
    if not len(names) == len(set(names)) == values.shape[1]:
        raise InputError(f"The series are {list(values)}, and each needs a name of its own.")
    return values.set_axis(names, axis=1)
