"""A stage of small blocks without its inequalities, solved in closed form for every state.

Its value is a quadratic below the stage's own: one step of a Riccati recursion. That gives the
curvature, as a diagonal from the blocks plus a row for each line that couples them, and a first cut
that takes no solve. Arrays run over [outcome, block, line, column], with one outcome where all are
alike.
"""

from typing import NamedTuple

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.lowering.blocks import Blocks, by_outcome
from msplan.lowering.curvature import MARGIN
from msplan.lowering.low_rank import DiagonalPlusLowRank
from msplan.lowering.program import Program
from msplan.tolerances import NEGLIGIBLE

_CANCELLED = 1e-13  # A sum this far below its terms is zero.
_CLEAR = 1e-5  # One between the two is too uncertain to divide by.
_MOST_NUMBERS = 5_000_000  # In one array. The dense derivation takes one outcome at a time.


class Future(NamedTuple):
    """`value + slope'x + x'Mx/2` at the outgoing `columns`, discounted."""

    columns: Ints
    curvature: DiagonalPlusLowRank
    value: float
    slope: Floats


class BlockSolution(NamedTuple):
    """`value + slope'u + (diagonal'u^2 + |rows u|^2) / 2` at the incoming state, by outcome.

    `diagonals` and `rows` have one outcome where all are alike. `values` are -inf where the cost
    falls without end, and then only the curvature holds.
    """

    diagonals: Floats
    rows: Floats
    values: Floats
    slopes: Floats


class _Unclear(Exception):
    """The dense derivation, with its stabler algebra, must settle this stage."""


def relax(program: Program, table: Floats, blocks: Blocks, future: Future) -> BlockSolution | None:
    """None where the dense derivation would be quicker, or would find more."""
    count, own_lines, width = blocks.coupling.shape
    lines = own_lines + len(future.curvature.rows)
    numbers = len(table) * count * width * (lines + width + blocks.squares.shape[1])
    if 2 * lines > program.incoming or numbers > _MOST_NUMBERS:
        return None
    if (by_outcome(program, table, "weight") < 0).any():
        return None
    try:
        return _relaxed(program, table, blocks, future)
    except _Unclear:
        return None


def _relaxed(program: Program, table: Floats, blocks: Blocks, future: Future) -> BlockSolution:
    states, (count, _, width) = program.incoming, blocks.squares.shape
    entries, constants = blocks.lines(program, table)
    later = blocks.spread(np.sqrt(future.curvature.diagonal), future.columns)
    squares = _joined(blocks.squares.matrices(entries), later[..., None] * np.eye(width))
    offsets = _joined(blocks.squares.constants(constants), np.zeros((count, width, 1)))
    cost = blocks.spread(by_outcome(program, table, "cost"))
    cost = (cost + blocks.spread(future.slope, future.columns))[..., None]

    # The columns are `start + moves @ (state, others)`, in which each block's cost is diagonal.
    moves, start = _within_equalities(
        blocks.spread(np.ones(program.columns))[None, ..., None] * np.eye(width),
        blocks.equalities.matrices(entries),
        blocks.equalities.constants(constants),
    )
    moves, diagonals, is_flat = _orthonormalised(moves, squares)
    residuals = squares @ start + offsets
    rates = _product(moves.mT, cost + squares.mT @ residuals)[..., 0]
    gains = _by_decision(rates[:, :, None])[:, 0]

    # The lines that couple: `at_start + on_state @ state + on_others @ others`.
    later = blocks.spread(future.curvature.rows, future.columns).swapaxes(0, 1)
    coupling = _joined(blocks.coupling.matrices(entries), later)
    at_start = np.einsum("oblc,obc->ol", coupling, start[..., 0]) + np.hstack(
        [constants[:, blocks.coupling.lines], np.zeros((len(table), later.shape[1]))]
    )
    is_square = np.append(blocks.coupling.lines < len(program.weight), [1] * later.shape[1])
    images = _product(coupling, moves)
    on_state, on_others = images[:, :states, :, 0].mT, _by_decision(images)
    is_flat = _by_decision(is_flat[:, :, None])
    whitening = _whitening(on_others, is_flat, is_square.astype(float))
    left = whitening @ (at_start[..., None] - on_others @ gains[..., None])

    terms = np.array(
        np.broadcast_arrays(
            by_outcome(program, table, "constant")[:, 0] + future.value,
            (cost * start).sum(axis=(1, 2, 3)),
            (residuals**2).sum(axis=(1, 2, 3)) / 2,
            -(gains**2).sum(axis=1) / 2,
            (left**2).sum(axis=(1, 2)) / 2,
        )
    )
    values = terms.sum(axis=0) - NEGLIGIBLE * np.abs(terms).sum(axis=0)
    values[(is_flat[:, 0] & (gains != 0)).any(axis=1) | (program.nonlinear is not None)] = -np.inf
    slopes = rates[:, :states, 0] + (left.mT @ whitening @ on_state)[:, 0]
    reads_state = on_state.any(axis=(0, 2))  # Only so many rows are independent.
    rows = np.linalg.qr(whitening[..., reads_state], mode="r") @ on_state[:, reads_state]
    diagonals = np.broadcast_to(diagonals[:, :states], (len(rows), states))
    return BlockSolution(diagonals, rows * (1 - MARGIN), values, slopes)


