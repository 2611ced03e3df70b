"""A period of the core file as a stage. Columns that later periods use become states."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.errors import InputError, mistake
from msplan.formats.building import constrain, products, scattered
from msplan.formats.smps.places import Place, Places
from msplan.model.expression import Expression, Relation, Sense
from msplan.model.forms import Forms, added, stacked
from msplan.model.functions import maximum, minimum
from msplan.model.labels import Labels
from msplan.model.operand import Operand
from msplan.model.stage import Stage
from msplan.validation import check_node_count

_SENSES: dict[str, tuple[Sense, str]] = {
    "E": ("==", "equal"),
    "L": ("<=", "at_most"),
    "G": (">=", "at_least"),
}
_BOUNDS = {"LO": (">=", "lower"), "UP": ("<=", "upper"), "FX": ("==", "fixed")}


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
        self._check_limits()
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

    def _check_limits(self) -> None:
        is_empty = (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)
        if is_empty.any():
            at = np.argmax(is_empty)
            raise InputError(
                f"{self.core.path}: no value of {self.column_names[at]} lies between its bounds, "
                f"{self.lower[at]:g} and {self.upper[at]:g}."
            )
        is_adrift = np.isinf(self.rhs) & ~np.isnan(self.ranges)
        if is_adrift.any():
            name = self.row_names[np.argmax(is_adrift)]
            raise InputError(f"{self.core.path}: the row {name} has a range around infinity.")

    def _group_columns(self, rows: Ints, columns: Ints) -> list[list[_Group]]:
        names, first, used = self.periods.names.names, self.periods.of_column, self.periods.of_row
        if len(early := np.flatnonzero(used[rows] < first[columns])):
            row, column = rows[early[0]], columns[early[0]]
            raise InputError(
                f"The row {self.row_names[row]} of {names[used[row]]} uses the column "
                f"{self.column_names[column]} of the later {names[first[column]]}. Check that "
                f"{self.periods.names.source} belongs to {self.core.path}."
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
            name = "x" if end == start else f"x_{names[start]}"
            if end > start + 1:
                name += f"_to_{names[end]}"
            for t in range(start, end + 1):
                groups[t].append(_Group(name, start, end, members))
        return groups


class _PeriodRows:
    """Some rows of one period, as a matrix over its columns, its randoms and their products."""

    def __init__(self, block: Forms, rows: Ints, places: list[Place], known: Ints) -> None:
        """`block` has the core's numbers in `rows`. `known` lists the period's columns."""
        position = {row: at for at, row in enumerate(rows.tolist())}
        own = [(at, place) for at, place in enumerate(places) if place.row in position]
        entries = [(at, place) for at, place in own if place.kind == "entry"]
        self._factors = np.array([at for at, _ in entries], int)
        self._columns = np.searchsorted(known, [place.column for _, place in entries])
        width = len(known) + len(places)
        extra = [(position[p.row], len(known) + at, -1) for at, p in own if p.kind == "rhs"]
        extra += [(position[p.row], width + k, 1) for k, (_, p) in enumerate(entries)]
        at, terms, signs = np.array(extra, int).reshape(-1, 3).T
        at = np.append(np.arange(len(rows)).repeat(block.lengths), at)
        terms = np.append(np.searchsorted(known, block.symbols), terms)
        coefficients = np.append(block.coefficients, signs)
        # Not a scipy matrix: on a long chain its constructor would take longer than all the rest.
        kept = np.flatnonzero(coefficients)
        kept = kept[np.argsort(at[kept], kind="stable")]
        pointers = at[kept].searchsorted(np.arange(len(rows) + 1))
        self._matrix = Forms(pointers, terms[kept], coefficients[kept])
        if not self._matrix.is_finite:
            raise mistake("A coefficient is infinite or NaN. Check the data.")
        self._first_random = len(known)

    def of(self, symbols: Expression) -> Expression:
        """The left sides less any random right sides, from the columns and then the randoms."""
        if len(self._factors):
            terms = symbols[self._first_random + self._factors] * symbols[self._columns]
            symbols = _joined([symbols, terms])
        return _vector_like(symbols, symbols._operand.forms.mapped(self._matrix))


def _joined(vectors: list[Expression]) -> Expression:
    return _vector_like(vectors[0], stacked([one._operand.forms for one in vectors]))


def _part(vector: Expression, positions: Ints) -> Expression:
    return _vector_like(vector, vector._operand.forms.take(positions))


def _vector_like(other: Expression, forms: Forms) -> Expression:
    """An unlabelled one of the same stage, without the checks that a user's operation needs."""
    return Expression(Operand(other._operand.stage, (forms.size,), forms=forms))


def _one_or_each(values: np.ndarray) -> Any:
    return values.item(0) if (values == values[0]).all() else values


