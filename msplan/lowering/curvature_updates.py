"""Curvature where only a few squares vary: one factorisation, and a low-rank term an outcome."""

from collections.abc import Iterator

import numpy as np

from msplan.arrays import Bools, Floats
from msplan.lowering.program import Program

_WELL_CURVED = 1e-4  # The least eigenvalue, at unit diagonal, at which rounding is negligible.


def updated_curvatures(
    program: Program, table: Floats, moving: Bools, following: Floats, free: Floats, margin: float
) -> Iterator[tuple[Floats, Bools]] | None:
    """`M` for each outcome; or None, unless the squares that do not vary curve in every direction.

    The columns of `following` and `free` span the allowed moves of the `moving` columns.
    """
    varying, factor = program.varying, program.factor
    rows = np.searchsorted(factor.indptr, varying.at("factor"), side="right") - 1
    changing = np.union1d(rows, varying.at("weight"))
    weights = np.tile(program.weight[changing], (len(table), 1))
    weights[:, np.searchsorted(changing, varying.at("weight"))] = table[:, varying.span("weight")]
    is_few = 0 < 4 * len(changing) <= program.columns and len(program.weight) <= 4 * program.columns
    if not is_few or len(table) < 3 or min(program.weight.min(), weights.min()) < 0:
        return None

    # A move of columns that are in no square, such as the cost-to-go, changes nothing.
    in_squares = (np.bincount(factor.indices, minlength=program.columns) > 0)[moving]
    free, dense = free[:, free[in_squares].any(axis=0)], factor.toarray()
    fixed = np.delete(dense * np.sqrt(program.weight)[:, None], changing, axis=0)[:, moving]
    states, moves = following.shape[1], np.hstack([following, free])
    images = fixed @ moves
    joint, size = images.T @ images, np.sqrt((fixed**2).sum(axis=0) @ moves**2)
    try:
        np.linalg.cholesky(joint - _WELL_CURVED * np.diag(size**2))
    except np.linalg.LinAlgError:
        return None
    root = np.linalg.inv(np.linalg.cholesky(joint[states:, states:]))
    answered = root @ joint[states:, :states]
    least = joint[:states, :states] - answered.T @ answered
    best, squares = following - free @ (root.T @ answered), dense[changing]
    places = np.searchsorted(changing, rows), factor.indices[varying.at("factor")]

    def each() -> Iterator[tuple[Floats, Bools]]:
        for number, outcome in enumerate(table):
            squares[places] = outcome[varying.span("factor")]
            own = squares[:, moving] * np.sqrt(weights[number])[:, None]
            # By Woodbury's identity, what is left of these squares once the decisions answer them.
            across = own @ free
            _, singular, turn = np.linalg.svd(np.linalg.qr(root @ across.T, mode="r"))
            give = np.sqrt(1 + np.pad(singular, (0, len(own) - len(singular))) ** 2)
            left = turn @ own @ best / give[:, None]
            doubt = margin * (joint.diagonal()[:states] + ((own @ following) ** 2).sum(axis=0))
            yield least + left.T @ left - np.diag(doubt), np.arange(len(table)) == number

    return each()
