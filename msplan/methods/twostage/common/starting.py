"""Where a search begins, in the entries for which the user gave no start.

Zero is a poor guess: it is the edge of a log's domain, or the stationary point at which nothing is
made because nothing is charged, and it says nothing of the units. So each variable in turn tries
guesses at several levels, a power of ten apart, which are compared on a few outcomes.
"""

from typing import NamedTuple

import numpy as np

from msplan.arrays import Bools, Floats, Ints
from msplan.core.method import Job
from msplan.deadline import Stopped
from msplan.lowering.starts import given_start, with_starts
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.common.samples import Recourse
from msplan.random_streams import Stream, generator
from msplan.solvers.interface import Status

LOWEST, HIGHEST = -5, 10
SWEEPS, MOST_WORSE, MOST_GUESSES = 2, 2, 60
FEW_BLOCKS = 2  # With more, trying every level would use up the guesses.
FAILURE_PRICE = 20  # In guesses: Ipopt is slow to give up.
COMPILED_DRAWS, NONLINEAR_DRAWS = 16, 3
COSTLY_SIZE = 3_000  # Numbers in one outcome's problem.


class StartingPoint(NamedTuple):
    """`point` need not meet the first stage's rows. `scale` improves on `FirstStage.scale`."""

    point: Floats
    scale: Floats


def has_given_start(first: FirstStage) -> Bools:
    return ~np.isnan(given_start(with_starts(first.stage)))


def guess(first: FirstStage, levels: Floats | int) -> Floats:
    """Level 0 is the middle of a range, or else a unit from the bound or from zero.

    Entries differ a little, because a symmetric point is often a saddle.
    """
    lower, upper, shares = first.lower, first.upper, np.linspace(1, 0.5, len(first.lower))
    start, has_range = first.start, _has_range(first)
    within = lower + first.scale / (1 + np.exp(-levels - 0.004 * shares))
    away = np.where(upper - start < start - lower, -1, 1) * 10.0**levels * shares
    moved = np.clip(np.where(has_range, within, start + away), lower, upper)
    return first.point(first.decision(np.where(has_given_start(first), start, moved)))


def can_choose_start(first: FirstStage, oracle: Oracle) -> bool:
    is_cheap = oracle.size <= COSTLY_SIZE
    return bool(_open(first).any()) and is_cheap and not _has_curved_equality(first)


def _open(first: FirstStage) -> Bools:
    return ~has_given_start(first) & (first.lower < first.upper)


@np.errstate(all="ignore")
def starting_point(first: FirstStage, oracle: Oracle, job: Job) -> StartingPoint:
    is_open = _open(first)
    every = (first.stage.column_of[block.indices] for block in first.stage.definition.variables)
    blocks = [columns for columns in every if is_open[columns].any()]
    levels = np.zeros(len(is_open))
    if can_choose_start(first, oracle):
        rank = _GuessRanking(first, oracle, job)
        for columns in blocks * (SWEEPS if len(blocks) > 1 else 1):
            has_range = _has_range(first)[columns].all()
            looks_far = oracle.is_compiled and not has_range and len(blocks) <= FEW_BLOCKS
            best = _best_level(rank, levels, columns, looks_far=looks_far)
            # With no range, the last level shows a direction but no size.
            is_sized = LOWEST < best < HIGHEST or has_range
            if is_sized or rank(levels)[0] == np.inf:
                levels[columns] = best
    point = guess(first, levels)
    if not np.isfinite(np.append(*first.values(point))).all():
        return StartingPoint(first.start, first.scale)
    is_small = is_open & (levels < 0) & ~_has_range(first)
    return StartingPoint(
        point, np.where(is_small, first.scale * 10 ** (levels + 1), first.scale_at(point))
    )


class _GuessRanking:
    """Ranks guesses by the rows' violation, and then by cost."""

    def __init__(self, first: FirstStage, oracle: Oracle, job: Job) -> None:
        self._first, self._oracle, self._sample = first, oracle, oracle.every
        most = COMPILED_DRAWS if oracle.is_compiled else NONLINEAR_DRAWS
        if len(oracle.every) > most:
            rng = generator(job.seed, Stream.STARTING_POINTS)
            self._sample = oracle.draw(rng, most, fresh=False)
        self._left = MOST_GUESSES
        self._known: dict[bytes, float] = {}

    def __call__(self, levels: Floats) -> tuple[float, float]:
        point = guess(self._first, levels)
        cost, rows = self._first.values(point)
        violation = float(self._first.excess(rows).sum())
        if not np.isfinite(cost + violation):
            return np.inf, np.inf
        return violation, np.inf if violation else cost + self._recourse(
            point[self._first.outgoing]
        )

    def _recourse(self, outgoing: Floats) -> float:
        key = outgoing.tobytes()
        if key not in self._known and self._left > 0:
            try:
                found = self._oracle.attempt(outgoing, self._sample)
            except Stopped:  # The best guess so far is then the start.
                self._left = 0
                return np.inf
            self._known[key] = found.mean if isinstance(found, Recourse) else np.inf
            has_failed = not isinstance(found, Recourse) and found.status == Status.FAILED
            self._left -= FAILURE_PRICE if has_failed and not self._oracle.is_compiled else 1
        return self._known.get(key, np.inf)


def _best_level(rank: _GuessRanking, levels: Floats, columns: Ints, *, looks_far: bool) -> int:
    """`looks_far` goes on while nothing has gained: spending may pay only past a threshold."""
    start = best = int(levels[columns[0]])
    least, moving = rank(levels), np.isin(np.arange(len(levels)), columns)
    for side in (range(start + 1, HIGHEST + 1), range(start - 1, LOWEST - 1, -1)):
        worse = 0
        for level in side:
            found = rank(np.where(moving, level, levels))
            worse += found > least
            if found < least:
                best, least = level, found
            elif worse >= MOST_WORSE and not (looks_far and side.step > 0 and best == start):
                break
    return best


def _has_range(first: FirstStage) -> Bools:
    return first.scale == first.upper - first.lower


def _has_curved_equality(first: FirstStage) -> bool:
    """No guess would meet it, so none could be told from another."""
    if (terms := first.program.nonlinear) is None:
        return False
    curved = np.flatnonzero(np.diff(terms.rows.indptr))
    return bool((first.row_lower[curved] == first.row_upper[curved]).any())
