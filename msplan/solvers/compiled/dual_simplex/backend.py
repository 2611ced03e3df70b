"""The compiled dual simplex, as a `Solver`."""

from typing import Any

import numpy as np

from msplan.solvers.compiled.dual_simplex.copies import workspace_for
from msplan.solvers.compiled.dual_simplex.workspace import SimplexWorkspace
from msplan.solvers.compiled.jit.compiled_solver import CompiledSolver
from msplan.solvers.compiled.jit.memory import BLOCK, allocate, padded


class DualSimplex(CompiledSolver):
    package = "msplan.solvers.compiled.dual_simplex"

    def _lay_out(self) -> tuple[SimplexWorkspace, list[Any]]:
        return workspace_for(self.program, self.lazy.columns)

    def _pool_grew(self) -> None:
        room, width = self.lazy.room, len(self.lazy.columns)
        blocks = 2 * room // BLOCK + 1  # A full block splits in halves.
        singles = {
            "screen": blocks * BLOCK * (width + 1),
            "summaries": padded(blocks, BLOCK) * (3 * width + 1),
            "block_bounds": blocks + BLOCK,
        }
        indices = {"screen_place": room, "screen_rows": blocks * BLOCK, "block_size": blocks}
        self._screen = allocate(self.work, np.float32, singles)
        self._screen_indices = allocate(self.work, np.int64, indices)
        self.work.screen_count = 0
