"""The compiled dual simplex, as a `Solver`."""

from functools import lru_cache
from typing import Any

import numpy as np

from msplan.solvers.compiled.dual_simplex.copies import workspace_for
from msplan.solvers.compiled.dual_simplex.workspace import SimplexWorkspace
from msplan.solvers.compiled.jit.compiled_solver import CompiledSolver
from msplan.solvers.compiled.jit.memory import ALIGNMENT, BLOCK, address_of, padded


class DualSimplex(CompiledSolver):
    package = "msplan.solvers.compiled.dual_simplex"

    def _lay_out(self) -> tuple[SimplexWorkspace, list[Any]]:
        return workspace_for(self.program, self.lazy.columns)

    def _pool_grew(self) -> None:
        self._screen = new_screen(self.work, self.lazy.room)


def new_screen(work: SimplexWorkspace, room: int) -> np.ndarray:
    """Points the workspace at an empty screen for so many lazy rows. Returns its memory."""
    offsets, size = _screen_layout(room, work.lazy_width)
    memory = np.zeros(size + ALIGNMENT, np.uint8)
    start = padded(address_of(memory), ALIGNMENT)
    for name, offset in offsets:
        setattr(work, name, start + offset)
    work.screen_count = 0
    return memory


@lru_cache(256)
def _screen_layout(room: int, width: int) -> tuple[list[tuple[str, int]], int]:
    """Where each array starts, and the size of all, in bytes."""
    blocks = max(1, 2 * room // BLOCK)  # A full block splits in halves.
    singles = {
        "screen": blocks * BLOCK * (width + 1),
        "summaries": padded(blocks, BLOCK) * (3 * width + 1),
        "block_bounds": blocks + BLOCK,
    }
    indices = {"screen_place": room, "screen_rows": blocks * BLOCK, "block_size": blocks}
    offsets, size = [], 0
    for itemsize, lengths in ((4, singles), (8, indices)):
        for name, length in lengths.items():
            offsets.append((name, size))
            size += padded(itemsize * length, ALIGNMENT)
    return offsets, size
