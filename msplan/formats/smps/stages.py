"""A period of the core file as a stage. Columns that later periods use become states."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.errors import InputError
from msplan.formats.building import constrain, products, scattered
from msplan.formats.smps.places import Place, Places
from msplan.model.expression import Expression
from msplan.model.functions import concatenate, maximum, minimum
from msplan.model.stage import Stage
from msplan.validation import check_node_count


def _vector(values: dict[int, float], size: int, default: float) -> Floats:
    vector = np.full(size, default)
    vector[list(values)] = list(values.values())
    return vector


def _groups(keys: Ints) -> dict[int, Ints]:
    """The positions of each key."""
    order = np.argsort(keys, kind="stable")
    found, firsts = np.unique(keys[order], return_index=True)
    parts = zip(found.tolist(), np.split(order, firsts[1:]), strict=False)
    return defaultdict(lambda: order[:0], parts)


@dataclass(frozen=True)
class _Group:
    """Columns that are decided in one period and last used in one period."""

    name: str
    first: int
    last: int
    columns: Ints


class Staircase:
    """The core file's arrays, with every random number taken out."""

    def __init__(self, places: Places, random: list[Place]) -> None:
        self.core = core = places.core
        self.periods = periods = places.periods
        height, width = len(core.rows), len(core.columns)
        self.senses = np.array(core.senses, "U1")
        self.row_names = np.array(core.rows.names, object)
        self.column_names = np.array(core.columns.names, object)
        self.rhs, self.ranges = _vector(core.rhs, height, 0.0), _vector(core.ranges, height, np.nan)
        self.lower, self.upper = _vector(core.lower, width, 0.0), _vector(core.upper, width, np.inf)
        self.integer = np.isin(np.arange(width), list(core.integer))
        entries = {place: value for place, value in core.entries.items() if value}
        for place in random:
            if place.kind == "entry":
                entries[place.row, place.column] = 0.0
            elif place.kind in ("rhs", "range"):
                (self.rhs if place.kind == "rhs" else self.ranges)[place.row] = 0.0
            if place.kind in ("LO", "FX"):
                self.lower[place.column] = -np.inf
            if place.kind in ("UP", "FX"):
                self.upper[place.column] = np.inf
        rows, columns = np.array(list(entries), int).reshape(-1, 2).T
        # The last row stays empty, and is the objective of a file that has none.
        self.matrix = sparse.csr_array(
            (list(entries.values()), (rows, columns)), (height + 1, width)
        )
        self.cost = self.matrix[[core.objective]].toarray()[0]
        self.pairs = np.array(list(core.quadratic), int).reshape(-1, 2)
        self.weights = np.array(list(core.quadratic.values()))
        self.rows_in = _groups(np.where(self.senses == "N", -1, periods.of_row))
        self.pairs_in = _groups(periods.of_column[self.pairs].max(axis=1))
        binding = self.senses[rows] != "N"
        self.groups_in = self._group_columns(rows[binding], columns[binding])

    def _group_columns(self, rows: Ints, columns: Ints) -> list[list[_Group]]:
        names, first, used = self.periods.names.names, self.periods.of_column, self.periods.of_row
        for at in np.flatnonzero(used[rows] < first[columns])[:1]:
            row, column = rows[at], columns[at]
            raise InputError(
                f"The row {self.row_names[row]} of {names[used[row]]} uses the column "
                f"{self.column_names[column]} of the later {names[first[column]]}. Check that the "
                "time file belongs to the core file."
            )
        last = first.copy()
        np.maximum.at(last, columns, used[rows])
        np.maximum.at(last, self.pairs, first[self.pairs].max(axis=1, keepdims=True))
        spans = {
            divmod(key, len(names)): x for key, x in _groups(first * len(names) + last).items()
        }
        check_node_count(sum(end - start for start, end in spans), "the chain of states")
        groups: list[list[_Group]] = [[] for _ in names]
        for (start, end), members in spans.items():
            name = (
                "x" + f"_{names[start]}" * (end > start) + f"_to_{names[end]}" * (end > start + 1)
            )
            for t in range(start, end + 1):
                groups[t].append(_Group(name, start, end, members))
        return groups