class PeriodWriter:
    """Writes a stage of period `t`, whose numbers at `places` are random."""

    def __init__(self, stairs: Staircase, t: int, places: list[Place]) -> None:
        self._stairs = stairs
        self._groups = stairs.groups_in[t]
        if not self._groups:
            periods = stairs.periods.names
            raise InputError(
                f"{periods.source} gives the period {periods.names[t]} none of the columns of "
                f"{stairs.core.path}."
            )
        self._places = places
        columns = np.concatenate([group.columns for group in self._groups])
        self._known = known = np.sort(columns)
        self._order = np.append(np.argsort(columns), len(columns) + np.arange(len(places)))
        self._rows = rows = stairs.rows_in[t]
        self._left = _PeriodRows(Forms.of_matrix(stairs.matrix).take(rows), rows, places, known)
        self._is_ranged = ~np.isnan(stairs.ranges[rows])
        self._plain = [
            (chosen, *kind)
            for letter, kind in _SENSES.items()
            if len(chosen := np.flatnonzero(~self._is_ranged & (stairs.senses[rows] == letter)))
        ]
        objective = stairs.core.objective
        own = known[(stairs.periods.of_column[known] == t) & (stairs.cost[known] != 0)]
        cost = Forms(np.array([0, len(own)]), own, stairs.cost[own])
        self._cost = _PeriodRows(cost, np.array([objective]), places, known)
        # MPS gives the constant with its sign changed.
        self._constant = -stairs.rhs[objective] if t == 0 and objective >= 0 else 0.0

    def write(self, stage: Stage, randoms: list[Expression]) -> None:
        """`randoms` together have an element for each of the places."""
        columns = [self._declare(stage, group) for group in self._groups]
        symbols = _part(_joined([*columns, *randoms]), self._order)
        left = self._left.of(symbols)
        for chosen, sense, name in self._plain:
            stairs, rows = self._stairs, self._rows[chosen]
            axes = (Labels(stairs.row_names[rows].tolist()),)
            sides = left._operand.forms.take(chosen), Forms.of_numbers(-stairs.rhs[rows])
            excess = Operand(left._operand.stage, rows.shape, axes, forms=added(sides))
            stage.constrain(Relation(excess, sense), name)
        if self._is_ranged.any():
            self._add_ranged_rows(stage, symbols, left)
        self._add_random_bounds(stage, symbols)
        self._add_objective(stage, symbols)

    def _declare(self, stage: Stage, group: _Group) -> Expression:
        stairs, columns = self._stairs, group.columns
        labels = stairs.column_names[columns].tolist()
        bounds = {
            side: _one_or_each(getattr(stairs, side)[columns])
            for side in ("lower", "upper", "integer")
        }
        if group.first == group.last:
            return stage.variable(group.name, labels, **bounds)
        state = stage.state(group.name, labels, **bounds)
        if stage.t == group.first:
            return state.outgoing
        if stage.t < group.last:
            stage.constrain(state.outgoing == state.incoming, f"carry_{group.name}")
        return state.incoming

    def _random(self, kind: str) -> tuple[Ints, Ints, Ints]:
        """Of each random of this kind: its place among the symbols, its row and its column."""
        first = len(self._known)
        found = [(first + at, *p[1:]) for at, p in enumerate(self._places) if p.kind == kind]
        at, rows, columns = np.array(found, int).reshape(-1, 3).T
        return at, rows, columns

    def _add_ranged_rows(self, stage: Stage, symbols: Expression, left: Expression) -> None:
        """A range R lets a row lie |R| below (L) or above (G) its right-hand side, or up to R
        from it (E)."""
        stairs, rows = self._stairs, self._rows[self._is_ranged]
        excess = left[np.flatnonzero(self._is_ranged)] - stairs.rhs[rows]
        senses, ranges = stairs.senses[rows], stairs.ranges[rows]
        endless = np.isinf(ranges)
        finite: Any = np.where(endless, 0.0, ranges)
        at, of_row, _ = self._random("range")
        if len(at):
            finite = finite + scattered(symbols[at], np.searchsorted(rows, of_row), len(rows))
        is_equation = 1.0 * (senses == "E")
        below = minimum(finite, 0) * is_equation - abs(finite) * (senses == "L")
        above = maximum(finite, 0) * is_equation + abs(finite) * (senses == "G")
        is_downward = (senses == "L") | ((senses == "E") & (ranges < 0))
        for limit, is_open, sense, name in (
            (below, endless & is_downward, ">=", "range_lower"),
            (above, endless & ~is_downward, "<=", "range_upper"),
        ):
            kept = np.flatnonzero(~is_open)
            constrain(stage, (excess - limit)[kept], stairs.row_names[rows[kept]], sense, name)

    def _add_random_bounds(self, stage: Stage, symbols: Expression) -> None:
        for kind, (sense, name) in _BOUNDS.items():
            at, _, columns = self._random(kind)
            if len(at):
                excess = symbols[np.searchsorted(self._known, columns)] - symbols[at]
                constrain(stage, excess, self._stairs.column_names[columns], sense, name)

    def _add_objective(self, stage: Stage, symbols: Expression) -> None:
        stairs = self._stairs
        total = self._cost.of(symbols)
        if self._constant:
            total = total + self._constant
        if len(pairs := stairs.pairs_in[stage.t]):
            left, right = np.searchsorted(self._known, stairs.pairs[pairs]).T
            total = total + products(symbols, 0 * pairs, left, right, stairs.weights[pairs], 1)
        (stage.maximize if stairs.core.maximizes else stage.minimize)(total)
