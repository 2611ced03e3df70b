"""Typical sizes of variables, inferred from those that they share rows with."""

import numpy as np
from scipy import sparse

from msplan.arrays import Floats


def passed_along(links: sparse.csr_array, scale: Floats) -> Floats:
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
