"""A table of scenarios, such as recorded history, read into paths through a model's graph."""

import os
from typing import Any

import numpy as np
import pandas as pd

from msplan.arrays import Floats, Ints
from msplan.core.sample_paths import ENDED, UNLISTED, Paths, by_node
from msplan.errors import InputError, warn
from msplan.lowering.exogenous.beliefs import Likelihood
from msplan.model.definition import Block, ModelDefinition, StageDefinition
from msplan.scenarios.history import History
from msplan.scenarios.nodes import Arcs
from msplan.scenarios.paths import WEIGHT_COLUMNS
from msplan.tables import read_table
from msplan.tables.layout import find_column
from msplan.tables.spelling import key, month_number
from msplan.tolerances import PROBABILITY_SUM

_PATH, _TIME, _REGIME = ("path", "scenario", "year"), ("t", "stage"), ("regime", "node")
# These only label the rows, so nobody expects an effect. The last two are pandas' row numbers.
_LABELS = ("year", "month", "date", "column 1", "Unnamed: 0")


def historical_paths(
    definition: ModelDefinition, scenarios: Any, start: int = 0
) -> tuple[Paths, pd.Index]:
    """The paths and their names. Where history leaves the tree, it takes the nearest node.

    The graph's root leads into stage `start`.
    """
    table = _ScenarioTable(scenarios, start)
    graph, count = definition.graph, len(table.names)
    nodes: list[Ints] = []
    paths = Paths(np.empty((0, count), np.int64), np.empty((0, count), np.int64))
    arriving = [(graph.root, np.arange(count))]
    (first, _), *others = graph.root
    is_known = not (others or graph.is_cyclic or definition.stages[first].randoms)
    if is_known and table.spans(start + 1, graph.nodes[-1].t):
        nodes.append(np.full(count, first))
        paths.values[0, first] = np.empty((count, 0))
        arriving = [(graph.nodes[first].children, np.arange(count))]
    while arriving:
        depth, here = len(nodes), np.full(count, ENDED)
        for arcs, at in arriving:
            at = table.still_going(start + depth, at, may_end=graph.is_cyclic and depth > 0)
            if len(at):
                here[at] = _next_nodes(definition, table, arcs, start + depth, at)
        arriving = []
        for node, at in by_node(here):
            found = _outcomes(definition.stages[node], table, start + depth, at)
            paths.values[depth, node], paths.recorded[depth, node] = found
            if graph.nodes[node].children:
                arriving.append((graph.nodes[node].children, at))
        nodes.append(here)
    paths.nodes, paths.listed = np.array(nodes), np.full((len(nodes), count), UNLISTED)
    paths.probabilities = table.weights()
    _report_unused(definition, table, len(nodes))
    return paths, table.names


