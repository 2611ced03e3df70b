"""Where the QP's step would end, had the QP kept the curvature's negative part.

Leaving that part out overstates the curvature along the binding rows, and the steps would creep.
"""

import numpy as np
from scipy import sparse

from msplan.arrays import Floats

REGULARISATION = 1e-9
MOST_ROUNDS = 30


def further(
    kept: sparse.csr_array, dropped: sparse.csr_array, rows: sparse.csr_array, descent: Floats,
    radius: float,
) -> Floats:  # fmt: skip
    """Minimises `(|kept @ p|^2 - |dropped @ p|^2) / 2 - descent @ p` with `rows @ p = 0`.

    By conjugate gradients, preconditioned with the convex part, and stopped at `|p| = radius`.
    """
    from scipy.sparse.linalg import splu

    hessian, count = kept.T @ kept, len(descent)
    unit = hessian.diagonal().max()
    system = sparse.block_array([[hessian / unit, rows.T], [rows, None]], format="csc")
    signs = np.append(np.ones(count), -np.ones(rows.shape[0]))
    system = sparse.csc_array(system + sparse.diags_array(REGULARISATION * signs))
    move = np.zeros(count)
    try:
        # A quasi-definite matrix needs no pivoting, which would fill in the scenarios' blocks.
        factors = splu(system, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return move

    def precondition(residual: Floats) -> Floats:
        return factors.solve(np.append(residual / unit, np.zeros(rows.shape[0])))[:count]

    residual = image = descent  # `image` is the convex part times `direction`.
    direction = precondition(residual)
    size = first_size = residual @ direction
    for _ in range(MOST_ROUNDS):
        if not size > 1e-6 * abs(first_size):
            break
        hessian_times_step = image - (dropped @ direction) @ dropped
        room = (radius - np.abs(move).max()) / np.abs(direction).max()
        if size >= room * (direction @ hessian_times_step):
            return move + room * direction
        length = size / (direction @ hessian_times_step)
        move, residual = move + length * direction, residual - length * hessian_times_step
        eased = precondition(residual)
        ratio, size = residual @ eased / size, residual @ eased
        direction, image = eased + ratio * direction, residual + ratio * image
    return move
