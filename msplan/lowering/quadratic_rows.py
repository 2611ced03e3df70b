"""Convex quadratic rows, such as `x @ Q @ x <= 1`, rewritten as sums of squares."""

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats, Ints
from msplan.lowering.terms import QUADRATIC, degrees, only
from msplan.model.forms import ONE, Forms, added, stacked
from msplan.model.tape import Op, Tape, reads
from msplan.tolerances import ROUNDING


def as_squares(tape: Tape, decided: Bools, rows: sparse.csr_array) -> tuple[Tape, sparse.csr_array]:
    """The same rows, over a tape that has gained the squares.

    A row with products, or with squares of both signs, gets a square for each eigenvalue.
    """
    is_term = degrees(tape, decided) == QUADRATIC
    products = np.flatnonzero(is_term & (tape.ops == Op.PRODUCT))
    factors = reads(tape.arguments[tape.argument_rows(products)], decided).reshape(-1, 2)
    is_term[products] = factors.all(axis=1)
    quadratic, original, rewritten = only(rows, is_term), tape, []
    for row in range(rows.shape[0]):
        terms = quadratic[[row]]
        if (tape.ops[terms.indices] == Op.POWER).all() and len(set(np.sign(terms.data))) < 2:
            rewritten.append(Forms.of_matrix(rows[[row]]))
            continue
        affine, bases, weights = _diagonalised(original, terms.indices, terms.data)
        squares = Forms(np.array([0, len(weights)]), tape.size + np.arange(len(weights)), weights)
        rewritten.append(added([Forms.of_matrix(only(rows[[row]], ~is_term)), affine, squares]))
        tape = tape.extended(Op.POWER, bases, 1, 2.0)
    return tape, stacked(rewritten).matrix(tape.size)


def _diagonalised(tape: Tape, symbols: Ints, weights: Floats) -> tuple[Forms, Forms, Floats]:
    """A sum of squares and products, as an affine form plus weighted squares of some bases."""
    ends = np.cumsum(tape.arity[symbols])
    arguments = tape.arguments[tape.argument_rows(symbols)]
    used = np.union1d(ONE, arguments.indices)
    dense = arguments[:, used].toarray()
    half = dense[ends - tape.arity[symbols]].T @ (weights[:, None] * dense[ends - 1]) / 2
    matrix = half + half.T
    affine = Forms(np.array([0, len(used)]), used, np.append(matrix[0, 0], 2 * matrix[0, 1:]))
    sizes = np.sqrt(np.abs(np.diag(matrix)[1:]))
    sizes[sizes == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix[1:, 1:] / np.outer(sizes, sizes))
    kept = np.abs(values) > 10 * ROUNDING * len(values)
    bases = vectors.T[kept] * sizes
    lengths = np.linalg.norm(bases, axis=1)
    forms = Forms.of_matrix(sparse.csr_array(bases / lengths[:, None]))
    return affine, forms._replace(symbols=used[1:][forms.symbols]), values[kept] * lengths**2
