"""StochOptFormat discounts by arcs whose probabilities sum to less than 1, node by node. A model
has one discount, so the arcs are restated. The optimal value and decisions stay the same."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.tolerances import NEGLIGIBLE

_MOST_STEPS = 200


@dataclass(frozen=True)
class Discounted:
    """Each row of `arcs` sums to 1 less `ending`, the chance that nothing follows, or is empty.
    `weights` multiply the nodes' objectives, and `future_weights` what can follow each."""

    discount: float
    root: Floats
    arcs: sparse.csr_array
    ending: Floats
    weights: Floats
    future_weights: Floats


def discounted(root: Floats, arcs: sparse.csr_array, *, is_cyclic: bool) -> Discounted | None:
    """None if a path can go on for ever without being discounted."""
    scales: Floats | None = np.ones(len(root))
    stated = arcs.sum(axis=1)
    if is_cyclic and stated.max() > 1 - NEGLIGIBLE:
        scales = _spreading_scales(arcs)
    if scales is None:
        return None
    # Measuring node i's value in units of scales[i] turns p[i, j] into p[i, j] s[j] / s[i].
    scales = scales / (root @ scales)
    arcs = sparse.csr_array(sparse.diags_array(1 / scales) @ arcs @ sparse.diags_array(scales))
    totals = arcs.sum(axis=1)
    discount = float(totals.max())
    discount = 1.0 if discount == 0 or discount > 1 - NEGLIGIBLE else float(f"{discount:.15g}")
    ending = np.where((totals > 0) & (totals < discount - NEGLIGIBLE), 1 - totals / discount, 0.0)
    weights = np.where(np.abs(scales - 1) < 1e-13, 1.0, 1 / scales)
    future_weights = (weights * stated / discount)[stated > 0]
    return Discounted(discount, root * scales, arcs / discount, ending, weights, future_weights)


def _spreading_scales(arcs: sparse.csr_array) -> Floats | None:
    """Scales under which every node discounts, when only some do, as at the end of each year.

    Those of the leading eigenvector discount all nodes alike. Failing that, the expected number
    of stages to come will do.
    """
    from scipy.sparse.linalg import splu

    try:
        solver = splu(sparse.csc_array(sparse.eye_array(arcs.shape[0]) - arcs))
    except RuntimeError:
        return None
    scales = lengths = solver.solve(np.ones(arcs.shape[0]))
    if not ((lengths > 0.5) & (lengths < 0.1 / NEGLIGIBLE)).all():
        return None
    for _ in range(_MOST_STEPS):
        scales = solver.solve(scales / scales.max())
        if scales.min() < 1e-6 * scales.max():
            break
        if np.ptp(arcs @ scales / scales) < 1e-14:
            return scales
    return lengths