class StageWriter:
    """`values` are the stage's randoms, one for each of `places`."""

    def __init__(self, stairs: Staircase, stage: Stage, places: list[Place], values: Any) -> None:
        self._stairs = stairs
        self._stage = stage
        self._values = values
        self._kinds = np.array([place.kind for place in places], "U5")
        self._rows, self._columns = np.array([p[1:] for p in places], int).reshape(-1, 2).T

    def write(self) -> None:
        groups = self._stairs.groups_in[self._stage.t]
        if not groups:
            name = self._stairs.periods.names.names[self._stage.t]
            raise InputError(f"The period {name} has no columns. Check the time file.")
        columns = np.concatenate([group.columns for group in groups])
        order = np.argsort(columns)
        self._known = columns[order]
        self._x = concatenate([self._declare(group) for group in groups])[order]
        self._add_rows()
        self._add_random_bounds()
        self._add_objective()

    def _declare(self, group: _Group) -> Expression:
        stairs, stage, columns = self._stairs, self._stage, group.columns
        labels = stairs.column_names[columns].tolist()
        bounds = {side: getattr(stairs, side)[columns] for side in ("lower", "upper", "integer")}
        if group.first == group.last:
            return stage.variable(group.name, labels, **bounds)
        state = stage.state(group.name, labels, **bounds)
        if stage.t == group.first:
            return state.outgoing
        if stage.t < group.last:
            stage.constrain(state.outgoing == state.incoming, f"carry_{group.name}")
        return state.incoming

    def _at(self, columns: Ints) -> Ints:
        return np.searchsorted(self._known, columns)

    def _random(self, kind: str, rows: Ints) -> Any:
        """The random right-hand sides, ranges or terms of these sorted rows, one sum a row."""
        chosen = np.flatnonzero((self._kinds == kind) & np.isin(self._rows, rows))
        if not len(chosen):
            return np.zeros(len(rows))
        values = self._values[chosen]
        if kind == "entry":
            values = values * self._x[self._at(self._columns[chosen])]
        return scattered(values, np.searchsorted(rows, self._rows[chosen]), len(rows))

    def _add_rows(self) -> None:
        stairs, rows = self._stairs, self._stairs.rows_in[self._stage.t]
        senses, ranges = stairs.senses[rows], stairs.ranges[rows]
        for row in rows[np.isinf(stairs.rhs[rows]) & ~np.isnan(ranges)][:1]:
            raise InputError(f"The row {stairs.row_names[row]} has a range around infinity.")
        block = stairs.matrix[rows]
        matrix = sparse.csr_array(
            (block.data, self._at(block.indices), block.indptr), (len(rows), len(self._known))
        )
        excess = matrix @ self._x + self._random("entry", rows)
        excess = excess - stairs.rhs[rows] - self._random("rhs", rows)
        plain, names = np.isnan(ranges), stairs.row_names[rows]
        for letter, sense, name in (
            ("E", "==", "equal"),
            ("L", "<=", "at_most"),
            ("G", ">=", "at_least"),
        ):
            chosen = np.flatnonzero(plain & (senses == letter))
            constrain(self._stage, excess[chosen], names[chosen], sense, name)
        if not plain.all():
            self._add_ranged_rows(excess[np.flatnonzero(~plain)], rows[~plain])

    def _add_ranged_rows(self, excess: Expression, rows: Ints) -> None:
        """A range R lets a row lie |R| below (L) or above (G) its right-hand side, or up to R
        from it (E)."""
        stairs = self._stairs
        senses, ranges = stairs.senses[rows], stairs.ranges[rows]
        endless = np.isinf(ranges)
        finite = np.where(endless, 0.0, ranges) + self._random("range", rows)
        is_equation = 1.0 * (senses == "E")
        below = minimum(finite, 0) * is_equation - abs(finite) * (senses == "L")
        above = maximum(finite, 0) * is_equation + abs(finite) * (senses == "G")
        is_downward = (senses == "L") | ((senses == "E") & (ranges < 0))
        for limit, is_open, sense, name in (
            (below, endless & is_downward, ">=", "range_lower"),
            (above, endless & ~is_downward, "<=", "range_upper"),
        ):
            kept = np.flatnonzero(~is_open)
            constrain(
                self._stage, (excess - limit)[kept], stairs.row_names[rows[kept]], sense, name
            )

    def _add_random_bounds(self) -> None:
        for kind, sense, name in (
            ("LO", ">=", "lower"),
            ("UP", "<=", "upper"),
            ("FX", "==", "fixed"),
        ):
            if len(chosen := np.flatnonzero(self._kinds == kind)):
                columns = self._columns[chosen]
                excess = self._x[self._at(columns)] - self._values[chosen]
                constrain(self._stage, excess, self._stairs.column_names[columns], sense, name)

    def _add_objective(self) -> None:
        stairs, t = self._stairs, self._stage.t
        own = stairs.periods.of_column[self._known] == t
        row = np.array([stairs.core.objective])
        total = (stairs.cost[self._known] * own) @ self._x
        total = total + (self._random("entry", row) - self._random("rhs", row))[0]
        if t == 0 and stairs.core.objective >= 0:  # MPS gives the constant with its sign changed.
            total = total - stairs.rhs[stairs.core.objective]
        pairs = stairs.pairs_in[t]
        left, right = self._at(stairs.pairs[pairs]).T
        total = total + products(self._x, 0 * pairs, left, right, stairs.weights[pairs], 1)[0]
        (self._stage.maximize if stairs.core.maximizes else self._stage.minimize)(total)
