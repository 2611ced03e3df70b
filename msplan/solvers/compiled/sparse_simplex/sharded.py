"""The sparse kernel for a large stage: each batch is split into shards that threads can share."""

from copy import copy
from dataclasses import dataclass
from functools import partial
from math import ceil, sqrt

import numpy as np

from msplan.arrays import Ints
from msplan.lowering.program import Program
from msplan.solvers.compiled.sparse_simplex.backend import SparseSimplex
from msplan.solvers.compiled.sparse_simplex.basis_store import Basis
from msplan.solvers.interface import Batch, CutPool, Solutions
from msplan.solvers.threads import run_chains

MOST_SHARDS = 4  # Each takes a workspace's memory, and the forward pass leaves little to gain.
MOST_STEPS = 16  # Of a shard in one batch. Short steps keep threads level, and cost Python's time.
SHARDS_COST = 0.1  # The share of a batch's pivots that shards beyond two may add.
MEMORY = 0.8  # The weight of the earlier batches in `ShardCosts`.


@dataclass
class ShardCosts:
    """Fading sums of the pivots of a shard's first solve, and of a later one's.

    The first takes more where the state or the new cuts matter more than the outcome does.
    """

    first: float = 0.0
    later: float = 0.0

    def record(self, first: float, later: float) -> None:
        self.first, self.later = MEMORY * self.first + first, MEMORY * self.later + later

    def shards_for(self, solves: int) -> int:
        """Each has two solves at the least. Until their cost is known, there are at most two."""
        most = max(min(ceil(sqrt(solves)), solves // 2, MOST_SHARDS if self.later else 2), 1)
        if self.first <= self.later:
            return most
        affordable = 1 + int(SHARDS_COST * solves * self.later / (self.first - self.later))
        return min(max(affordable, 2), most)


class ShardedSimplex:
    """Sparse kernels on one program, with one store of bases. No clock or thread shapes a shard.

    A shard starts from the best basis of any earlier batch. In the backward pass that is often the
    forward pass's, which was found at the same state. `first_bases` has one for each pattern of
    nonzeros, and may be shared with other stages' solvers, to spare them a cold start.
    """

    def __init__(self, program: Program, lazy: CutPool) -> None:
        self.program = program
        self.first_bases: dict[bytes, Basis] = {}
        self.kernels = [SparseSimplex(program, lazy)]
        self.is_available = self.kernels[0].is_available
        self._store = self.kernels[0].store
        self._costs = ShardCosts()

    def with_cost(self, program: Program) -> "ShardedSimplex":
        """For a program that differs only in its costs. The two share their kernels and bases."""
        twin = copy(self)
        twin.program, twin._costs = program, ShardCosts()
        return twin

    def solve(self, batch: Batch, order: Ints | None = None) -> Solutions:
        """`order` is the sequence in which to take the solves; the answers keep their places."""
        solutions = Solutions.failed(self.program, batch)
        order = np.arange(len(batch.which)) if order is None else order
        if len(order) and not self._store.count:  # Or every shard would start cold.
            self._solve_first(batch, order[:1], solutions)
            order = order[1:]
        if len(order):
            shards = np.array_split(order, self._costs.shards_for(len(order)))
            self._solve_shards(batch, shards, solutions)
        return solutions

    def _solve_first(self, batch: Batch, row: Ints, solutions: Solutions) -> None:
        matrix = self.program.matrix
        pattern = matrix.indptr.tobytes() + matrix.indices.tobytes()
        if pattern in self.first_bases:
            self._store.start_with(self.first_bases[pattern], batch.which[row[0]])
        self._solve_shards(batch, [row], solutions)
        if (basis := self._store.latest()) is not None:
            self.first_bases[pattern] = basis

    def _solve_shards(self, batch: Batch, shards: list[Ints], solutions: Solutions) -> None:
        first = self.kernels[0]  # Its program sets the scales, which stored bases are in.
        while len(self.kernels) < len(shards):
            self.kernels.append(SparseSimplex(first.program, first.lazy, self._store))
        kernels, pivots = self.kernels[: len(shards)], np.zeros(len(batch.which))
        self._store.share_out([kernel.work for kernel in kernels], list(map(len, shards)))

        def step(kernel: SparseSimplex, rows: Ints) -> None:
            before = kernel.work.pivots
            kernel.set_cost(self.program.cost)
            solutions.put(rows, kernel.solve(batch.part(rows)))
            pivots[rows] = (kernel.work.pivots - before) / len(rows)

        run_chains(
            [
                [partial(step, kernel, rows) for rows in _steps(shard)]
                for kernel, shard in zip(kernels, shards, strict=True)
            ]
        )
        if len(later := np.concatenate([shard[1:] for shard in shards])):
            self._costs.record(pivots[[shard[0] for shard in shards]].mean(), pivots[later].mean())


def _steps(shard: Ints) -> list[Ints]:
    size = ceil(len(shard) / MOST_STEPS)
    return [shard[:1], *(shard[start : start + size] for start in range(1, len(shard), size))]
