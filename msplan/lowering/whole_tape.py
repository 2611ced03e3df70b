"""All stages side by side as one tape, so that whole-model arithmetic takes a few array calls."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from msplan.arrays import Bools, Floats, Ints
from msplan.model.definition import Constraint, StageDefinition
from msplan.model.tape import Op, Tape


class WholeTape:
    """The stages' symbols, rows and costs, each numbered on from those of the stage before.

    `capped` and `floored` mark the rows that are at most, and at least, zero. A row that gives a
    random bound is `limit_rows[i]`, for the symbol `limit_symbols[i]`.
    """

    def __init__(self, stages: Sequence[StageDefinition]) -> None:
        self.stages = stages
        self.first_symbol = np.cumsum([0, *(stage.tape.size for stage in stages)])
        self.first_row = np.cumsum([0, *(stage.rows.shape[0] for stage in stages)])
        tapes = [stage.tape for stage in stages]
        self.tape = Tape(
            np.concatenate([tape.ops for tape in tapes]),
            np.concatenate([tape.arity for tape in tapes]),
            np.concatenate([tape.depth for tape in tapes]),
            np.concatenate([tape.exponent for tape in tapes]),
            self._stacked([tape.arguments for tape in tapes]),
        )
        self.rows = self._stacked([stage.rows for stage in stages])
        self.costs = self._stacked([stage.cost for stage in stages])
        self.lower = np.concatenate([stage.lower for stage in stages])
        self.upper = np.concatenate([stage.upper for stage in stages])
        self.integer = np.concatenate([stage.integer for stage in stages])
        self.decided = self.tape.depends_on(Op.VARIABLE, Op.INCOMING)
        self._read_blocks()

    def _stacked(self, matrices: list[sparse.csr_array]) -> sparse.csr_array:
        counts = [len(matrix.data) for matrix in matrices]
        heights = [matrix.shape[0] for matrix in matrices]
        columns = np.concatenate([matrix.indices for matrix in matrices])
        pointers = np.concatenate([matrix.indptr for matrix in matrices])
        ends = np.delete(pointers, np.cumsum(heights) - heights + np.arange(len(heights)))
        parts = (
            np.concatenate([matrix.data for matrix in matrices]),
            columns + np.repeat(self.first_symbol[:-1], counts),
            np.append(0, ends + np.repeat(np.cumsum(counts) - counts, heights)),
        )
        return sparse.csr_array(parts, (len(ends), self.first_symbol[-1]))

    def _read_blocks(self) -> None:
        keys = [(stage.constraints, stage.rows.shape[0]) for stage in self.stages]
        senses = {key: _senses(*key) for key in set(keys)}
        self.capped, self.floored = np.concatenate([senses[key] for key in keys], axis=1)
        rows, symbols, is_upper = [np.empty(0, np.int64)], [np.empty(0, np.int64)], []
        firsts = zip(self.first_row.tolist(), self.first_symbol.tolist(), strict=True)
        for stage, (row, symbol) in zip(self.stages, firsts, strict=False):
            for limit in stage.limits:
                variable = next(block for block in stage.variables if block.name == limit.name)
                rows.append(row + limit.indices)
                symbols.append(symbol + variable.indices)
                is_upper += [limit.side == "upper"] * limit.size
        self.limit_rows: Ints = np.concatenate(rows)
        self.limit_symbols: Ints = np.concatenate(symbols)
        self.limit_is_upper = np.array(is_upper, bool)

    @cached_property
    def extreme_data(self) -> Floats:
        """[symbol, 2]: the data with every random at its least and at its most. Decisions are 0."""
        values = np.zeros((self.tape.size, 2))
        values[self.tape.ops == Op.ONE] = 1.0
        distinct = {stage.randoms: stage.outcomes for stage in self.stages}
        for side, extreme in enumerate((np.minimum, np.maximum)):
            ends = {randoms: extreme.reduce(outcomes) for randoms, outcomes in distinct.items()}
            each = [ends[stage.randoms] for stage in self.stages]
            values[self.tape.ops == Op.RANDOM, side] = np.concatenate(each)
        values = np.nan_to_num(self.tape.evaluate(values), posinf=0.0, neginf=0.0)
        values[self.decided] = 0.0
        return values


def _senses(constraints: tuple[Constraint, ...], rows: int) -> Bools:
    """Which of a stage's rows are capped, and which are floored."""
    capped, floored = senses = np.zeros((2, rows), bool)
    for block in constraints:
        capped[block.span], floored[block.span] = block.sense != ">=", block.sense != "<="
    return senses