class _ScenarioTable:
    """A table with a row for each path and stage. It remembers which columns were asked for."""

    def __init__(self, scenarios: Any, start: int) -> None:
        self.title, self._start = "the scenarios", start
        if isinstance(scenarios, str | os.PathLike):
            self.title, scenarios = str(scenarios), read_table(os.fspath(scenarios))
        if isinstance(scenarios, History):
            raise InputError("Cut the history into paths first: scenarios=history.paths(stages).")
        if not isinstance(scenarios, pd.DataFrame) or scenarios.empty:
            raise InputError("scenarios must be a DataFrame with rows, or the path of a table.")
        named = [name for name in scenarios.index.names if name not in (None, *scenarios.columns)]
        self.frame = scenarios.reset_index(named) if named else scenarios
        self._columns: dict[str, Floats | None] = {}
        self._headers = [str(column) for column in self.frame.columns]
        self._used = {i for name in _LABELS for i in find_column(self._headers, name)}
        path, time = self.find(*_PATH), self.find(*_TIME)
        self.is_bare = path is None and time is None
        codes, names = pd.factorize(path if path is not None else pd.Series(0, self.frame.index))
        if (codes < 0).any():
            raise self.error(f"data row {np.argmin(codes) + 1} names no path")
        self.names, self._codes = pd.Index(names), codes
        if time is None:
            self._check_order(codes)
        times = pd.Series(codes).groupby(codes).cumcount() + start if time is None else time
        depths = pd.to_numeric(times, errors="coerce").to_numpy(float)
        is_stage = (depths >= 0) & (depths < 2**31) & (depths == depths.round())
        if not is_stage.all():
            row = is_stage.argmin()
            raise self.error(
                f"data row {row + 1} has t = {times.iloc[row]}. A stage is a whole number from 0"
            )
        self._rows = pd.Series(np.arange(len(codes)), [depths.astype(np.int64), codes])
        if self._rows.index.has_duplicates:
            depth, code = self._rows.index[self._rows.index.duplicated().argmax()]
            raise self.error(f"path {self.names[code]} has two rows for t = {depth}")

    def _check_order(self, codes: Ints) -> None:
        """With no column t the rows count in order, which a column of months may belie."""
        if (spelt := self.find("month")) is None:
            return
        months = spelt.astype(str).map({x: month_number(x) for x in spelt.astype(str).unique()})
        steps = months.astype(float).groupby(codes).diff().dropna() % 12
        if steps.nunique() > 1 or (steps > 6).any():
            warn(
                f"In {self.title}, the months are out of order, but with no column t each path's "
                "rows are taken in order. Sort them, or add t."
            )
        elif months.groupby(codes).first().nunique() > 1:
            warn(
                f"In {self.title}, the paths start in different months, and each one's first row "
                "is taken for stage 0. Leave out partial years, or use history.paths(stages)."
            )

    def error(self, cause: str) -> InputError:
        return InputError(f"In {self.title}, {cause}.")

    def find(self, *names: str) -> pd.Series | None:
        headers = self._headers
        for name in names:
            found = (
                [headers.index(name)] if headers.count(name) == 1 else find_column(headers, name)
            )
            if len(found) > 1:
                raise self.error(f"more than one column could be {name!r}")
            if found:
                self._used.add(found[0])
                return self.frame.iloc[:, found[0]]
        return None

    def unused_columns(self) -> list[str]:
        return [name for i, name in enumerate(self._headers) if i not in self._used]

    def weights(self) -> Floats | None:
        """Each path's probability, from a column that the model itself has not read."""
        unused = self.unused_columns()
        name = next((name for name in (*WEIGHT_COLUMNS, "weight") if find_column(unused, name)), "")
        if not name:
            return None
        by_path = pd.Series(self.numbers(name)).groupby(self._codes)
        weights = by_path.first().to_numpy()
        if (wrong := (by_path.nunique().to_numpy() != 1) | (weights < 0)).any():
            raise self.error(
                f"path {self.names[wrong.argmax()]} needs one {name} of at least 0. Give it in "
                "one of its rows, or the same in all"
            )
        if not (total := weights.sum()):
            raise self.error(f"every path has a {name} of 0")
        if name in WEIGHT_COLUMNS and abs(total - 1) > PROBABILITY_SUM:
            warn(f"In {self.title}, the probabilities sum to {total:.7g}. They are scaled to 1.")
        return weights / total

    def spans(self, first: int, last: int) -> bool:
        stages = self._rows.index.get_level_values(0)
        return bool(stages.min() == first and stages.max() == last)

    def rows(self, depth: int, paths: Ints) -> Ints:
        wanted = pd.MultiIndex.from_arrays([np.full(len(paths), depth), paths])
        return self._rows.reindex(wanted, fill_value=-1).to_numpy()

    def still_going(self, depth: int, paths: Ints, *, may_end: bool) -> Ints:
        present = self.rows(depth, paths) >= 0
        for path in paths[~present]:
            given = self._rows.xs(path, level=1).index
            if given.min() > depth:
                first = (
                    f"the simulation starts at {depth}" if self._start else "stages count from 0"
                )
                why = f"It starts at t = {given.min()}, but {first}"
            elif given.max() > depth:
                why = "Every path needs a row for each stage"
            elif not may_end:
                why = "It ends before the model does: give a row for every stage"
            else:
                continue
            name = self.names[path]
            if alike := [x for x in self.names if x != name and key(x) == key(name)]:
                why = f"If {alike[0]!r} is the same path, spell the two alike"
            raise self.error(f"path {name} has no row for t = {depth}. {why}")
        return paths[present]

    def numbers(self, name: str) -> Floats | None:
        if name not in self._columns:
            column = self.find(name)
            if column is not None:
                numbers = pd.to_numeric(column, errors="coerce").to_numpy(float)
                if (wrong := column.notna().to_numpy() & ~np.isfinite(numbers)).any():
                    row = wrong.argmax()
                    cell = column.iloc[row]
                    raise self.error(f"data row {row + 1} has {name} = {cell!r}, not a number")
            self._columns[name] = None if column is None else numbers
        return self._columns[name]

    def require(self, values: Floats, names: list[str], depth: int, paths: Ints) -> Floats:
        if np.isnan(values).any():
            path, element = np.argwhere(np.isnan(values))[0]
            raise self.error(
                f"path {self.names[paths[path]]} has no {names[element]} at t = {depth}"
            )
        return values


def _report_unused(definition: ModelDefinition, table: _ScenarioTable, stages: int) -> None:
    if table.is_bare and len(table.frame) > stages:
        warn(
            f"In {table.title}, there is no column path or t, so the first {stages} of the "
            f"{len(table.frame):,} rows are one path and the rest are not used. To cut history "
            "into paths, use `msplan scenarios paths` or history.paths(stages)."
        )
    if not (unused := table.unused_columns()):
        return
    message = (
        f"In {table.title}, these columns have no effect: {', '.join(unused):.200}. "
        "The table gives only the values of randoms and the choice of nodes."
    )
    states = {name for stage in definition.stages for name in stage.outgoing}
    stems = [name.partition("[")[0] for name in unused]
    if given := sorted(name for name in states if find_column(stems, name)):
        message += f" The state {given[0]!r} follows from its initial value and the decisions."
    warn(message)


