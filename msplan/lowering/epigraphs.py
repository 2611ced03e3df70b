"""Convex nonlinear terms as linear rows, and columns that lie above functions of one variable.

Each exponential, logarithm and power becomes `height >= scale * g(argument / scale)` for a
convex `g`, where `scale` is the constant `TYPICAL_VALUE`. A norm becomes one such square for each
of its entries, with the norm itself as `scale` and as a cap on the sum of the heights (Vielma,
Dunning, Huchette and Lubin, 2017). That form has tangents at the cone's apex too.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from msplan.arrays import Floats, Ints
from msplan.lowering.atoms import COST_UNIT, Atoms, atoms_of
from msplan.lowering.program import Part, Program, Varying
from msplan.lowering.scaling import TYPICAL_VALUE
from msplan.lowering.terms import DataMap, Entries, only
from msplan.model.forms import ONE, Forms, stacked
from msplan.model.tape import Op

LOGARITHM, EXPONENTIAL = 0.0, np.inf  # As exponents: each is a limit of powers.
NO_COLUMN = -1


@dataclass(frozen=True, eq=False)
class Epigraphs:
    """`program` has the original's columns and rows first, and lacks only the curves.

    Curve `k` is `g` of `exponents[k]`, over the columns `arguments[k]`, `heights[k]` and, in a
    norm, `scales[k]`. The columns `sums` hold the nonlinear terms of the cost, and then those of
    the original's `rows`. An outcome ends with lower bounds, of minus infinity, for the curves that
    are `steep` at zero: on a root's height, and on the argument of any other.
    """

    program: Program
    exponents: Floats
    arguments: Ints
    heights: Ints
    scales: Ints
    sums: Ints
    rows: Ints
    steep: Ints
    _randoms: slice
    _coefficients: DataMap
    _sources: Ints

    @property
    def curve_columns(self) -> Ints:
        return np.stack([self.arguments, self.heights, self.scales], axis=1)

    def tabulate(self, table: Floats) -> Floats:
        """This program's outcomes, from the original's."""
        unbounded = np.full((len(table), len(self.steep)), -np.inf)
        parts = [table, self._coefficients(table[:, self._randoms]), unbounded]
        return np.ascontiguousarray(np.hstack(parts)[:, self._sources])


@dataclass(frozen=True)
class _Units:
    """A curve's argument is `form * factor + shift`, and a symbol is `column * unit + offset`."""

    factor: Floats
    shift: Floats
    unit: Floats
    offset: Floats


def _units(atoms: Atoms, entries: Entries, typical: Floats) -> _Units:
    """Those in which arguments and heights are typical values, as far as can be foreseen."""
    tape, terms, owners = atoms.tape, atoms.terms, atoms.owners
    ops, exponents, sums = tape.ops[owners], tape.exponent[owners], 1 + len(atoms.rows)
    sizes = np.full(tape.size, TYPICAL_VALUE)
    sizes[terms.data_symbols] = terms.randoms
    sizes = np.nan_to_num(np.abs(tape.evaluate(sizes)), nan=1.0, posinf=1.0)
    sizes[tape.ops == Op.EXP] = 1.0
    under_log = _power_of_two(abs(atoms.forms[sums:]) @ sizes)
    # An exponential is typical where it fills the cost or the row that it is in.
    weights, in_sums = np.zeros(tape.size), entries.rows < sums
    np.maximum.at(weights, entries.atoms[in_sums], np.abs(typical[in_sums]) / TYPICAL_VALUE)
    level = 1 / _power_of_two(weights[owners])
    sign = np.where(atoms.is_negative[owners], -1.0, 1.0)
    power = np.where((exponents > 0) & (exponents < 1), -1.0, sign**exponents)

    kinds = [ops == Op.LOG, ops == Op.EXP, atoms.is_norm[owners]]
    root = TYPICAL_VALUE**0.5
    factor = np.select(kinds, [TYPICAL_VALUE / under_log, TYPICAL_VALUE, root], sign)
    shift = np.where(ops == Op.EXP, -TYPICAL_VALUE * np.log(level), 0.0)
    unit, offset = np.ones(tape.size), np.zeros(tape.size)
    unit[owners] = np.select(kinds, [-1.0, level, root], power * TYPICAL_VALUE**exponents)
    unit[owners] /= TYPICAL_VALUE
    offset[owners] = np.where(ops == Op.LOG, np.log(under_log), 0.0)
    offset[ONE], unit[ONE] = 1.0, 0.0
    return _Units(np.append(np.ones(sums), factor), np.append(np.zeros(sums), shift), unit, offset)


def _power_of_two(sizes: Floats) -> Floats:
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))


