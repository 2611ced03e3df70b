"""A curvature kept as a diagonal plus a few rows, so that nothing costs the cube of the states."""

from typing import NamedTuple

import numpy as np

from msplan.arrays import Floats
from msplan.lowering.curvature import MARGIN, below_both, factor_of, modulus_of
from msplan.tolerances import NEGLIGIBLE, ROUNDING

# Random outcomes multiply the rank at each stage, mostly by weak rows. The strongest few are kept
# unless they add a faint share to the diagonal, and the others unless they add a slight one.
_FEW_ROWS, _FAINT, _SLIGHT = 32, 1e-6, 0.05


class DiagonalPlusLowRank(NamedTuple):
    """The matrix `diag(diagonal) + rows'rows`."""

    diagonal: Floats
    rows: Floats

    @classmethod
    def of_diagonal(cls, diagonal: Floats) -> "DiagonalPlusLowRank":
        return cls(diagonal, np.empty((0, len(diagonal))))

    @classmethod
    def of_factor(cls, factor: Floats) -> "DiagonalPlusLowRank":
        is_single = np.count_nonzero(factor, axis=1) == 1
        return cls((factor[is_single] ** 2).sum(axis=0), factor[~is_single])

    def matrix(self) -> Floats:
        return np.diag(self.diagonal) + self.rows.T @ self.rows

    def factor(self) -> Floats:
        """Rows `R` with `R'R` the matrix. A row for the diagonal has one entry."""
        used = np.flatnonzero(self.diagonal)
        factor = np.zeros((len(used) + len(self.rows), len(self.diagonal)))
        factor[np.arange(len(used)), used] = np.sqrt(self.diagonal[used])
        factor[len(used) :] = self.rows
        return factor

    def modulus(self, norm: Floats) -> float:
        """The largest multiple of `diag(norm)` that is at most the matrix."""
        # Eigenvalues interlace: so many rows lift the least one past at most so many others.
        least = np.sort(self.diagonal / norm)[: len(self.rows) + 1]
        if len(least) > len(self.rows) and least[-1] <= least[0] * (1 + NEGLIGIBLE):
            return float(least[0])
        return modulus_of(self.matrix(), norm)

    def compressed(self, *, is_exact: bool) -> "DiagonalPlusLowRank":
        """With independent rows; and unless `is_exact`, without those not worth their work.

        The new rows are orthonormal combinations of the old, so the matrix can only shrink.
        """
        rows = self.rows
        if len(rows) > len(self.diagonal):
            rows = np.asarray(np.linalg.qr(rows, mode="r"))
        scaled = rows / _sizes(self.diagonal, rows)
        values, vectors = np.linalg.eigh(scaled @ scaled.T)
        least = np.where(np.arange(len(values))[::-1] < _FEW_ROWS, _FAINT, _SLIGHT)
        kept = values > np.maximum(MARGIN if is_exact else least, ROUNDING * values.max(initial=0))
        return self._replace(rows=vectors.T[kept] @ rows)

    def below(self, other: "DiagonalPlusLowRank") -> "DiagonalPlusLowRank":
        """A matrix that is at most each of the two."""
        diagonal, both = np.minimum(self.diagonal, other.diagonal), [self.rows, other.rows]
        if not (len(self.rows) and len(other.rows)):
            return self.of_diagonal(diagonal)
        sizes = _sizes(diagonal, np.vstack(both))
        basis, places = np.linalg.qr((np.vstack(both) / sizes).T)
        one, two = np.hsplit(places, [len(self.rows)])
        shared = factor_of(below_both(one @ one.T, two @ two.T))
        return DiagonalPlusLowRank(diagonal, shared @ basis.T * sizes)


def _sizes(diagonal: Floats, rows: Floats) -> Floats:
    squares = np.where(diagonal > 0, diagonal, (rows**2).sum(axis=0))
    return np.sqrt(np.where(squares > 0, squares, 1.0))
