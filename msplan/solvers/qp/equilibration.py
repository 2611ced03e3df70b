"""Units in which a quadratic program's entries are of like size."""

from typing import Any

import numpy as np

from msplan.arrays import Floats

SOFTEST = 1e-6  # Curvature below this share of the largest says nothing of a column's size.


def column_units(curvature: Floats, rows: Any, pool: Any) -> Floats:
    """Given the Hessian's diagonal, the program's rows and some lazy rows, dense or sparse.

    Curved columns get about unit curvature, and the others a like share of their rows.
    """
    squares, curved = rows * rows, curvature > 0
    plain = np.ones(len(curvature))
    for _ in range(3):
        plain = _following(row_units(rows, plain), squares, 1.0).clip(1e-4, 1e4)
    stiffest = (curvature * plain**2).max(initial=0.0) or 1.0
    units = 1 / np.sqrt(np.maximum(curvature, SOFTEST * stiffest / plain**2))
    lengths = np.sqrt(squares @ np.where(curved, units**2, 0.0))
    flat = _following(np.where(lengths > 0, lengths, np.inf), squares, plain / np.sqrt(stiffest))
    units = np.where(curved, units, np.minimum(units, flat))
    # A cost-to-go is only in cuts, as a 1, and moves as far as the steepest cut takes it.
    is_theta = ~curved & (squares.sum(axis=0) == 0) & ((pool == 1).sum(axis=0) > 0)
    steepest = np.sqrt((pool * pool @ np.where(is_theta, 0.0, units**2)).max(initial=0.0))
    return np.where(is_theta, steepest or 1.0, units)


def row_units(rows: Any, columns: Floats) -> Floats:
    """Each row's length, in the columns' units."""
    lengths = np.sqrt(rows * rows @ columns**2)
    return np.where(lengths > 0, lengths, 1.0)


def _following(lengths: Floats, squares: Any, if_unused: Any) -> Floats:
    total = lengths**-2.0 @ squares
    return np.where(total > 0, 1 / np.sqrt(np.where(total > 0, total, 1.0)), if_unused)