def epigraphs(program: Program) -> Epigraphs:
    """Each form gets a column, and a row that sets it."""
    assert program.nonlinear is not None
    atoms = atoms_of(program.nonlinear)
    tape, owners, first = atoms.tape, atoms.owners, program.columns
    count, sums, in_norm = atoms.forms.shape[0], 1 + len(atoms.rows), atoms.is_norm[atoms.owners]
    heights, norms = first + count + np.arange(len(owners)), np.unique(owners[in_norm])
    column_of = np.full(tape.size, NO_COLUMN)
    column_of[atoms.terms.column_symbols], column_of[owners] = atoms.terms.columns, heights
    column_of[norms] = first + count + len(owners) + np.arange(len(norms))
    arguments, scales = first + np.arange(sums, count), column_of[owners]
    scales[~in_norm] = NO_COLUMN
    ops = tape.ops[owners]
    kinds = [ops == Op.LOG, ops == Op.EXP, in_norm]
    exponents = np.select(kinds, [LOGARITHM, EXPONENTIAL, 2.0], tape.exponent[owners])
    steep = np.flatnonzero(exponents < 1)
    holdable = np.where(exponents > 0, heights, arguments)[steep]

    cost, lower = np.zeros((2, count + len(owners) + len(norms)))
    cost[0], lower[:count] = COST_UNIT * (atoms.terms.cost.nnz > 0), -np.inf
    lower[heights[(exponents >= 0) & (exponents < 1)] - first] = -np.inf
    # Where a function is infinitely steep at zero, its tangents keep the argument in its domain.
    lower[arguments[(exponents > 1) & (exponents != np.round(exponents))] - first] = 0.0
    linear = _with_sums(program.with_columns(cost, lower, cost + np.inf), atoms.rows, first + 1)

    rows, columns, forms = _coefficients(atoms, column_of, first)
    data = DataMap.of(atoms.expansion.tape, forms, atoms.terms.data_symbols)
    values, in_matrix = data(atoms.terms.randoms[None])[0], columns != NO_COLUMN
    pointers = np.searchsorted(rows[in_matrix], np.arange(count + 1))
    matrix = (values[in_matrix], columns[in_matrix], pointers)
    sides, entries_before = values[~in_matrix], len(linear.matrix.data)
    linear = linear.with_rows(sparse.csr_array(matrix, (count, linear.columns)), sides, sides)
    caps = np.zeros((len(norms), linear.columns))
    caps[np.searchsorted(norms, owners[in_norm]), heights[in_norm]] = 1.0
    caps[np.arange(len(norms)), column_of[norms]] = -1.0
    linear = linear.with_rows(caps, np.full(len(norms), -np.inf), np.zeros(len(norms)))

    is_random = atoms.expansion.tape.depends_on(Op.RANDOM)
    varies = np.diff(only(forms.matrix(len(is_random)), is_random).indptr) > 0
    places = np.where(in_matrix, entries_before + np.cumsum(in_matrix) - 1, program.rows + rows)
    width = program.varying.width
    entry, side = np.flatnonzero(varies & in_matrix), np.flatnonzero(varies & ~in_matrix)
    more: dict[Part, tuple[Ints, Ints]] = {
        "matrix": (places[entry], width + entry),
        "row_lower": (places[side], width + side),
        "row_upper": (places[side], width + side),
        "lower": (holdable, width + len(rows) + np.arange(len(steep))),
    }
    varying, sources = _joined(linear.varying, more)
    return Epigraphs(
        replace(linear, nonlinear=None, varying=varying), exponents, arguments, heights, scales,
        first + np.arange(sums), atoms.rows, steep, program.varying.span("randoms"), data, sources,
    )  # fmt: skip


def _coefficients(atoms: Atoms, column_of: Ints, first: int) -> tuple[Ints, Ints, Forms]:
    """Of the rows `form - column = side`, in order, as forms over data. A side has no column."""
    entries, count = atoms.expansion.entries(atoms.forms), atoms.forms.shape[0]
    data = DataMap.of(atoms.expansion.tape, entries.coefficients, atoms.terms.data_symbols)
    units = _units(atoms, entries, data(atoms.terms.randoms[None])[0])
    each, own, factor = np.arange(len(entries.rows)), np.arange(count), units.factor[entries.rows]
    one = np.full(count, len(each))
    parts = [
        (entries.rows, column_of[entries.atoms], each, factor * units.unit[entries.atoms]),
        (entries.rows, np.full_like(each, NO_COLUMN), each, -factor * units.offset[entries.atoms]),
        (own, first + own, one, -np.ones(count)),
        (own, np.full_like(own, NO_COLUMN), one, -units.shift),
    ]
    rows, columns, sources, weights = map(np.concatenate, zip(*parts, strict=True))
    places, place = np.unique(np.stack([rows, columns]), axis=1, return_inverse=True)
    adding = sparse.csr_array((weights, (place.ravel(), sources)))
    adding.eliminate_zeros()
    return (
        places[0],
        places[1],
        stacked([entries.coefficients, Forms.of_numbers(np.ones(1))]).mapped(adding),
    )


def _with_sums(program: Program, rows: Ints, first: int) -> Program:
    """With one more column, counted from `first`, added to each of these rows."""
    matrix, ends = program.matrix, program.matrix.indptr[rows + 1]
    data = np.insert(matrix.data, ends, 1.0)
    indices = np.insert(matrix.indices, ends, first + np.arange(len(rows)))
    pointers = matrix.indptr + np.searchsorted(rows, np.arange(program.rows + 1))
    positions = dict(program.varying.positions)
    if "matrix" in positions:
        at = positions["matrix"]
        positions["matrix"] = at + np.searchsorted(ends, at, side="right")
    matrix = sparse.csr_array((data, indices, pointers), matrix.shape)
    return replace(program, matrix=matrix, varying=Varying(positions))


def _joined(varying: Varying, more: dict[Part, tuple[Ints, Ints]]) -> tuple[Varying, Ints]:
    """With more positions in some parts, which come last; and the table column behind each."""
    positions, sources = {}, [np.empty(0, np.int64)]
    for part in [*(part for part in varying.positions if part not in (*more, "randoms")), *more]:
        added, columns = more.get(part, (sources[0], sources[0]))
        if len(at := np.append(varying.at(part), added)):
            positions[part] = at
            sources += [np.arange(varying.width)[varying.span(part)], columns]
    return Varying(positions), np.concatenate(sources)