def _joined(own: Floats, shared: Floats) -> Floats:
    """Each outcome's own lines, then those that all share."""
    return np.concatenate([own, np.broadcast_to(shared, (len(own), *shared.shape))], axis=2)


def _by_decision(lines: np.ndarray) -> np.ndarray:
    """As [outcome, line, decision], without the blocks' states."""
    outcomes, count, height, width = lines.shape
    return lines[..., 1:].swapaxes(1, 2).reshape(outcomes, height, count * (width - 1))


def _product(left: Floats, right: Floats) -> Floats:
    """What is left of a cancellation is rounding, and must not be scaled up later."""
    found = left @ right
    return found * (np.abs(found) > _CANCELLED * (np.abs(left) @ np.abs(right)))


def _difference(one: Floats, other: Floats) -> Floats:
    found = one - other
    return found * (np.abs(found) > _CANCELLED * np.abs(one))


def _within_equalities(moves: Floats, rows: Floats, constants: Floats) -> tuple[Floats, Floats]:
    """By Gaussian elimination in all blocks at once: the moves that remain, and a point.

    An equality that no decision can answer is passed over, which only relaxes the stage further.
    """
    start, slots = np.zeros((*moves.shape[:-1], 1)), np.arange(moves.shape[-1])
    for number in range(rows.shape[2]):
        row = rows[:, :, number, None]
        rates = _product(row, moves)
        best = (np.abs(rates) * (slots > 0)).argmax(axis=-1, keepdims=True)
        chosen = ((slots == best) & (slots > 0) & (rates != 0)).mT
        pivot, move = rates @ chosen, moves @ chosen
        if (np.abs(pivot) < _CLEAR * (np.abs(row) @ np.abs(move))).any():
            raise _Unclear
        move = move / np.where(pivot != 0, pivot, 1.0)
        start = start - move * (row @ start + constants[:, :, number, None])
        moves = _difference(moves, move * rates)
    return moves, start


def _orthonormalised(moves: Floats, squares: Floats) -> tuple[Floats, Floats, np.ndarray]:
    """By Gram and Schmidt, moves with no cross terms, whose decisions have curvature 1 or 0.

    Also gives each block's curvature in its state, and which moves have none.
    """
    shape = np.broadcast_shapes(moves.shape[:2], squares.shape[:2]) + moves.shape[2:]
    moves, slots = np.broadcast_to(moves, shape).copy(), np.arange(shape[-1])
    possible = ((np.abs(squares) @ np.abs(moves)) ** 2).sum(axis=2)
    is_flat = np.ones(possible.shape, bool)
    for slot in slots[1:]:
        images = _product(squares, moves)
        inner = images[..., slot, None].mT @ images
        own, most = inner[..., 0, slot], possible[..., slot]
        is_flat[..., slot] = flat = own == 0
        if (~flat & (own < _CLEAR**2 * most)).any():
            raise _Unclear
        length = np.sqrt(own + flat)[..., None, None]
        moves[..., slot, None] /= length
        is_pending = (slots == 0) | (slots > slot)
        moves = _difference(moves, moves[..., slot, None] * (inner / length * is_pending))
    least = ((squares @ moves[..., :1]) ** 2).sum(axis=(2, 3))
    return moves, np.maximum(least - MARGIN * possible[..., 0], 0), is_flat


def _whitening(on_others: Floats, is_flat: np.ndarray, is_square: Floats) -> Floats:
    """`T`, for which coupling lines at `r` cost `|Tr|^2 / 2` once the decisions have answered.

    By Woodbury's identity `T'T` is the inverse of `diag(is_square) + GG'`, with `G` the decisions'
    rates. A line that a decision answers at no cost is left out, and so is an equality that no
    decision answers.
    """
    free = on_others * is_flat
    is_answered = free.any(axis=2)
    answered = np.count_nonzero(is_answered[0])
    if answered > 1 and np.linalg.matrix_rank(free[0]) < answered:
        raise _Unclear  # Some combination of those lines still has a cost.
    gram = on_others @ on_others.mT + np.diag(is_square)
    size = np.sqrt(gram.diagonal(axis1=1, axis2=2))
    scale = np.divide(1, size, out=np.zeros(size.shape), where=(size > 0) & ~is_answered)[:, None]
    values, vectors = np.linalg.eigh(gram * scale * scale.mT)
    doubt = _CANCELLED * len(is_square)
    strengths = (values > NEGLIGIBLE) / np.sqrt(np.abs(values) + doubt)
    return strengths[..., None] * vectors.mT * scale
