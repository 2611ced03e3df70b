"""Orders of solves in which neighbours are alike, so that each warm start is a good one."""

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.lowering.program import Program

LONGEST_TOUR = 256
STRIP_LENGTH = 1.5  # In square roots of the number of points.


def outcome_order(table: Floats) -> Ints:
    """Walks from one end to the nearest neighbour. For a list that is solved again and again."""
    if not 2 < len(table) <= LONGEST_TOUR or not table.size:
        return _sweep(table)
    points = _centred(table)
    distances = (points**2).sum(axis=1) - 2 * points @ points.T  # Squared, less a row's constant.
    tour = [_along_widest(points)[0].argmin()]
    for _ in range(len(points) - 1):
        distances[:, tour[-1]] = np.inf
        tour.append(distances[tour[-1]].argmin())
    return np.array(tour)


def batch_order(program: Program, incoming: Floats, outcomes: Floats) -> Ints:
    """For solves that are made once. A state counts by how it shifts the rows' bounds."""
    shifts = np.zeros((len(outcomes), program.rows))
    others = []
    for part, positions in program.varying.positions.items():
        values = outcomes[:, program.varying.span(part)]
        if part in ("row_lower", "row_upper"):
            shifts[:, positions] = values
        elif part != "constant":
            others.append(values)
    if len(incoming) > 1:
        shifts -= (program.matrix[:, : program.incoming] @ incoming.T).T
    return _sweep(np.hstack([shifts, *others]))


def _sweep(table: Floats) -> Ints:
    """Cuts the points' widest direction into strips, and goes up and down the next widest."""
    if len(table) < 3 or not table.size:
        return np.arange(len(table))
    points = _centred(table)
    first, direction = _along_widest(points)
    second, _ = _along_widest(points - np.outer(first, direction))
    shape = np.sqrt(np.abs(second).sum() / (np.abs(first).sum() or 1.0))
    strip = np.empty(len(points), np.int64)
    length = max(1, int(STRIP_LENGTH * shape * np.sqrt(len(points))))
    strip[np.argsort(first, kind="stable")] = np.arange(len(points)) // length
    return np.lexsort((np.where(strip % 2, second, -second), strip))


def _centred(table: Floats) -> Floats:
    points = np.where(np.isfinite(table), table, 0.0)
    points -= points.mean(axis=0)
    return points / (np.abs(points).max() or 1.0)


def _along_widest(points: Floats) -> tuple[Floats, Floats]:
    """By power iteration, and without BLAS, whose rounding may depend on its threads."""
    direction = points[np.einsum("ij,ij->i", points, points).argmax()]
    for _ in range(3):
        direction = np.einsum("i,ij->j", np.einsum("ij,j->i", points, direction), points)
        direction /= np.sqrt((direction**2).sum()) or 1.0
    return np.einsum("ij,j->i", points, direction), direction
