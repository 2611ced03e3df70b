"""Typical sizes of variables, from their bounds or from those that they share rows with."""

import numpy as np
from scipy import sparse

from msplan.arrays import Floats

VAST_RANGE = 1e4  # Times a variable's size: such bounds stand for none.


def scale_from_bounds(point: Floats, lower: Floats, upper: Floats, share: float = 1.0) -> Floats:
    """A `share` of each variable's range, or its size at `point` if the range is none or vast."""
    size, width = np.maximum(1.0, np.abs(point)), upper - lower
    return np.where((width > 0) & (width < VAST_RANGE * size), share * width, size)


def propagate_scales(links: sparse.csr_array, scale: Floats) -> Floats:
    """Gives a variable that lacks a scale the one at which it weighs like others in its rows."""
    entries = links.tocoo()
    real = entries.data != 0
    row, column, size = entries.row[real], entries.col[real], np.log(np.abs(entries.data[real]))
    logs = np.log(scale)

    def means(groups: np.ndarray, values: Floats, count: int) -> Floats:
        known = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            totals = np.bincount(groups[known], values[known], count)
            return totals / np.bincount(groups[known], minlength=count)

    while True:
        terms = means(row, size + logs[column], links.shape[0])
        found = np.where(np.isnan(logs), means(column, terms[row] - size, len(logs)), logs)
        if np.isnan(found).sum() == np.isnan(logs).sum():
            return np.exp(logs)
        logs = found
