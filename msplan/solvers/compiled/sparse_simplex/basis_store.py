"""Optimal bases of earlier solves, which several workspaces of one program can share."""

import ctypes
from typing import Any, NamedTuple

import numpy as np

from msplan.solvers.compiled.jit.memory import SIMD_WIDTH, address_of
from msplan.solvers.compiled.sparse_simplex.workspace import SparseWorkspace, StoredBases

BASIS_BYTES = 8_000_000  # For a stage's stored bases, so that hundreds of stages fit in memory.
MOST_BASES = 64  # Each is scored before each solve.
FEWEST_BASES = 8  # One for each shard to write, and as many for all to read.


class Basis(NamedTuple):
    """The columns' and the rows' parts of `StoredBases.states`, without the cuts."""

    columns: np.ndarray
    rows: np.ndarray


class BasisStore:
    """A ring of bases, each stored over the oldest. `count` have been numbered so far."""

    def __init__(self, work: SparseWorkspace) -> None:
        own, moving = work.columns + work.own_rows, work.incoming + work.moving_count + SIMD_WIDTH
        cuts = work.most_rows - work.own_rows + 1
        each = 4 * own + 4 * cuts + 8 * moving
        self.room = room = min(max(BASIS_BYTES // each, FEWEST_BASES), MOST_BASES)
        self.count = 0
        self._bases = bases = StoredBases(room=room, cut_room=cuts)
        self._columns = work.columns
        self._prices, self._states = np.zeros((room, moving)), np.zeros((room, own), np.float32)
        self._cuts, self._outcomes = np.zeros((room, cuts), np.int32), np.full(room, -1, np.int32)
        bases.prices, bases.states = address_of(self._prices), address_of(self._states)
        bases.cuts, bases.outcomes = address_of(self._cuts), address_of(self._outcomes)

    def latest(self) -> Basis | None:
        place = (self.count - 1) % self.room
        if self._outcomes[place] < 0:
            return None
        return Basis(*np.split(self._states[place].copy(), [self._columns]))

    def start_with(self, basis: Basis, outcome: int) -> None:
        """A guess from a program with the same rows. The factorisation mends what does not fit."""
        shared = min(len(basis.columns), self._columns)
        self._states[0, :shared], self._states[0, self._columns :] = (
            basis.columns[:shared],
            basis.rows,
        )
        self._prices[0, 0], self._outcomes[0], self.count = np.finfo(float).min, outcome, 1

    def give_to(self, work: SparseWorkspace) -> None:
        """The whole ring, for a workspace that shares it with no other."""
        address: Any = ctypes.addressof(self._bases)
        work.bases, work.own_room = address, self.room

    def share_out(self, works: list[SparseWorkspace], solves: list[int]) -> None:
        """For one batch. Each workspace gets places of its own, and may also read the older bases.

        None reads what another writes, so no answer depends on which of them runs first.
        """
        rooms = [min(count, self.room // 2 // len(works)) for count in solves]
        older_end, older_count = self.count, min(self.count, self.room - sum(rooms))
        for work, room in zip(works, rooms, strict=True):
            work.older_end, work.older_count = older_end, older_count
            work.own_first, work.own_room, work.own_count = self.count, room, 0
            self.count += room
