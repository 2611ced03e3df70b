"""The exponentials, logarithms, powers and norms that make up a convex program's terms."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Ints
from msplan.lowering.dcp import is_norm
from msplan.lowering.intervals import Range, argument_ranges
from msplan.lowering.nonlinear import NonlinearTerms
from msplan.lowering.program import Program
from msplan.lowering.quadratic_rows import as_squares
from msplan.lowering.scaling import TYPICAL_COST, TYPICAL_VALUE
from msplan.lowering.terms import Expansion, only
from msplan.model.forms import Forms
from msplan.model.tape import Op, Tape, widened

COST_UNIT = TYPICAL_COST / TYPICAL_VALUE  # Of the column that holds the cost's nonlinear terms.


class Atoms:
    """The functions that a program's nonlinear terms use, and the affine forms between them.

    `forms` are the cost's terms, those of each of `rows`, and then each curve's argument.
    `owners` has each curve's symbol, which the curves of a norm share.
    """

    def __init__(self, terms: NonlinearTerms) -> None:
        assert terms.ranges is not None
        self.terms = terms
        self.rows = np.flatnonzero(np.diff(terms.rows.indptr))
        decided = terms.tape.depends_on(Op.VARIABLE, Op.INCOMING)
        tape, rows = as_squares(terms.tape, decided, terms.rows[self.rows])
        norms, negative = _norms_and_negative_bases(terms.tape, terms.ranges, decided)
        tape, entries_of = _norm_entries(tape, norms, decided)
        self.tape, symbols = tape, np.arange(tape.size)
        self.is_norm, self.is_negative = np.isin(symbols, norms), np.isin(symbols, negative)
        self.expansion = Expansion(tape, tape.depends_on(Op.VARIABLE, Op.INCOMING))
        forms = [widened(terms.cost / COST_UNIT, tape.size), widened(rows, tape.size)]
        owners: list[int] = []
        waiting = sparse.vstack(forms, "csr")
        while len(new := self._functions(waiting, owners)):
            parts = [
                entries_of[symbol]
                if self.is_norm[symbol]
                else tape.arguments[tape.argument_rows(np.array([symbol]))]
                for symbol in new
            ]
            owners += np.repeat(new, [part.shape[0] for part in parts]).tolist()
            forms.append(waiting := sparse.vstack(parts, "csr"))
        self.owners, self.forms = np.array(owners, np.int64), sparse.vstack(forms, "csr")

    @property
    def are_curves(self) -> bool:
        """False if products are left, as in a quadratic row with random coefficients."""
        return bool(np.isin(self.tape.ops[self.owners], (Op.POWER, Op.EXP, Op.LOG)).all())

    def _functions(self, forms: sparse.csr_array, known: list[int]) -> Ints:
        used = np.setdiff1d(self.expansion.entries(forms).atoms, known)
        return used[self.tape.arity[used] > 0]


_ATOMS: WeakKeyDictionary[NonlinearTerms, Atoms] = WeakKeyDictionary()


def atoms_of(terms: NonlinearTerms) -> Atoms:
    if terms not in _ATOMS:
        _ATOMS[terms] = Atoms(replace(terms))  # A copy, or the entry would keep its own key alive.
    return _ATOMS[terms]


def curve_count(program: Program) -> int:
    """Of a program that is marked convex and has this form, and else 0."""
    if program.nonlinear is None or program.nonlinear.ranges is None:
        return 0
    atoms = atoms_of(program.nonlinear)
    return len(atoms.owners) if atoms.are_curves else 0


def _norms_and_negative_bases(tape: Tape, ranges: Range, decided: Bools) -> tuple[Ints, Ints]:
    norms, negative = np.zeros((2, tape.size), bool)
    for layer in tape.layers:
        if layer.op == Op.POWER:
            low, high = argument_ranges(layer, ranges)
            norms[layer.symbols] = is_norm(layer, tape, ranges, decided)
            negative[layer.symbols] = (
                (high[:, 0] <= 0) & (low[:, 0] < 0) & (layer.exponent % 1 == 0)
            )
    return np.flatnonzero(norms & decided), np.flatnonzero(negative)


def _norm_entries(
    tape: Tape, norms: Ints, decided: Bools
) -> tuple[Tape, dict[int, sparse.csr_array]]:
    """The vector under each norm. Any data under the root is one more entry."""
    under = tape.arguments[tape.argument_rows(norms)][:, : len(decided)]
    data, squares, first = only(under, ~decided), only(under, decided), tape.size
    tape = tape.extended(Op.POWER, Forms.of_matrix(data), 1, 0.5)
    entries = {}
    for at, norm in enumerate(norms.tolist()):
        own = squares[[at]]
        parts = [tape.arguments[tape.argument_rows(own.indices)] * np.sqrt(own.data)[:, None]]
        if data[[at]].nnz:
            parts.append(sparse.eye_array(1, tape.size, k=first + at))
        entries[norm] = sparse.csr_array(sparse.vstack(parts))
    return tape, entries
