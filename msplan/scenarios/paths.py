"""Sample paths: as an array for the builders, and as the table that users see."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msplan.arrays import Floats
from msplan.errors import mistake
from msplan.scenarios.nodes import Arcs, Node
from msplan.scenarios.values import default_names, finite_array, generator
from msplan.tables.layout import find_column
from msplan.tables.table import read_table
from msplan.validation import check_number_count, whole_number

PATH_COLUMNS = ("path", "scenario", "year")
STAGE_COLUMNS = ("t", "stage")
WEIGHT_COLUMNS = ("probability",)


@dataclass(frozen=True, eq=False)
class PathArray:
    """`values[path, t, series]`. `scalar` paths came as one bare number a stage."""

    values: Floats
    series: tuple[str, ...] | None = None
    scalar: bool = False

    @classmethod
    def of(cls, paths: Any) -> "PathArray":
        """From an array, or a table (or its file) that is long or has a column a stage."""
        if isinstance(paths, PathArray):
            return paths
        if isinstance(paths, str | Path):
            paths = read_table(paths)
        if isinstance(paths, pd.DataFrame):
            path, stage = (_column(paths, names) for names in (PATH_COLUMNS, STAGE_COLUMNS))
            if (weights := _column(paths, WEIGHT_COLUMNS)) is not None:
                raise mistake(
                    f"paths count equally, so the column {weights!r} would be taken for a series. "
                    "Drop it, and repeat the likelier paths."
                )
            if stage is None and _column(paths, ("month",)) is not None:
                raise mistake(
                    "this table has a column month and none t, so it looks like history. Cut it "
                    "into paths first: read_history(table).paths(stages)."
                )
            if path is not None and stage is not None:
                return _from_long(paths, path, stage)
            paths = paths if path is None else paths.drop(columns=path)
        elif callable(getattr(paths, "simulate", None)):
            raise mistake(f"{paths!r} is not paths. Draw some with its .simulate(paths, stages).")
        elif callable(getattr(paths, "paths", None)):
            raise mistake(f"{paths!r} is not paths. Cut it into some with its .paths(stages).")
        values = finite_array(paths, "the array of paths")
        if values.ndim not in (2, 3) or not values.size:
            raise mistake(
                "paths must be an array [path, stage] or [path, stage, series], or a table "
                f"with the columns path and t, not shape {values.shape}."
            )
        return cls(np.atleast_3d(values), scalar=values.ndim == 2)

    def node_data(self, value: Floats) -> Any:
        """One stage's values in the form that `stage.data` has."""
        if self.series is not None:
            return pd.Series(value, index=self._index)
        return float(value[0]) if self.scalar else value

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.series)

    def to_table(self, labels: Any = None) -> pd.DataFrame:
        count, stages, width = self.values.shape
        names = self.series or default_names(width)
        if taken := {"path", "t"} & set(names):
            raise mistake(f"a series may not be named {taken.pop()!r}. Rename it.")
        table = pd.DataFrame(self.values.reshape(-1, width), columns=list(names))
        table.insert(0, "t", np.tile(np.arange(stages), count))
        table.insert(0, "path", np.repeat(np.arange(count) if labels is None else labels, stages))
        return table


def _column(table: pd.DataFrame, names: tuple[str, ...]) -> Any:
    titles = [str(title) for title in table.columns]
    found = [place for name in names for place in find_column(titles, name)]
    return table.columns[found[0]] if found else None


def _from_long(table: pd.DataFrame, path: Any, stage: Any) -> PathArray:
    series = [column for column in table.columns if column not in (path, stage)]
    if not series or table.empty or table[path].isna().any():
        raise mistake("the table of paths needs a path, a stage and a value in every row.")
    values = finite_array(table[series], "the table of paths")
    which, labels = pd.factorize(table[path])
    times, when = np.unique(finite_array(table[stage], f"column {stage!r}"), return_inverse=True)
    lengths = np.bincount(which)
    if (lengths == len(times)).all():
        lengths = np.bincount(np.unique(which * len(times) + when) // len(times))
    if (lengths != len(times)).any():
        odd = labels[int((lengths != len(times)).argmax())]
        raise mistake(f"path {odd} needs exactly one row for each of the {len(times)} stages.")
    ordered = np.empty((len(labels), len(times), len(series)))
    ordered[which, when] = values
    return PathArray(ordered, tuple(map(str, series)))


def random_walks(
    nodes: Sequence[Node],
    root: Arcs,
    data: list[Floats],
    series: Any,
    count: int,
    stages: int | None,
    seed: Any,
) -> pd.DataFrame:
    """The data along `count` random walks from the root, as a table of paths."""
    count = whole_number(count, "the number of paths")
    depth = max(node.t for node in nodes) + 1
    stages = whole_number(depth if stages is None else stages, "the number of stages")
    if len({len(numbers) for numbers in data}) > 1:
        raise mistake("to make paths, every node's data needs equally many numbers.")
    check_number_count(count * stages * len(data[0]), "the paths")
    rng = generator(seed)
    visited = np.full((count, stages + 1), -1)
    for t in range(stages):
        order = visited[:, t].argsort(kind="stable")
        places, firsts = np.unique(visited[order, t], return_index=True)
        for place, walkers in zip(places, np.split(order, firsts[1:]), strict=True):
            arcs = nodes[place].children if t else root
            if not arcs:
                raise mistake(f"the graph has paths of only {t} stages, not {stages}.")
            children, probabilities = zip(*arcs, strict=True)
            visited[walkers, t + 1] = rng.choice(children, len(walkers), p=probabilities)
    return PathArray(np.array(data)[visited[:, 1:]], series).to_table()