def _next_nodes(
    definition: ModelDefinition, table: _ScenarioTable, arcs: Arcs, depth: int, paths: Ints
) -> Ints:
    graph, children = definition.graph, [child for child, _ in arcs]
    if len(children) == 1:
        return np.full(len(paths), children[0])
    rows = table.rows(depth, paths)
    if (given := table.find(*_REGIME)) is not None:
        known: dict[Any, int] = {graph.nodes[child].regime: child for child in children}
        known |= {graph.nodes[child].name: child for child in children if graph.nodes[child].name}
        for path, regime in zip(paths, given.iloc[rows], strict=True):
            if regime not in known:
                raise table.error(
                    f"path {table.names[path]} cannot reach {regime!r} at t = {depth}"
                )
        return np.array([known[regime] for regime in given.iloc[rows]])
    if graph.hidden:
        return _likeliest_regimes(definition, table, children, depth, paths)
    series = graph.series
    if series is not None and all(table.numbers(name) is not None for name in series):
        values = np.column_stack([table.numbers(name)[rows] for name in series])  # type: ignore[index]
        return graph.nearest(children, table.require(values, list(series), depth, paths))
    return _by_nearest_outcome(definition, table, children, depth, paths)


def _likeliest_regimes(
    definition: ModelDefinition, table: _ScenarioTable, children: list[int], depth: int, paths: Ints
) -> Ints:
    """By this stage's randoms alone. It only labels the path: hidden regimes decide alike."""
    stages = [definition.stages[child] for child in children]
    values = _outcomes(stages[0], table, depth, paths)[0]
    return np.array(children)[Likelihood(stages)(values).argmax(axis=1)]


def _by_nearest_outcome(
    definition: ModelDefinition, table: _ScenarioTable, children: list[int], depth: int, paths: Ints
) -> Ints:
    """For nodes whose data has no names: each is placed at the mean of its randoms."""
    stages = [definition.stages[child] for child in children]
    layouts = {tuple((block.name, block.shape) for block in stage.randoms) for stage in stages}
    if len(layouts) == 1 and all(len(stage.outcomes) == 1 and stage.randoms for stage in stages):
        centres = np.array([stage.outcomes[0] for stage in stages])
        values, scale = _outcomes(stages[0], table, depth, paths)[0], centres.std(axis=0)
        if scale.any() and any(
            _read(table, b, True, depth, paths) is not None for b in stages[0].randoms
        ):
            gaps = (values[:, None] - centres) / np.where(scale > 0, scale, np.inf)
            return np.array(children)[(gaps**2).sum(axis=2).argmin(axis=1)]
    series = definition.graph.series
    alternative = f", or the columns {', '.join(series)}" if series else ""
    raise table.error(
        f"nothing says which node follows at t = {depth}. Add a column regime{alternative}"
    )


def _outcomes(
    stage: StageDefinition, table: _ScenarioTable, depth: int, paths: Ints
) -> tuple[Floats, dict[str, Floats]]:
    behind = {block.through: block for block in stage.observations}
    visible = [behind.get(block.name, block) for block in stage.randoms]
    parts: list[Floats] = [np.empty((len(paths), 0))]
    recorded = {}
    for random, block in zip(stage.randoms, visible, strict=True):
        others = {label for other in visible if other is not block for label in other.labels}
        values = _read(table, block, others.isdisjoint(block.labels), depth, paths)
        if values is not None and block is not random:
            recorded[block.name] = table.require(values, block.element_names(), depth, paths)
            values = np.tile(random.values[0], (len(paths), 1))
        elif block is not random:
            values = _read(table, random, False, depth, paths)
        if len(random.values) == 1:
            values = np.full((len(paths), random.size), np.nan) if values is None else values
            values = np.where(np.isnan(values), random.values, values)
        if values is None:
            wanted = ", ".join(block.element_names()[:4]) + (", ..." if block.size > 4 else "")
            raise table.error(f"there is no column for the random {block.name!r}. Add: {wanted}")
        parts.append(table.require(values, random.element_names(), depth, paths))
    return np.hstack(parts), recorded


def _read(
    table: _ScenarioTable, block: Block, bare: bool, depth: int, paths: Ints
) -> Floats | None:
    """From columns such as `inflow[SE]`, or with `bare` from `SE`."""
    for names in [block.element_names(), *([block.labels] if bare and block.shape else [])]:
        columns = [table.numbers(name) for name in names]
        missing = [name for name, column in zip(names, columns, strict=True) if column is None]
        if not missing:
            return np.column_stack(columns)[table.rows(depth, paths)]  # type: ignore[arg-type]
        if len(missing) < len(names):
            raise table.error(f"{block.name!r} has only some of its columns. Add: {missing[0]}")
    return None
