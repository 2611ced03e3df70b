"""How strongly convex a stage's value is in its incoming state.

With `H` the Hessian of the cost, `u'Mu = min over y of (u, y)'H(u, y)` on the directions that the
equalities allow. The value minus `u'Mu/2` is then convex whatever the inequalities. Every doubt is
settled toward less curvature, which is always valid.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats
from msplan.lowering.blocks import by_outcome
from msplan.lowering.convexity import distinct_outcomes
from msplan.lowering.curvature_updates import updated_curvatures
from msplan.lowering.program import Part, Program

MAX_COLUMNS = 5000  # The algebra is dense.
MARGIN = 1e-10
_RANK = 1e-9
_APART = 1e-8  # The least eigenvalue of normal equations that two solves settle fully.
_PARALLEL = 1e-14  # A singular value this far below the largest is rounding.
_MOST_REMEMBERED = 10_000_000  # Numbers, in the matrices of a stage's outcomes.


def curvatures(
    program: Program, table: Floats, *, through_equalities: bool
) -> Iterator[tuple[Floats, Bools]]:
    """`M` for each distinct outcome, and the outcomes that have it."""
    states = program.incoming
    if not program.is_quadratic or not states or program.columns > MAX_COLUMNS:
        yield np.zeros((states, states)), np.ones(len(table), bool)
        return
    equalities, moving = always_equal(program, table)
    parts: tuple[Part, ...] = ("factor", "weight")
    parts += ("matrix",) if through_equalities else ()
    directions = None
    for outcome, alike in distinct_outcomes(program, table, parts):
        if directions is None or len(program.varying.at("matrix")):
            rows = outcome.matrix[np.flatnonzero(equalities & through_equalities)]
            directions = _directions(rows.toarray()[:, moving], states)
            if not len(program.varying.at("matrix")) and (
                updated := updated_curvatures(program, table, moving, *directions, MARGIN)
            ):
                yield from updated
                return
        factor = outcome.factor[:, np.flatnonzero(moving)]
        yield _least_over_decisions(factor, outcome.weight, *directions), alike


class LatestCurvatures:
    """`curvatures`, which remembers its last answer, since like stages come one after another."""

    def __init__(self) -> None:
        self._key: list[np.ndarray] = []
        self._found: list[tuple[Floats, Bools]] = []

    def of(
        self, program: Program, table: Floats, *, through_equalities: bool
    ) -> Iterable[tuple[Floats, Bools]]:
        equalities, moving = always_equal(program, table)
        key = [np.array([program.incoming]), equalities & through_equalities, moving]
        key += [
            program.weight,
            program.varying.at("weight"),
            table[:, program.varying.span("weight")],
        ]
        parts: tuple[Part, ...] = ("factor", "matrix")
        for part in parts:
            own, varied = getattr(program, part), table[:, program.varying.span(part)]
            key += [own.indptr, own.indices, own.data, program.varying.at(part), varied]
        if self._key and all(map(np.array_equal, key, self._key)):
            return self._found
        found = curvatures(program, table, through_equalities=through_equalities)
        is_varied = any(part in program.varying.positions for part in ("weight", *parts))
        if is_varied and len(table) * program.incoming**2 > _MOST_REMEMBERED:
            return found
        self._key, self._found = key, list(found)
        return self._found


def evident_diagonal(program: Program, table: Floats) -> Floats:
    """The curvature that squares of single elements of the state give, under every outcome."""
    weights, factor = by_outcome(program, table, "weight"), program.factor
    if (weights < 0).any():
        return np.zeros(program.incoming)
    single = np.flatnonzero(np.diff(factor.indptr) == 1)
    entries = factor.indptr[single]
    terms = weights[:, single] * by_outcome(program, table, "factor")[:, entries] ** 2
    diagonal = np.bincount(factor.indices[entries], terms.min(axis=0), program.columns)
    return diagonal[: program.incoming].astype(float)


def always_equal(program: Program, table: Floats) -> tuple[Bools, Bools]:
    """The linear rows that are equalities, and the columns that are not fixed."""
    varying = program.varying

    def equal(low: Part, high: Part) -> Bools:
        same = getattr(program, low) == getattr(program, high)
        if low not in varying.positions and high not in varying.positions:
            return same
        differing = np.union1d(varying.at(low), varying.at(high))
        sides = [
            np.tile(getattr(program, side)[differing], (len(table), 1)) for side in (low, high)
        ]
        for side, values in zip((low, high), sides, strict=True):
            values[:, np.searchsorted(differing, varying.at(side))] = table[:, varying.span(side)]
        same[differing] = (sides[0] == sides[1]).all(axis=0)
        return same

    equalities, moving = equal("row_lower", "row_upper"), ~equal("lower", "upper")
    if program.nonlinear is not None:
        equalities[np.flatnonzero(np.diff(program.nonlinear.rows.indptr))] = False
    moving[: program.incoming] = True
    return equalities, moving


def _directions(rows: Floats, states: int) -> tuple[Floats, Floats]:
    """Bases of the allowed moves: those that follow each state element, and those that do not."""
    size = np.abs(rows).max(axis=1, initial=0)
    rows = rows[size > 0] / size[size > 0, None]
    scale = np.abs(rows[:, states:]).max(axis=0, initial=0)
    scale[scale == 0] = 1
    left, singular, right = np.linalg.svd(rows[:, states:] / scale)
    rank = int((singular > _RANK * singular.max(initial=0)).sum())
    # A state that no decision can answer is infeasible, so any response to it will do.
    response = -(right[:rank].T / singular[:rank]) @ (left[:, :rank].T @ rows[:, :states])
    following = np.vstack([np.eye(states), response / scale[:, None]])
    free = np.vstack([np.zeros((states, len(scale) - rank)), right[rank:].T / scale[:, None]])
    return following, free


def _least_over_decisions(
    factor: sparse.csr_array, weight: Floats, following: Floats, free: Floats
) -> Floats:
    roots, signs = np.sqrt(np.abs(weight))[:, None], np.sign(weight)
    along, across = roots * (factor @ following), roots * (factor @ free)
    size, reach = np.linalg.norm(along, axis=0), np.linalg.norm(across, axis=0)
    # What is left of a direction after cancellation is rounding, and must not be scaled up.
    possible = np.linalg.norm(roots * (abs(factor) @ np.abs(free)), axis=0)
    real = reach > 1e-13 * np.maximum(possible, reach.max(initial=0) * 1e-2)
    across = _independent(across[:, real] / reach[real])
    weighted = across.T * signs
    inner = weighted @ across + 1e-13 * np.eye(len(weighted))
    # Minimising leaves a residual; squaring that keeps more digits than a Schur complement.
    for _ in range(2):
        along = along - across @ np.linalg.solve(inner, weighted @ along)
    return _shrunk((along.T * signs) @ along, size)


def _independent(columns: Floats) -> Floats:
    """Unit columns with the span of these, far from parallel.

    Between nearly parallel ones lies a direction that the normal equations would not see, and
    what the decisions gain along it would pass for curvature.
    """
    try:
        np.linalg.cholesky(columns.T @ columns - _APART * np.eye(columns.shape[1]))
    except np.linalg.LinAlgError:
        basis, singular, _ = np.linalg.svd(columns, full_matrices=False)
        return basis[:, singular > _PARALLEL * singular[0]]
    return columns


def _shrunk(matrix: Floats, size: Floats) -> Floats:
    size = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    vectors = vectors * size[:, None]
    return (vectors * np.maximum(values - MARGIN, 0)) @ vectors.T


def semidefinite_part(difference: Floats, subtracted: Floats) -> Floats:
    """The difference of two matrices, less whatever in it may be rounding."""
    return _shrunk(difference, np.sqrt(np.abs(difference.diagonal()) + subtracted.diagonal()))


def below_both(one: Floats, other: Floats) -> Floats:
    """A largest semidefinite matrix that is at most each of two."""
    root = factor_of(one + other)
    inverse = np.linalg.pinv(root, rcond=1e-15)
    share, vectors = np.linalg.eigh(inverse.T @ one @ inverse)
    basis = root.T @ vectors
    return (basis * np.maximum(np.minimum(share, 1 - share) - MARGIN, 0)) @ basis.T


def factor_of(matrix: Floats) -> Floats:
    """Rows `R` with `R'R` the matrix, less any negligible part. A diagonal stays sparse."""
    size = np.sqrt(np.maximum(matrix.diagonal(), 0))
    used = size > 0
    unit = matrix[np.ix_(used, used)] / np.outer(size[used], size[used])
    coupling = np.abs(unit).sum(axis=1) - 1
    if coupling.max(initial=0) < MARGIN:
        return np.diag(size)[used] * np.sqrt(1 - np.abs(coupling))[:, None]
    values, vectors = np.linalg.eigh(unit)
    kept = values > MARGIN
    factor = np.zeros((kept.sum(), len(matrix)))
    factor[:, used] = np.sqrt(values[kept])[:, None] * vectors.T[kept] * size[used]
    return factor


def modulus_of(matrix: Floats, norm: Floats) -> float:
    """The largest multiple of `diag(norm)` that is at most `matrix`."""
    if not len(matrix):
        return 0.0
    # By the largest eigenvalue of the inverse, which stays accurate however the units differ.
    try:
        root = np.linalg.inv(np.linalg.cholesky(matrix)) * np.sqrt(norm)
    except np.linalg.LinAlgError:
        return 0.0
    return float(1 / np.linalg.eigvalsh(root.T @ root)[-1])
